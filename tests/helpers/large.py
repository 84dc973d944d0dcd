"""For the code that serves a large CPI."""

from contextlib import contextmanager
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


@contextmanager
def recursion(used):
    """Every size takes the recursive inverse, or else none does."""
    with (
        patch("torchstap.model.toeplitz.pays", lambda pulses, elements: used),
        patch("torchstap.solvers.sbl.likelihood.LARGEST_REAL_INVERSE", 0),
    ):
        yield


class LargestTensor(TorchDispatchMode):
    """Finds the most `entries` that the result of any operation holds."""

    entries = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        tensors = filter(torch.is_tensor, tree_leaves(result))
        self.entries = max([self.entries, *(one.untyped_storage().nbytes() // one.itemsize for one in tensors)])
        return result

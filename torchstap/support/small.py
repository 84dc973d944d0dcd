"""Arithmetic on small tensors, whose time is that of starting each operation. NumPy starts one much sooner."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.execution import in_forward_mode, is_readable

# The most numbers in a small tensor.
SMALL = 8192


def numpy_when_small(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a `function` of a library and its arrays, written in what torch and NumPy share. Callers give tensors.

    It runs in NumPy if they are all small and on the CPU, and nothing needs a gradient or records the operations.
    It returns an array, or a tuple of them.
    """
    quietly = np.errstate(all="ignore")(function)

    @wraps(function)
    def run(*values: Any) -> Any:
        if _is_recorded(values[0]) or not all(_is_small(value) for value in values if isinstance(value, Tensor)):
            return function(torch, *values)
        found = quietly(np, *[value.numpy() if isinstance(value, Tensor) else value for value in values])
        return tuple(map(torch.from_numpy, found)) if isinstance(found, tuple) else torch.from_numpy(found)

    return run


def _is_recorded(value: Tensor) -> bool:
    if torch.compiler.is_compiling() or not is_readable(value):
        return True
    return torch.jit.is_tracing() or in_forward_mode() or torch._C._len_torch_dispatch_stack() > 0


def _is_small(value: Tensor) -> bool:
    plain = type(value) is Tensor and value.is_cpu and not (value.requires_grad or value.is_conj() or value.is_neg())
    return plain and value.numel() <= SMALL


def power_of(value: Any) -> Any:
    """`squared_magnitude` of a tensor or an array."""
    return squared_magnitude(value) if isinstance(value, Tensor) else (value * value.conj()).real


def mean_of(value: Any, *axes: int) -> Any:
    """NumPy's own mean takes three times as long to start."""
    return value.sum(axes) / math.prod([value.shape[axis] for axis in axes])


def sorted_of(value: Any) -> Any:
    """Along the last axis."""
    return value.sort(-1).values if isinstance(value, Tensor) else np.sort(value)

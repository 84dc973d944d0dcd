"""Getting values from the host onto a device without waiting for it.

A plain copy to a GPU waits until all earlier work there is done, and no CUDA graph can hold it.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchstap.support.execution import is_readable, lasting


def uploaded(value: Tensor, device: torch.device) -> Tensor:
    """A new `value` on `device`. The copy joins the device's queue, and the host goes on."""
    pinning = device.type == "cuda" and torch.cuda.is_available() and value.is_cpu
    return (value.pin_memory() if pinning else value).to(device, non_blocking=value.is_cpu)


def resident(constant: Tensor, device: torch.device) -> Tensor:
    """A small `constant` on `device`. It is copied there once, and the result must not be written to."""
    is_plain = constant.is_cpu and not constant.requires_grad
    if device.type != "cuda" or not is_plain or torch.compiler.is_compiling() or not is_readable(constant):
        return constant.to(device)
    values = constant.numpy(force=True)
    return _copy_of(values.tobytes(), values.dtype, values.shape, device)


@lru_cache(maxsize=4096)
def _copy_of(content: bytes, dtype: np.dtype, shape: tuple[int, ...], device: torch.device) -> Tensor:
    with lasting():
        return torch.tensor(np.frombuffer(content, dtype).reshape(shape), device=device)

"""Complex arithmetic that the whole library shares."""

import torch
from torch import Tensor


def squared_magnitude(value: Tensor) -> Tensor:
    """|value|². It is faster than complex `abs`, and its gradient is finite at tiny magnitudes."""
    return torch.addcmul(value.real.square(), value.imag, value.imag)


def divide_out(value: Tensor, gain_phase: Tensor) -> Tensor:
    """value / gain_phase, and zero on a dead channel, which is where `gain_phase` is zero. The two broadcast."""
    live = gain_phase != 0
    return value * (live / torch.where(live, gain_phase, 1))

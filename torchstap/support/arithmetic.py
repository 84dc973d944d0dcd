"""Complex arithmetic that the whole library shares."""

import torch
from torch import Tensor

# A power, in units of the noise, that counts as nothing but is still safe to divide by.
TINY_POWER = 1e-20


def squared_magnitude(value: Tensor) -> Tensor:
    """|value|². It is faster than complex `abs`, and its gradient is finite at tiny magnitudes."""
    return torch.addcmul(value.real.square(), value.imag, value.imag)


def divide_out(value: Tensor, gain_phase: Tensor) -> Tensor:
    """value / gain_phase, and zero on a dead channel, which is where `gain_phase` is zero. The two broadcast."""
    live = gain_phase != 0
    return value * (live / torch.where(live, gain_phase, 1))


def inverse_from(factor: Tensor) -> Tensor:
    """(LLᴴ)⁻¹ from the Cholesky `factor` L. On a GPU, `cholesky_inverse` would wait to hear whether it failed."""
    if factor.device.type == "cpu":
        return torch.cholesky_inverse(factor)
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
    return whitener.mH @ whitener


def decibels(power: Tensor) -> Tensor:
    """10 log₁₀, in which 0 / 0 counts as nothing. Nothing is −inf, and has a gradient of zero."""
    power = power.nan_to_num(nan=0.0, posinf=torch.inf)
    return 10 * torch.log10(power.masked_fill(power == 0, 0) if power.requires_grad else power)

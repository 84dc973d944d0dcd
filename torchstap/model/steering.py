"""Normalised frequencies and their steering vectors."""

import math

import torch
from torch import Tensor


def frequency_grid(bins: int) -> Tensor:
    """The frequencies (k − bins // 2) / bins, in float64."""
    return (torch.arange(bins, dtype=torch.float64) - bins // 2) / bins


def wrap(frequency: Tensor) -> Tensor:
    """Alias frequencies into [−0.5, 0.5)."""
    return frequency - torch.floor(frequency + 0.5)


def steering(frequency: Tensor | float, length: int) -> Tensor:
    """exp(+j2πfn) for n = 0 … length − 1, shaped (..., length). A plain float gives complex128."""
    if not isinstance(frequency, Tensor):
        frequency = torch.tensor(frequency, dtype=torch.float64)
    phase = 2 * math.pi * frequency[..., None] * torch.arange(length, device=frequency.device)
    return torch.complex(phase.cos(), phase.sin())


def space_time_steering(doppler: Tensor | float, spatial: Tensor | float, pulses: int, elements: int) -> Tensor:
    """The paper's v(f_d, f_s) as a snapshot (..., N, M). The two frequencies broadcast."""
    like = next((f for f in (doppler, spatial) if isinstance(f, Tensor)), torch.zeros((), dtype=torch.float64))
    doppler, spatial = (torch.as_tensor(f, dtype=like.dtype, device=like.device) for f in (doppler, spatial))
    return steering(doppler, pulses)[..., :, None] * steering(spatial, elements)[..., None, :]

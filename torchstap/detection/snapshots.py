"""Small operations on snapshots that models and detectors share."""

import torch
from torch import Tensor

from torchstap.solvers import Solution, Solver
from torchstap.solvers.channels import pulses_with_data

# A block's profiles or matrices are kept near this size; working on them takes several copies.
BLOCK_BYTES = 48e6


def recover(solver: Solver, x: Tensor, gain_phase: Tensor | None) -> Solution:
    """`solver(x, gain_phase)`, told of the pulses that `detect` has blanked, so that it does not warn again."""
    pulse_mask = pulses_with_data(x)
    return solver(x, gain_phase) if pulse_mask is None else solver(x, gain_phase, pulse_mask)


def missing_pulses(x: Tensor) -> tuple[int, ...]:
    """The pulses that are zero in all of the snapshots (..., N, M)."""
    pulse_mask = pulses_with_data(x.reshape(-1, *x.shape[-2:]))
    return () if pulse_mask is None else tuple((~pulse_mask).nonzero().flatten().tolist())


def decibels(power: Tensor) -> Tensor:
    """10 log₁₀, in which 0 / 0 counts as nothing."""
    return 10 * torch.log10(power.nan_to_num(nan=0.0, posinf=torch.inf))

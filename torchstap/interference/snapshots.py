"""Small operations on snapshots that models and detectors share."""

import math

import torch
from torch import Tensor

from torchstap.solvers import Solution, Solver
from torchstap.solvers.channels import heard_pulses, pulses_with_data

# An estimate that is made once for a cube hardly gains from more cells or pulses than these, and takes longer.
ENOUGH_CELLS, ENOUGH_PULSES = 64, 16


def recover(solver: Solver, x: Tensor, gain_phase: Tensor | None) -> Solution:
    """`solver(x, gain_phase)`, told of the pulses that `detect` has blanked, so that it does not warn again."""
    pulse_mask = pulse_mask_for(solver, x) if solver.validate or solver.masks_pulses() else None
    return solver(x, gain_phase) if pulse_mask is None else solver(x, gain_phase, pulse_mask)


def pulse_mask_for(solver: Solver, x: Tensor) -> Tensor | None:
    """`pulses_with_data`. Where `solver.validate` is off, a GPU is not waited for to say whether all have."""
    return pulses_with_data(x) if solver.validate or x.is_cpu else heard_pulses(x)


def noise_power_in(cells: Tensor, solver: Solver) -> float:
    """The solver's `noise_power`, which `detect` and the studies always set, or else that of `cells` (..., K, N, M)."""
    return solver.noise_power or solver.noise_power_of(cells.detach().reshape(-1, *cells.shape[-3:])).median().item()


def missing_pulses(x: Tensor) -> tuple[int, ...]:
    """The pulses that are zero in all of the snapshots (..., N, M)."""
    pulse_mask = pulses_with_data(x.reshape(-1, *x.shape[-2:]))
    return () if pulse_mask is None else tuple((~pulse_mask).nonzero().flatten().tolist())


def blanked(cells: Tensor, pulses: tuple[int, ...]) -> Tensor:
    """`cells` (K, N, M) with zeros in those `pulses`."""
    return cells.index_fill(1, torch.tensor(pulses, device=cells.device), 0) if pulses else cells


def normalised(cells: Tensor, noise_floor: float, known: Tensor, pulse_phase: Tensor) -> Tensor:
    """`cells` (K, N, M) at unit noise power, without their pulse phases, and zero on dead channels."""
    return cells * (pulse_phase.conj()[:, None] * (known != 0) / math.sqrt(noise_floor))


def fullest_run(cells: Tensor, most: int) -> slice:
    """At most `most` pulses in a row of `cells` (K, N, M), with as few missing as can be."""
    live = (cells != 0).any(2).any(0).float()
    length = min(most, cells.shape[1])
    first = int(live.unfold(0, length, 1).sum(1).argmax())
    return slice(first, first + length)


def some_pulses(cells: Tensor, most: int, missing: tuple[int, ...]) -> tuple[slice, tuple[int, ...]]:
    """The `fullest_run`, and the `missing` pulses counted from its start."""
    pulses = fullest_run(cells, most)
    return pulses, tuple(gap - pulses.start for gap in missing if pulses.start <= gap < pulses.stop)


def spread_out(count: int, most: int) -> slice:
    """At most `most` of `count` items, at even distances."""
    step = -(-count // most)
    return slice((count - 1) % step // 2, None, step)


def distinct_cells(windows: Tensor) -> tuple[Tensor, Tensor]:
    """The different snapshots (U, N, M) in overlapping `windows` (B, K, N, M), and the index (B, K) of each in them."""
    cells, where = torch.view_as_real(windows).flatten(0, 1).unique(dim=0, return_inverse=True)
    return torch.view_as_complex(cells), where.view(windows.shape[:2])

"""Small operations on snapshots that models and detectors share."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstap.solvers import Solution, Solver
from torchstap.solvers.channels import pulses_with_data
from torchstap.support.checks import InputError

# A block's profiles or matrices are kept near this size; working on them takes several copies.
BLOCK_BYTES = 48e6
# A GPU takes so many blocks at once. It needs them to be busy, and is waited for after each turn.
BLOCKS_ON_GPU = 4


def at_once(entries: float) -> int:
    """How many items make a block, if each takes so many complex128 entries."""
    return max(1, int(BLOCK_BYTES / 16 / entries))


def at_once_on(device: torch.device, entries: float, most_on_cpu: int) -> int:
    """`at_once` for a device. The CPU gains no speed from more than so many."""
    return min(most_on_cpu, at_once(entries)) if device.type == "cpu" else at_once(entries / BLOCKS_ON_GPU)


def as_tensor(value: Any) -> Any:
    """A NumPy array of any strides or byte order as a tensor."""
    if isinstance(value, np.ma.MaskedArray):
        raise InputError("a masked array would lose its mask; pass array.filled(0), whose zeros are left out")
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.kind != "c":
        raise InputError(
            f"the array must be complex, got {value.dtype}; real samples need joining first, as i + 1j * q"
        )
    return torch.from_numpy(np.array(value, np.complex64 if value.itemsize == 8 else np.complex128, order="C"))


def recover(solver: Solver, x: Tensor, gain_phase: Tensor | None) -> Solution:
    """`solver(x, gain_phase)`, told of the pulses that `detect` has blanked, so that it does not warn again."""
    pulse_mask = pulses_with_data(x)
    return solver(x, gain_phase) if pulse_mask is None else solver(x, gain_phase, pulse_mask)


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


def decibels(power: Tensor) -> Tensor:
    """10 log₁₀, in which 0 / 0 counts as nothing. Nothing is −inf, and has a gradient of zero."""
    power = power.nan_to_num(nan=0.0, posinf=torch.inf)
    return 10 * torch.log10(power.masked_fill(power == 0, 0) if power.requires_grad else power)


def steadied(cells: Tensor, noise_floor: float, known: Tensor, pulse_phase: Tensor) -> Tensor:
    """`cells` (K, N, M) at unit noise power, without their pulse phases, and zero on dead channels."""
    return cells * (pulse_phase.conj()[:, None] * (known != 0) / math.sqrt(noise_floor))

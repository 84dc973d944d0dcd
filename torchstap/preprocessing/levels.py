"""How the noise floor and the clutter's strength change along range."""

import math

import torch
from torch import Tensor

from torchstap.interference.autoregression import run_starts
from torchstap.interference.snapshots import ENOUGH_PULSES, some_pulses
from torchstap.interference.training_cells import training_indices
from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.chunks import chunk_size
from torchstap.support.medians import running_median, true_median

# The noise is measured in the quietest share of the space of runs of about so many samples, which clutter leaves free
# even where it moves along range.
QUIET_SHARE, RUN_SAMPLES = 0.25, 36
# That space is found in blocks of at least so many cells, with so many runs for each of its dimensions.
BLOCK_CELLS, RUNS_PER_DIMENSION = 8, 2.5
# A running median covers about SMOOTHED_SAMPLES independent samples of the noise, and at least FEWEST_SMOOTHED cells.
SMOOTHED_SAMPLES, FEWEST_SMOOTHED = 400, 9
# In a short cube it covers no more than one in so many of the cells.
SMOOTHED_PARTS = 3
# Less change than this, in dB, is left to the thresholds. Chance adds so many standard deviations to it.
EVEN_NOISE_DB, CHANCE = 2.5, 7.0
# Each round weights the cells by the last one's result, as noisy cells spoil the quiet space of the others.
ROUNDS = 2
# Clutter is compared over so many cells. It counts as even if those differ by less than so many dB, or than so many
# times the step between neighbouring cells.
CLUTTER_CELLS, EVEN_CLUTTER_DB, SPIKES = 7, 10.0, 4.0


def noise_levels(cells: Tensor, missing: tuple[int, ...] = (), spacing: int = 1) -> Tensor | None:
    """(K,), the noise power of `cells` (K, N, M) over its median along range, or None if it is even."""
    pulses, missing = some_pulses(cells, ENOUGH_PULSES, missing)
    apart = cells[::spacing, pulses][..., (cells != 0).any(0).any(0)].to(torch.complex128)
    count, length, elements = apart.shape
    wanted = min(length // 2 + 1, max(2, math.ceil(RUN_SAMPLES / elements)))
    run = next((n for n in range(wanted, 1, -1) if count * len(run_starts(length, n, missing)) >= 4 * n * elements), 0)
    if not run:
        return None
    runs = apart.unfold(1, run, 1)[:, run_starts(length, run, missing)].flatten(2)
    # Overlapping runs share their noise, so a cell holds about half of its samples' worth.
    independent = min(runs[0].numel() * QUIET_SHARE, length * elements / 2)
    width = max(FEWEST_SMOOTHED, min(round(SMOOTHED_SAMPLES / independent), count // SMOOTHED_PARTS)) | 1
    if count < width + 2:
        return None
    block = max(BLOCK_CELLS, math.ceil(RUNS_PER_DIMENSION * runs.shape[2] / runs.shape[1]))
    measured_db = _decibels(_quiet_in_blocks(runs, block))
    smooth_db = running_median(measured_db, width)
    chance_db = true_median(measured_db.diff().abs(), 0) * math.sqrt(math.pi / 2 / width)
    inner = smooth_db[width // 4 : count - width // 4]  # The ends rest on too few cells to prove a change.
    if not inner.max() - inner.min() > EVEN_NOISE_DB + CHANCE * chance_db:
        return None
    for _ in range(ROUNDS):
        weights = 10 ** ((true_median(smooth_db, 0) - smooth_db) / 10)
        smooth_db = running_median(_decibels(_quiet_among_neighbours(runs, weights, 3 * block // 2)), width)
    levels = 10 ** ((smooth_db - true_median(smooth_db, 0)) / 10)
    nearest = ((torch.arange(len(cells), device=cells.device) + spacing // 2) // spacing).clamp_max(count - 1)
    return levels[nearest].to(cells.real)


def _quiet_in_blocks(runs: Tensor, size: int) -> Tensor:
    """(K,), the power of `runs` (K, R, n) in the quiet space of their block of cells.

    That is cheap, and no clutter leaks into it. But a cell that helps to find the space hides its own noise
    from it in part, so this shows that the noise changes, and not by how much.
    """
    blocks = runs.tensor_split(max(1, len(runs) // size))
    spaces = _quiet_space(torch.stack([block.flatten(0, 1).mH @ block.flatten(0, 1) for block in blocks]))
    return torch.cat([squared_magnitude(part @ space).mean((1, 2)) for part, space in zip(blocks, spaces, strict=True)])


def _quiet_among_neighbours(runs: Tensor, weights: Tensor, count: int) -> Tensor:
    """(K,), the same in the quiet space of each cell's `count` nearest, which have the `weights` (K,)."""
    nearest = training_indices(len(runs), min(count, len(runs) - 1), 0).to(runs.device)
    parts = []
    for cells in torch.arange(len(runs), device=runs.device).split(chunk_size(4 * count * runs[0].numel())):
        others = (runs[nearest[cells]] * weights[nearest[cells], None, None].sqrt()).flatten(1, 2)
        parts.append(squared_magnitude(runs[cells] @ _quiet_space(others.mH @ others)).mean((1, 2)))
    return torch.cat(parts)


def _quiet_space(scatter: Tensor) -> Tensor:
    return torch.linalg.eigh(scatter)[1][..., : max(1, int(QUIET_SHARE * scatter.shape[-1]))]


def _decibels(power: Tensor) -> Tensor:
    return 10 * power.clamp_min(1e-30 * power.max()).log10()


def clutter_levels(cells: Tensor, spacing: int = 1) -> Tensor | None:
    """(K,), the usual power around each of `cells` (K, N, M) in dB, or None if it is even. It keeps a coast sharp."""
    if len(cells) <= CLUTTER_CELLS * spacing:
        return None
    power_db = _decibels(squared_magnitude(cells).mean((1, 2)))
    smooth_db = running_median(power_db, CLUTTER_CELLS * spacing | 1, follow_ends=False)
    step_db = true_median(power_db[::spacing].diff().abs(), 0).item()
    return smooth_db if smooth_db.max() - smooth_db.min() > max(EVEN_CLUTTER_DB, SPIKES * step_db) else None

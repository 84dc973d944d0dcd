"""Confining each target to the cell of its peak, which can then be kept out of the training."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstap.detection.extraction.estimation import MISMATCH
from torchstap.detection.screening.profile import Profile, Return, Sidelobes
from torchstap.detection.screening.search import find_lines
from torchstap.detection.statistic import Grid

# A shorter cube cannot show what is confined in range.
FEWEST_CELLS = 12
# So many like targets crowd a filter's training cells, even without sidelobes.
CROWD = 3


class Gathered(NamedTuple):
    """What `gather` found.

    Attributes:
        spill: (K, N, M), what targets put in other cells than their own, or None if nothing.
        homes: (K,), true for the own cells of such targets and of those in a crowd, or None. Nothing spills there.
        sidelobes: Those that stay in such cells.
        targets: The strong ones among those in the `homes`.
        sources: These fill too many cells to be targets. They stay, for the filter to cancel.
    """

    spill: Tensor | None = None
    homes: Tensor | None = None
    sidelobes: tuple[Sidelobes, ...] = ()
    targets: tuple[Return, ...] = ()
    sources: tuple[Return, ...] = ()


def gather(cells: Tensor, outstanding: Tensor, missing: tuple[int, ...], spacing: int, grid: Grid) -> Gathered:
    """Search `cells` (K, N, M), of unit noise power.

    Args:
        cells: Without pulse phases, and zero where there are no data.
        outstanding: (K,), true for a cell that a filter trained on its neighbours does not explain.
        missing: The pulses that hold no data.
        spacing: Range samples to a resolution cell.
        grid: Every Doppler and direction, through what is known of the calibration.
    """
    if len(cells) < FEWEST_CELLS * spacing or (grid.gain_phase != 0).sum() < 2:
        return Gathered()
    profiles: list[Profile] = []
    sources: list[Return] = []
    for line in find_lines(cells, outstanding, missing, spacing, grid):
        profile = Profile.of(line, spacing)
        if (source := profile.as_source(spacing)) is not None:
            sources += [source] * line.alone
        elif len(profile.peaks) >= (1 if profile.spills else CROWD):
            profiles.append(profile)
    sources = [one for one in sources if not any(_leaks(other, one, cells.shape[1]) for other in sources)]
    if not profiles:
        return Gathered(sources=tuple(sources))
    homes = np.isin(np.arange(len(cells)), np.concatenate([profile.peaks for profile in profiles]))
    spilling = [profile for profile in profiles if profile.spills]
    spill = reduce(Tensor.add_, (profile.spill(homes) for profile in spilling)) if spilling else None
    sidelobes = tuple(one for profile in spilling for one in profile.sidelobes(homes, spacing))
    targets = tuple(target for profile in profiles for target in profile.strong())
    return Gathered(spill, torch.from_numpy(homes).to(cells.device), sidelobes, targets, tuple(sources))


def _leaks(source: Return, other: Return, pulses: int) -> bool:
    """Whether `other` is only what the array's errors leave of `source`, at its Doppler and in its cells."""
    alike = abs(math.remainder(source.doppler - other.doppler, 1)) * pulses < 1
    return alike and other.snr < MISMATCH * source.snr and other.cells[len(other.cells) // 2] in source.cells

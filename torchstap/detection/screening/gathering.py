"""Confining each target to the cell of its peak, which can then be kept out of the training."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstap.detection.screening.blocks import Blocks, Order
from torchstap.detection.screening.candidate import Candidate
from torchstap.detection.screening.cues import Cue, cell_cues, notch_cues
from torchstap.detection.screening.pursuit import FEW_SIGNATURES, Pursuit
from torchstap.detection.screening.range_profile import RangeProfile, Return, Sidelobes
from torchstap.interference.amf import Grid
from torchstap.interference.snapshots import ENOUGH_PULSES, fullest_run, some_pulses
from torchstap.interference.training_cells import FEWEST_IN_POOL, TrainingCells, count_around
from torchstap.support.arithmetic import decibels, squared_magnitude
from torchstap.support.medians import running_median, true_median

# A shorter cube cannot show what is confined in range.
FEWEST_CELLS = 12
# This many like targets spoil the training cells, even without range sidelobes.
CROWD = 3
# A high order resolves a notch from the ridge. A lower one has less estimation error.
SHARP, STEADY = Order(6, 1.5), Order(4, 4.0)
# In a long CPI a short run holds little of a target's energy, so the sharp order grows with the pulses.
PULSES_PER_ORDER, HIGHEST_ORDER = 12, 16
# To save time, cues are sought in CUE_PULSES pulses, or in 1 / CUE_SHARE of a longer CPI.
CUE_PULSES, CUE_SHARE = 32, 4
# A cell's clutter is limited to EVEN times the median of the LEVEL_CELLS around it, so that spikes do not stand out.
EVEN, LEVEL_CELLS = 1.5, 11
# Near the altitude line a cell may have several times the clutter of those around it, but not this many.
OVER_CLUTTER = 20
# One target's notch may show only after another target has been subtracted.
NOTCH_ROUNDS = 3


class Gathered(NamedTuple):
    """What `gather` found.

    Attributes:
        sidelobe_echo: (K, N, M), the targets' range sidelobes, or None if they have none.
        peak_cells: (K,), true for the peaks of such targets and of those in a crowd, or None. They stay whole.
        sidelobes: The range sidelobes that stay in the `peak_cells`.
        targets: The strong ones among those in the `peak_cells`.
        sources: These fill too many cells to be targets. They stay, for the filter to cancel.
    """

    sidelobe_echo: Tensor | None = None
    peak_cells: Tensor | None = None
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
    profiles: list[RangeProfile] = []
    sources: list[Return] = []
    for candidate in find_candidates(cells, outstanding, missing, spacing, grid):
        profile = RangeProfile.of(candidate, spacing)
        if (source := profile.as_source(spacing)) is not None:
            if candidate.alone:
                sources.append(source)
        elif len(candidate.signatures) > 2 * FEW_SIGNATURES and not (
            candidate.alone or profile.corrected or _adds_power(candidate, cells)
        ):
            continue  # A piece of a ridge that moves quickly along range.
        elif len(profile.peaks) >= (1 if profile.has_sidelobes else CROWD):
            profiles.append(profile)
    if not profiles:
        return Gathered(sources=tuple(sources))
    peak_cells = np.isin(np.arange(len(cells)), np.concatenate([profile.peaks for profile in profiles]))
    with_sidelobes = [profile for profile in profiles if profile.has_sidelobes]
    echoes = (profile.sidelobe_echo(peak_cells) for profile in with_sidelobes)
    sidelobe_echo = reduce(Tensor.add_, echoes) if with_sidelobes else None
    sidelobes = tuple(one for profile in with_sidelobes for one in profile.sidelobes(peak_cells, spacing))
    targets = tuple(target for profile in profiles for target in profile.strong())
    return Gathered(sidelobe_echo, torch.from_numpy(peak_cells).to(cells.device), sidelobes, targets, tuple(sources))


def _adds_power(candidate: Candidate, cells: Tensor) -> bool:
    """Whether it has far more power in its strongest cell than the clutter nearby, as no piece of that clutter can."""
    top = int(candidate.power.argmax())
    around = squared_magnitude(cells[max(0, top - LEVEL_CELLS) : top + LEVEL_CELLS + 1]).sum((1, 2))
    return bool(squared_magnitude(candidate.echo(slice(top, top + 1))).sum() > OVER_CLUTTER * true_median(around, 0))


def find_candidates(
    cells: Tensor, outstanding: Tensor, missing: tuple[int, ...], spacing: int, grid: Grid
) -> list[Candidate]:
    """Each is taken out before the next is sought. The arguments are those of `gather`."""
    level, pools = _evened(cells, spacing)
    cells = cells * level.rsqrt()[:, None, None]
    # Cues show in a part of a long CPI.
    short, gaps = some_pulses(cells, max(CUE_PULSES, cells.shape[1] // CUE_SHARE), missing)
    sharp = SHARP._replace(highest=min(max(SHARP.highest, cells.shape[1] // PULSES_PER_ORDER), HIGHEST_ORDER))
    paired = outstanding & (count_around(outstanding, spacing) > 1)

    def notches(rest: Tensor) -> list[Cue]:
        return notch_cues(Blocks.of(rest[:, short], pools, gaps, grid, sharp))

    first, cues = notches(cells), []
    if paired.any():
        coarse = Grid.covering(short.stop - short.start, grid.gain_phase, grid.array)
        cues = cell_cues(Blocks.of(cells[:, short], pools, gaps, coarse, STEADY), cells[:, short], outstanding, paired)
    if not (first or cues) or not (blocks := Blocks.of(cells, pools, missing, grid, STEADY)).model.order:
        return []
    pursuit = Pursuit(cells, blocks, outstanding, first, spacing)
    pursuit.follow(cues)
    for _ in range(NOTCH_ROUNDS):
        if not pursuit.follow(notches(pursuit.rest) if pursuit.candidates else first):
            break
    return [
        candidate._replace(amplitudes=candidate.amplitudes * level.sqrt()[:, None], unit_snr=candidate.unit_snr * level)
        for candidate in pursuit.candidates
    ]


def _evened(cells: Tensor, spacing: int) -> tuple[Tensor, list[range]]:
    """What to divide each cell's power by (K,), so that spiky clutter does not stand out; and the pools between coasts.

    A cell's clutter is judged by the Dopplers at which it is weakest, so a target hardly counts.
    """
    some = cells[:, fullest_run(cells, ENOUGH_PULSES)]
    taper = torch.hann_window(some.shape[1] + 1, device=cells.device)[1:]
    power = squared_magnitude(torch.fft.fft(some * taper[:, None], dim=1)).sum(2).clamp_min(1e-20)
    level = true_median(power / true_median(power, 0), 1)
    around = running_median(level, LEVEL_CELLS * spacing | 1, follow_ends=False)
    pools = TrainingCells(spacing, level_db=decibels(around)).between_steps(len(cells))
    pools = pools if min(map(len, pools)) >= FEWEST_IN_POOL * spacing else [range(len(cells))]
    return (level / (EVEN * around)).clamp_min(1), [pool[::spacing] for pool in pools]

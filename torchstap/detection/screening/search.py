"""Searching a cube for its lines."""

import torch
from torch import Tensor

from torchstap.detection.screening.blocks import Blocks, Order
from torchstap.detection.screening.censoring import BLOCK_CELLS
from torchstap.detection.screening.cues import Hint, cell_hints, notch_hints
from torchstap.detection.screening.lines import Line
from torchstap.detection.screening.pursuit import FEW_SIGNATURES, Pursuit
from torchstap.detection.snapshots import decibels
from torchstap.detection.statistic import Grid
from torchstap.detection.windows import Neighbours, count_around, fullest_run, running_median, some_pulses, true_median
from torchstap.model import squared_magnitude

# A high order parts a notch from the ridge. A lower one measures better.
SHARP, STEADY = Order(6, 1.5), Order(4, 4.0)
# A short run holds little of a target in a long CPI. The first order is then one for so many pulses, up to the second.
PULSES_PER_ORDER, HIGHEST_ORDER = 12, 16
# Hints are sought in so many pulses, or in one in so many of a longer CPI's.
HINT_PULSES, HINT_SHARE = 32, 4
# A cell's clutter is measured in so many pulses. It is scaled down to the last times that of so many cells around it.
LEVEL_PULSES, LEVEL_CELLS, EVEN = 16, 11, 1.5
# Fewer cells between two coasts cannot train a filter.
SMALLEST_POOL = 20
# A notch may show only once another has gone.
NOTCH_ROUNDS = 3


def find_lines(cells: Tensor, outstanding: Tensor, missing: tuple[int, ...], spacing: int, grid: Grid) -> list[Line]:
    """Each is taken out before the next is sought. The arguments are those of `gather`."""
    level, pools = _evened(cells, spacing)
    cells = cells * level.rsqrt()[:, None, None]
    # Hints show in a part of a long CPI.
    short, gaps = some_pulses(cells, max(HINT_PULSES, cells.shape[1] // HINT_SHARE), missing)
    sharp = SHARP._replace(highest=min(max(SHARP.highest, cells.shape[1] // PULSES_PER_ORDER), HIGHEST_ORDER))
    paired = outstanding & (count_around(outstanding, spacing) > 1)
    # Censoring copes with a cell or two that stand out by themselves.
    crowded = ~outstanding | paired | (count_around(outstanding, BLOCK_CELLS // 2 * spacing) > 2)

    def notches(rest: Tensor) -> list[Hint]:
        return notch_hints(Blocks.of(rest[:, short] * crowded[:, None, None], pools, gaps, grid, sharp))

    first, hints = notches(cells), []
    if paired.any():
        coarse = Grid.covering(short.stop - short.start, grid.gain_phase, grid.array)
        hints = cell_hints(
            Blocks.of(cells[:, short], pools, gaps, coarse, STEADY), cells[:, short], outstanding, paired
        )
    if not (first or hints) or not (blocks := Blocks.of(cells, pools, missing, grid, STEADY)).model.order:
        return []
    pursuit = Pursuit(cells, blocks, outstanding, first, spacing)
    pursuit.follow(hints)
    spread = any(len(line.signatures) > FEW_SIGNATURES for line in pursuit.lines)
    for turn in range(NOTCH_ROUNDS if first or spread else 0):
        if not pursuit.follow(notches(pursuit.rest) if turn or pursuit.lines else first):
            break
    return [
        line._replace(amplitudes=line.amplitudes * level.sqrt()[:, None], unit_snr=line.unit_snr * level)
        for line in pursuit.lines
    ]


def _evened(cells: Tensor, spacing: int) -> tuple[Tensor, list[range]]:
    """What to divide each cell's power by (K,), lest spiky clutter stand out; and the pools between coasts.

    A cell's clutter is judged by the Dopplers at which it is weakest, so a target hardly counts.
    """
    some = cells[:, fullest_run(cells, LEVEL_PULSES)]
    taper = torch.hann_window(some.shape[1] + 1, device=cells.device)[1:]
    power = squared_magnitude(torch.fft.fft(some * taper[:, None], dim=1)).sum(2).clamp_min(1e-20)
    level = true_median(power / true_median(power, 0), 1)
    around = running_median(level, LEVEL_CELLS * spacing | 1, follow_ends=False)
    pools = Neighbours(spacing, level_db=decibels(around)).between_steps(len(cells))
    pools = pools if min(map(len, pools)) >= SMALLEST_POOL * spacing else [range(len(cells))]
    return (level / (EVEN * around)).clamp_min(1), [pool[::spacing] for pool in pools]

"""Lowering a filter's statistic where its background is higher than elsewhere, so that one threshold holds."""

import math

import torch
from torch import Tensor

from torchstap.support.medians import kth_smallest, running_median, true_median

# A cell's level is the value that this share of its bins stay under. The notch, which is lower, hardly moves that.
QUANTILE = 0.8
# At most MOST_BINS give a cell's level. Its running median covers about SMOOTHED_BINS independent bins.
MOST_BINS, SMOOTHED_BINS, FEWEST_SMOOTHED = 2048, 600, 9
# Where a change is expected, it covers at most one in so many of the cube's cells.
SMOOTHED_PARTS = 5
# Standard deviations of that median which count as chance.
CHANCE = 1.0
# The mean in dB of an exponential power of unit mean.
UNIT_MEAN_DB = -2.5
# The statistic counts between these limits in dB, about its bin's mean, so that neither a null nor a convoy in every
# second cell decides.
LIMITS_DB = (-8.0, 8.0)
# A hot spot lasts so many cells and lies so many dB high, which is nearly four standard deviations.
SPOT_CELLS, SPOT_DB = 8, 4.3
# Around a return this far over its bin's mean, the spot is that return's own range sidelobes, and is left alone.
BEYOND_SPOT_DB = 20.0


def broad_rise(
    statistic_db: Tensor, independent: float, spacing: int = 1, expected: bool = False
) -> tuple[Tensor, float]:
    """(K,), how far all the bins of each cell lie over the usual; and how far that lies over a power of unit mean.

    Args:
        statistic_db: (K, D, S).
        independent: About how many independent bins a cell has.
        spacing: Range samples to a resolution cell.
        expected: Whether the background is known to change. The level then follows it in a short cube too.
    """
    bins = statistic_db[:, :: math.ceil(statistic_db[0].numel() / MOST_BINS)].flatten(1)
    level = kth_smallest(bins.T, math.ceil(QUANTILE * bins.shape[1])) - 10 * math.log10(-math.log1p(-QUANTILE))
    usual = true_median(level, 0)
    width = max(FEWEST_SMOOTHED, round(SMOOTHED_BINS / independent))
    if expected:
        width = min(width, max(FEWEST_SMOOTHED, len(level) // spacing // SMOOTHED_PARTS))
    if not level.isfinite().all():
        return torch.zeros_like(level), 0.0
    if len(level) < 2 * width * spacing:
        return torch.zeros_like(level), usual.item()
    chance = true_median(level[::spacing].diff().abs(), 0).item() * math.sqrt(math.pi / 2 / width)
    # At the ends a slope is uncertain, and may only raise the level.
    smooth = torch.maximum(*(running_median(level, width * spacing | 1, follow) for follow in (True, False)))
    return torch.nn.functional.softshrink(smooth - usual, CHANCE * chance), usual.item()


def relative_levels(statistic_db: Tensor, pulses: int, normalised: bool) -> Tensor:
    """(K, D', S): the statistic (K, D, S) at two Doppler bins to a resolution cell, over each bin's usual.

    That is its mean along range. If it is `normalised` to unit mean, it is no less than that would give, as such a
    statistic lies lower only in a notch.
    """
    some = statistic_db[:, :: _step(statistic_db, pulses)].clamp_min(-100)
    return some.sub_(some.mean(0).clamp_min(UNIT_MEAN_DB if normalised else -100))


def _step(statistic_db: Tensor, pulses: int) -> int:
    return max(1, statistic_db.shape[1] // (2 * pulses))


def lower_hot_spots(statistic_db: Tensor, pulses: int, normalised: bool, spacing: int = 1) -> None:
    """Lower `statistic_db` (K, D, S), in place, where a few bins are high through several cells in a row.

    That is residue, as at the tip of a ridge that grows with range. A target is high in one cell or two.
    """
    count = len(statistic_db) // (SPOT_CELLS // 2 * spacing)
    if count < 6:
        return
    blocks = relative_levels(statistic_db, pulses, normalised).tensor_split(count)
    highest = _widened(torch.stack([block.amax(0) for block in blocks]))
    means = torch.stack([block.clamp_(*LIMITS_DB).mean(0) for block in blocks])
    means = (means[1:] + means[:-1]) / 2
    excess = (means.roll(1, 1) + 2 * means + means.roll(-1, 1)) / 4
    if not (excess > SPOT_DB).any():
        return
    rise = torch.nn.functional.pad(_widened(excess * (excess > SPOT_DB)), (0, 0, 0, 0, 1, 1))
    rise = torch.maximum(rise[1:], rise[:-1]) * (highest < BEYOND_SPOT_DB)
    coarse = torch.arange(statistic_db.shape[1], device=rise.device) // _step(statistic_db, pulses)
    parts = statistic_db.tensor_split(count)
    for number in rise.flatten(1).any(1).nonzero().flatten().tolist():
        parts[number].sub_(rise[number, coarse])


def _widened(values: Tensor) -> Tensor:
    """The highest of `values` (·, D, S) in each Doppler bin and its two neighbours."""
    return values.roll(1, 1).clamp_min_(values).clamp_min_(values.roll(-1, 1))

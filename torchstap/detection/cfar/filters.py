"""The CFAR rules of the linear filters, which read the threshold from the cube's own statistic."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchstap.detection.cfar.normalisation import broad_rise, lower_hot_spots
from torchstap.detection.cfar.order_statistic import TAIL_PFA, pooled_thresholds
from torchstap.detection.cfar.rule import CFAR, Filters, Levels, NullSource
from torchstap.detection.statistic import Statistic
from torchstap.interference.snapshots import spread_out
from torchstap.interference.training_cells import FEWEST_IN_POOL
from torchstap.support.arithmetic import decibels
from torchstap.support.medians import true_median

# The noise power may be this much too high, so a threshold may lie as far under that for noise alone.
NOISE_DOUBT_DB = 0.5
# The residue of a filter that follows range has rare spikes, which a fit of the tail cannot see. For each tenfold step
# of the Pfa below that of the fit, they take this much more.
SPIKY_DB_PER_DECADE = 0.15
# Where a filter without normalisation leaves more clutter than noise, that residue varies between cells. Each decade
# then takes up to RESIDUE_DB_PER_DECADE more. If the background changes along range, they count from UNEVEN_PFA.
RESIDUE_DB_PER_DECADE, UNEVEN_PFA = 0.75, 10**-1.2
# Beside the ridge, the few cells whose filter has missed some clutter make a tail that no fit foresees. Each decade
# takes NOTCH_DB_PER_DECADE more there: below TAIL_PFA with a solver's covariance, and below DEEP_PFA with any other.
NOTCH_DB_PER_DECADE, DEEP_PFA = 1.0, 1e-6
# A bin counts fully as beside the ridge if a target loses so many dB there, in the median of so many cells.
NOTCH_LOSS_DB, NOTCH_CELLS = 2.0, 32
# From this loss on, a bin begins to count as on the ridge itself, and from twice as much it does so fully.
RIDGE_LOSS_DB = 10.0


@dataclass(frozen=True)
class FilterCFAR(CFAR):
    """Normalises the statistic along range, and sets a threshold for each bin from its level there.

    Args:
        tail: As for `AMF`. None estimates it from the cube.
        lowest_bin_db: No bin's level is taken to lie further below the usual.
    """

    tail: float | None = None
    lowest_bin_db: float = -math.inf

    notch_pfa: ClassVar[float] = DEEP_PFA

    def levels(self, statistic: Statistic, filters: Filters, pfa: float, null: NullSource) -> Levels:
        selection, (_, pulses, elements) = filters.selection, filters.cpi.samples.shape
        spacing = selection.spacing
        independent = pulses * min(len(statistic.looks), elements)
        rise, usual = broad_rise(statistic.statistic_db, independent, spacing, not statistic.even)
        values = statistic.statistic_db - (rise + (usual if statistic.normalised else 0))[:, None, None]
        # A crowd of targets would raise its own bin's level.
        quiet = values if selection.peak_cells is None or selection.peak_cells.all() else values[~selection.peak_cells]
        levels = pooled_thresholds(quiet[::spacing], pfa, self.tail, self.lowest_bin_db)
        levels = torch.maximum(levels, lowest := _lowest(levels, statistic, pfa))
        pools = selection.between_steps(len(values))
        for pool in pools if len(pools) > 1 else ():  # Land leaves more residue than sea.
            part = values[pool.start : pool.stop]
            if len(part) >= FEWEST_IN_POOL * spacing:
                own = pooled_thresholds(part[::spacing], pfa, self.tail, self.lowest_bin_db)
                part -= torch.maximum(own, lowest) - levels
        lower_hot_spots(values, pulses, statistic.normalised, spacing)
        source = f"for Pfa {pfa:g}, from each Doppler bin's level along range, without simulation"
        return Levels(self.with_margins(levels, statistic, pfa), values, source)

    def with_margins(self, levels: Tensor, statistic: Statistic, pfa: float) -> Tensor:
        """`levels` (D, S) in dB, raised for what an estimated filter leaves of the clutter."""
        return levels + (_for_spikes(levels, statistic, pfa) + _for_the_notch(statistic, self.notch_pfa / pfa))


class ExactFilterCFAR(FilterCFAR):
    """The rule for the filter of the true covariance, which needs no margins."""

    def with_margins(self, levels: Tensor, statistic: Statistic, pfa: float) -> Tensor:
        return levels


@dataclass(frozen=True)
class SparseFilterCFAR(FilterCFAR):
    """The rule for the filter of a solver's covariance, which holds too much power in some bins.

    That lowers the statistic in most cells, but not in all. Far down the tail the others count, so such a bin takes
    the usual threshold, or that of the true covariance if it is lower.

    On the ridge, the statistic is one cell's clutter over the estimate of it from the K training cells. With few of
    them that ratio has a long tail, about that of an average over K + 1 cells. Plain `SBL` has a longer one.

    Args:
        training_cells: K.
    """

    training_cells: int = 10

    notch_pfa = TAIL_PFA

    def with_margins(self, levels: Tensor, statistic: Statistic, pfa: float) -> Tensor:
        levels = super().with_margins(levels, statistic, pfa)
        if pfa >= TAIL_PFA:
            return levels
        levels = levels.clamp_min(levels.median().clamp_max(10 * math.log10(-math.log(pfa))))
        if statistic.response is None:
            return levels
        averaged = self.training_cells + 1
        on_ridge_db = 10 * math.log10(averaged * (pfa ** (-1 / averaged) - 1))
        on_ridge = (_loss_db(statistic.response) / RIDGE_LOSS_DB - 1).clamp(0, 1)
        return levels + on_ridge * (on_ridge_db - levels).clamp_min(0)


def _lowest(levels: Tensor, statistic: Statistic, pfa: float) -> Tensor:
    """(D, S), the thresholds below which noise would pass."""
    noise_db = 0.0 if statistic.normalised else -math.inf if statistic.noise_db is None else statistic.noise_db
    lowest = torch.zeros_like(levels) + noise_db + (10 * math.log10(-math.log(pfa)) - NOISE_DOUBT_DB)
    # A bin lies lower in the notch, which in some cells is elsewhere.
    return lowest.clamp_min(levels.median()) if statistic.normalised and statistic.changes else lowest


def _for_spikes(levels: Tensor, statistic: Statistic, pfa: float) -> Tensor | float:
    """What to add to `levels` (D, S), in dB, as the clutter that a filter leaves varies more than noise does."""
    decades = math.log10(TAIL_PFA / pfa)
    if statistic.normalised:
        return SPIKY_DB_PER_DECADE * max(0, decades) if statistic.followed else 0
    if statistic.noise_db is None:
        return 0
    decades = math.log10(UNEVEN_PFA / pfa) if statistic.changes else decades
    noise_share = -math.log(pfa) * 10 ** ((statistic.noise_db - levels) / 10)
    return RESIDUE_DB_PER_DECADE * max(0, decades) * (1 - 2 * noise_share).clamp_min(0)


def _for_the_notch(statistic: Statistic, depth: float) -> Tensor | float:
    """What to add to the thresholds (D, S) beside the ridge, in dB, for a Pfa `depth` times below the `notch_pfa`."""
    if depth <= 1 or statistic.response is None:
        return 0
    return NOTCH_DB_PER_DECADE * math.log10(depth) * (_loss_db(statistic.response) / NOTCH_LOSS_DB).clamp(0, 1)


def _loss_db(response: Tensor) -> Tensor:
    """(D, S), what a target usually loses in each bin, from the `Statistic.response`."""
    response = true_median(response[spread_out(len(response), NOTCH_CELLS)], 0)
    return decibels(response.quantile(0.75) / response)

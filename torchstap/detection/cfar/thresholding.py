"""The threshold, and the false alarms that it lets through."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstap.detection.cfar.chances import expected_rows
from torchstap.detection.cfar.normalisation import broad_rise, lower_hot_spots
from torchstap.detection.cfar.null_cells import from_null_cells
from torchstap.detection.cfar.order_statistic import TAIL_PFA
from torchstap.detection.detectors.base import Detector
from torchstap.detection.inspection import Inspection
from torchstap.detection.scoring import StatisticMap
from torchstap.interference.snapshots import spread_out
from torchstap.interference.training_cells import FEWEST_IN_POOL
from torchstap.simulation import Scene
from torchstap.solvers import Solver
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


@dataclass(frozen=True)
class Threshold:
    """What a statistic has to exceed.

    Attributes:
        level_db: (D, S).
        source: How it was set, in words.
        false_alarms: The rows of detections that chance alone would give, or None for a threshold given in dB.
        statistic_db: (K, D, S), the statistic to hold against it, if that had to be levelled along range.
    """

    level_db: Tensor
    source: str
    false_alarms: float | None = None
    statistic_db: Tensor | None = None

    def applied_to(self, survey: StatisticMap) -> StatisticMap:
        """`survey` with the statistic that this threshold is for."""
        return survey if self.statistic_db is None else replace(survey, statistic_db=self.statistic_db)


def threshold(
    inspection: Inspection,
    survey: StatisticMap,
    solver: Solver,
    detector: Detector,
    scene: Scene | None = None,
    generator: torch.Generator | None = None,
    progress: bool = False,
) -> Threshold:
    if detector.threshold_db is not None:
        given = torch.full_like(survey.statistic_db[0], detector.threshold_db)
        return Threshold(given, f"{detector.threshold_db:g} dB, as given")
    expected = expected_rows(inspection, survey, detector.pfa, solver.dictionary.array)
    if (limit := _by_rule(inspection, survey, detector)) is not None:
        return replace(limit, false_alarms=expected)
    level_db, source, statistic_db = from_null_cells(inspection, survey, solver, detector, scene, generator, progress)
    return Threshold(level_db, source, expected, statistic_db)


def _by_rule(inspection: Inspection, survey: StatisticMap, detector: Detector) -> Threshold | None:
    """The detector's own rule. A filter's statistic is first levelled, so that the rule holds at every range."""
    statistic, neighbours = survey.statistic_db, inspection.neighbours
    spacing, (_, pulses, elements) = neighbours.spacing, inspection.cube.shape
    source = f"for Pfa {detector.pfa:g}, from each Doppler bin's level along range, without simulation"
    if detector.linear:
        uneven = not survey.unit_mean and (survey.changes or inspection.noise_levels is not None)
        rise, usual = broad_rise(statistic, pulses * min(len(survey.looks), elements), spacing, uneven)
        statistic = statistic - (rise + (usual if survey.unit_mean else 0))[:, None, None]
    # A crowd of targets would raise its own bin's level.
    quiet = statistic if neighbours.homes is None or neighbours.homes.all() else statistic[~neighbours.homes]
    levels = detector.thresholds_from(quiet[::spacing])
    if levels is None or not detector.linear:
        return None if levels is None else Threshold(levels, source)
    levels = torch.maximum(levels, lowest := _lowest(levels, survey, detector.pfa))
    pools = neighbours.between_steps(len(statistic))
    for pool in pools if len(pools) > 1 else ():  # Land leaves more residue than sea.
        part = statistic[pool.start : pool.stop]
        if len(part) >= FEWEST_IN_POOL * spacing and (own := detector.thresholds_from(part[::spacing])) is not None:
            part -= torch.maximum(own, lowest) - levels
    lower_hot_spots(statistic, pulses, survey.unit_mean, spacing)
    margin = _for_spikes(levels, survey, detector) + _for_the_notch(survey, detector)
    return Threshold(_where_overstated(levels + margin, detector), source, statistic_db=statistic)


def _lowest(levels: Tensor, survey: StatisticMap, pfa: float) -> Tensor:
    """(D, S), the thresholds below which noise would pass."""
    noise_db = 0.0 if survey.unit_mean else -math.inf if survey.noise_db is None else survey.noise_db
    lowest = torch.zeros_like(levels) + noise_db + (10 * math.log10(-math.log(pfa)) - NOISE_DOUBT_DB)
    # A bin lies lower in the notch, which in some cells is elsewhere.
    return lowest.clamp_min(levels.median()) if survey.unit_mean and survey.changes else lowest


def _for_spikes(levels: Tensor, survey: StatisticMap, detector: Detector) -> Tensor | float:
    """What to add to `levels` (D, S), in dB, as the clutter that a filter leaves varies more than noise does."""
    decades = math.log10(TAIL_PFA / detector.pfa)
    if survey.unit_mean:
        return SPIKY_DB_PER_DECADE * max(0, decades) if survey.followed else 0
    if survey.noise_db is None or detector.clairvoyant:
        return 0
    decades = math.log10(UNEVEN_PFA / detector.pfa) if survey.changes else decades
    noise_share = -math.log(detector.pfa) * 10 ** ((survey.noise_db - levels) / 10)
    return RESIDUE_DB_PER_DECADE * max(0, decades) * (1 - 2 * noise_share).clamp_min(0)


def _for_the_notch(survey: StatisticMap, detector: Detector) -> Tensor | float:
    """What to add to the thresholds (D, S) beside the clutter ridge, in dB."""
    decades = math.log10((TAIL_PFA if detector.uses_solver else DEEP_PFA) / detector.pfa)
    if decades <= 0 or survey.response is None or detector.clairvoyant:
        return 0
    response = true_median(survey.response[spread_out(len(survey.response), NOTCH_CELLS)], 0)
    loss_db = decibels(response.quantile(0.75) / response)
    return NOTCH_DB_PER_DECADE * decades * (loss_db / NOTCH_LOSS_DB).clamp(0, 1)


def _where_overstated(levels: Tensor, detector: Detector) -> Tensor:
    """`levels` (D, S) in dB, raised in the bins where a solver's covariance holds too much power.

    That lowers the statistic in most cells, but not in all. Far down the tail the others count, so such a bin takes
    the usual threshold, or that of the true covariance if it is lower.
    """
    if not detector.uses_solver or detector.pfa >= TAIL_PFA:
        return levels
    return levels.clamp_min(levels.median().clamp_max(10 * math.log10(-math.log(detector.pfa))))

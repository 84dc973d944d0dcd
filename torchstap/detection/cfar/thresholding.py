"""The fourth stage of `detect`: the threshold, and the false alarms that it lets through."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstap.detection.cfar.chances import separate_chances
from torchstap.detection.cfar.normalisation import broad_rise, changing_bins, lower_hot_spots, nearby_thresholds
from torchstap.detection.cfar.null_thresholds import from_null_cells
from torchstap.detection.cfar.order_statistic import TAIL_PFA
from torchstap.detection.conditioning.inspection import Inspection
from torchstap.detection.detector import Detector
from torchstap.detection.scoring import Survey
from torchstap.detection.windows import FEWEST_IN_POOL, nearest_others
from torchstap.model import Array, wrap
from torchstap.simulation import Scene
from torchstap.solvers import Solver

# The noise power may be this much too high, so a threshold may lie as far under that for noise alone.
NOISE_DOUBT_DB = 0.5
# The residue of a filter that follows range has rare spikes, which a fit of the tail cannot see. For each tenfold step
# of the Pfa below that of the fit, they take this much more.
SPIKY_DB_PER_DECADE = 0.15
# Where a filter that is not levelled leaves more clutter than noise, that varies between cells. Each such step then
# takes up to the first. If the background changes along range it varies more, and the steps count from the second.
RESIDUE_DB_PER_DECADE, UNEVEN_PFA = 0.75, 10**-1.2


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

    def applied_to(self, survey: Survey) -> Survey:
        """`survey` with the statistic that this threshold is for."""
        return survey if self.statistic_db is None else replace(survey, statistic_db=self.statistic_db)


def threshold(
    inspection: Inspection,
    survey: Survey,
    solver: Solver,
    detector: Detector,
    scene: Scene | None = None,
    generator: torch.Generator | None = None,
    progress: bool = False,
) -> Threshold:
    if detector.threshold_db is not None:
        given = torch.full_like(survey.statistic_db[0], detector.threshold_db)
        return Threshold(given, f"{detector.threshold_db:g} dB, as given")
    expected = _expected_peaks(inspection, survey, detector.pfa, solver.dictionary.array)
    if (limit := _without_simulation(inspection, survey, detector)) is not None:
        return replace(limit, false_alarms=expected)
    level_db, source, statistic_db = from_null_cells(inspection, survey, solver, detector, scene, generator, progress)
    return Threshold(level_db, source, expected, statistic_db)


def _without_simulation(inspection: Inspection, survey: Survey, detector: Detector) -> Threshold | None:
    """`_by_rule`. A crowd of targets would raise its own bin's level, so other cells nearby stand in for theirs."""
    homes, statistic = inspection.neighbours.homes, survey.statistic_db
    if homes is None or homes.all():
        return _by_rule(inspection, survey, detector)
    stand_ins = statistic[nearest_others(homes, inspection.neighbours.spacing)]
    quiet = statistic.index_put((homes,), stand_ins)
    limit = _by_rule(inspection, replace(survey, statistic_db=quiet), detector)
    if limit is not None and limit.statistic_db is not None:
        limit.statistic_db[homes] = statistic[homes] + (limit.statistic_db[homes] - stand_ins).nan_to_num(0, 0, 0)
    return limit


def _by_rule(inspection: Inspection, survey: Survey, detector: Detector) -> Threshold | None:
    """The detector's own rule. A filter's statistic is first levelled, so that the rule holds at every range."""
    statistic, neighbours = survey.statistic_db, inspection.neighbours
    spacing, (_, pulses, elements) = neighbours.spacing, inspection.cube.shape
    source = f"for Pfa {detector.pfa:g}, from each Doppler bin's level along range, without simulation"
    if detector.linear:
        uneven = not survey.unit_mean and (survey.changes or inspection.noise_levels is not None)
        rise, usual = broad_rise(statistic, pulses * min(len(survey.looks), elements), spacing, uneven)
        statistic = statistic - (rise + (usual if survey.unit_mean else 0))[:, None, None]
    levels = detector.thresholds_from(statistic[::spacing])
    if levels is None or not detector.linear:
        return None if levels is None else Threshold(levels, source)
    lowest = _lowest(levels, survey, detector.pfa)
    levels = torch.maximum(levels, lowest)
    pools = neighbours.between_steps(len(statistic))
    for pool in pools if len(pools) > 1 else ():
        part = statistic[pool.start : pool.stop]
        if len(part) >= FEWEST_IN_POOL * spacing and (own := detector.thresholds_from(part[::spacing])) is not None:
            part -= torch.maximum(own, lowest) - levels
    changing = changing_bins(statistic[::spacing], pulses, survey.unit_mean)
    if changing.any():
        nearby = nearby_thresholds(statistic[:, changing], neighbours, detector.thresholds_from)
        statistic[:, changing] -= torch.maximum(nearby, lowest[changing]) - levels[changing]
        source += f"; {changing.float().mean().item():.1%} of the bins change along range, and go by the cells nearby"
    lower_hot_spots(statistic, pulses, survey.unit_mean, spacing)
    return Threshold(levels + _for_spikes(levels, survey, detector), source, statistic_db=statistic)


def _lowest(levels: Tensor, survey: Survey, pfa: float) -> Tensor:
    """(D, S), the thresholds below which noise would pass."""
    lowest = torch.full_like(levels, -math.inf)
    if survey.noise_db is not None:
        lowest = survey.noise_db + (10 * math.log10(-math.log(pfa)) - NOISE_DOUBT_DB)
    if survey.unit_mean:  # A bin lies lower in the notch, which need not be where it is in most cells.
        lowest = lowest.clamp_min(levels.median() if survey.changes else levels.min())
    return lowest


def _for_spikes(levels: Tensor, survey: Survey, detector: Detector) -> Tensor | float:
    """What to add to `levels` (D, S), in dB, as the clutter that a filter leaves varies more than noise does."""
    decades = math.log10(TAIL_PFA / detector.pfa)
    if survey.unit_mean:
        return SPIKY_DB_PER_DECADE * max(0, decades) if survey.followed else 0
    if survey.noise_db is None or detector.clairvoyant:
        return 0
    decades = math.log10(UNEVEN_PFA / detector.pfa) if survey.changes else decades
    noise_share = -math.log(detector.pfa) * 10 ** ((survey.noise_db - levels) / 10)
    return RESIDUE_DB_PER_DECADE * max(0, decades) * (1 - 2 * noise_share).clamp_min(0)


def _expected_peaks(inspection: Inspection, survey: Survey, pfa: float, array: Array) -> float:
    """Bins closer than a resolution cell pass the threshold together, and make one row.

    Along an axis of n samples, a continuous search has about n √(−ln Pfa) chances (Rice). A grid has no more
    chances than points.
    """

    def chances(points: int, continuous: float) -> float:
        return (points**-2 + (1 + continuous * math.sqrt(-math.log(pfa))) ** -2) ** -0.5 if points > 1 else 1.0

    cells, pulses, elements = inspection.cube.shape
    each_look = pfa * cells / math.sqrt(inspection.samples_per_cell) * chances(len(survey.doppler), pulses)
    if not array.uniform:
        return each_look * separate_chances(survey.gain_phase * array.response(survey.looks), pfa)
    looks = survey.looks.sort().values
    beams = (wrap(looks - looks.roll(1) - 0.5) + 0.5).mul(elements).clamp_max(1).sum().item()
    return each_look * chances(len(looks), beams)

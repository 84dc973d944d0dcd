"""The fourth stage of `detect`: the threshold, and the false alarms that it lets through."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstap.detection.detector import Detector
from torchstap.detection.recording.inspection import Inspection
from torchstap.detection.stages.null_cells import null_statistics
from torchstap.detection.stages.scoring import Survey
from torchstap.detection.thresholds import simulated_thresholds
from torchstap.model import InputError, wrap
from torchstap.simulation import Scene, seeded_generator
from torchstap.solvers import Solver

# The smallest Pfa that the fitted tail of target-free cells reaches.
SMALLEST_FITTED = 1e-8


@dataclass(frozen=True)
class Threshold:
    """What a statistic has to exceed.

    Attributes:
        level_db: (D, S).
        source: How it was set, in words.
        false_alarms: The rows of detections that chance alone would give, or None for a threshold given in dB.
    """

    level_db: Tensor
    source: str
    false_alarms: float | None = None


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
    expected = _expected_peaks(inspection, survey, detector.pfa)
    levels = detector.thresholds_from(survey.statistic_db[:: inspection.neighbours.spacing])
    if levels is not None:
        source = f"for Pfa {detector.pfa:g}, from each Doppler bin's level along range, without simulation"
        return Threshold(levels, source, expected)
    if detector.pfa < SMALLEST_FITTED:
        raise InputError(
            f"Pfa {detector.pfa:g} is too far into the tail to set from target-free cells, whose fit reaches "
            f"{SMALLEST_FITTED:g}; give threshold_db, or use detector=auto"
        )
    generator = generator or seeded_generator(0, device=inspection.cube.device)
    null = null_statistics(inspection, survey, solver, detector, scene, generator, progress)
    levels, raised = simulated_thresholds(null, detector.pfa)
    if levels.min() == math.inf:
        share = null.isposinf().float().mean().item()
        raise InputError(f"Pfa {detector.pfa:g} is out of reach: {share:.1%} of the medians are zero; raise floor")
    origin, caveat = (
        ("mixtures of the cube's own cells", "below a Pfa of 1e-3 it is only a guide")
        if scene is None
        else ("simulated target-free cells", "on measured clutter a simulated threshold is only a guide")
    )
    source = f"{levels.min():.1f} dB for Pfa {detector.pfa:g}, from {len(null):,} {origin}"
    if raised.any():
        edge = survey.doppler[raised.any(1)]
        source += f", raised at the ridge in {len(edge)} Doppler bins from {edge[0]:.2f} to {edge[-1]:.2f}"
    return Threshold(levels, f"{source}; {caveat}", expected)


def _expected_peaks(inspection: Inspection, survey: Survey, pfa: float) -> float:
    """Bins closer than a resolution cell pass the threshold together, and make one row.

    Along an axis of n samples, a continuous search has about n √(−ln Pfa) chances (Rice). A grid has no more
    chances than points.
    """

    def chances(points: int, continuous: float) -> float:
        return (points**-2 + (1 + continuous * math.sqrt(-math.log(pfa))) ** -2) ** -0.5 if points > 1 else 1.0

    cells, pulses, elements = inspection.cube.shape
    looks = survey.looks.sort().values
    beams = (wrap(looks - looks.roll(1) - 0.5) + 0.5).mul(elements).clamp_max(1).sum().item()
    along_range = cells / math.sqrt(inspection.samples_per_cell)
    return pfa * along_range * chances(len(survey.doppler), pulses) * chances(len(looks), beams)

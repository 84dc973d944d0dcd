"""The threshold of a detector without a known law, from its statistic in target-free cells."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchstap.detection.cfar import simulated_thresholds
from torchstap.detection.cfar.null_cells import null_statistics
from torchstap.detection.conditioning.inspection import Inspection
from torchstap.detection.detector import Detector
from torchstap.detection.scoring import Survey
from torchstap.detection.windows import FEWEST_IN_POOL, Neighbours
from torchstap.model import InputError
from torchstap.simulation import Scene, seeded_generator
from torchstap.solvers import Solver

# The smallest Pfa that target-free cells hold, and the smallest that their fitted tail reaches.
SMALLEST_HELD, SMALLEST_FITTED = 1e-3, 1e-8


def from_null_cells(
    inspection: Inspection,
    survey: Survey,
    solver: Solver,
    detector: Detector,
    scene: Scene | None,
    generator: torch.Generator | None,
    progress: bool,
) -> tuple[Tensor, str, Tensor | None]:
    """The `level_db`, the `source` and the `statistic_db` of a `Threshold`."""
    if detector.pfa < SMALLEST_FITTED:
        raise InputError(
            f"Pfa {detector.pfa:g} is too far into the tail to set from target-free cells, whose fit reaches "
            f"{SMALLEST_FITTED:g}; give threshold_db, or use detector=auto"
        )
    land = _land(inspection, detector)
    generator = generator or seeded_generator(0, device=inspection.cube.device)
    (levels, source), *others = (
        _from_null(null_statistics(side, survey, solver, detector, scene, generator, progress), survey, detector, scene)
        for side in ([inspection] if land is None else [_part(inspection, land), _part(inspection, ~land)])
    )
    if land is None:
        return levels, source, None
    statistic = survey.statistic_db + ~land[:, None, None] * (levels - others[0][0]).nan_to_num(0, 0, 0)
    return levels, f"{source}; each side of a coast has its own", statistic


def _land(inspection: Inspection, detector: Detector) -> Tensor | None:
    """(K,), true on the stronger side of a coast, if there is one and each side can be scanned by itself."""
    level_db = inspection.neighbours.level_db
    if level_db is None or len(inspection.neighbours.between_steps(len(level_db))) < 2:
        return None
    land = level_db > (level_db.min() + level_db.max()) / 2
    fewest = max(FEWEST_IN_POOL, detector.training_cells + detector.guard_cells + 1)
    return land if fewest <= land.sum() <= len(land) - fewest else None


def _part(inspection: Inspection, cells: Tensor) -> Inspection:
    """What `null_statistics` needs of the `cells` (K,) alone."""
    avoid, places = inspection.neighbours.avoid, inspection.neighbours.places_of(inspection.cube)
    neighbours = Neighbours(avoid=None if avoid is None else avoid[cells], places=places[cells])
    return replace(inspection, cube=inspection.cube[cells], neighbours=neighbours)


def _from_null(null: Tensor, survey: Survey, detector: Detector, scene: Scene | None) -> tuple[Tensor, str]:
    levels, raised = simulated_thresholds(null, detector.pfa)
    if levels.min() == math.inf:
        share = null.isposinf().float().mean().item()
        raise InputError(f"Pfa {detector.pfa:g} is out of reach: {share:.1%} of the medians are zero; raise floor")
    origin = "mixtures of the cube's own cells" if scene is None else "simulated target-free cells"
    source = f"{levels.min():.1f} dB for Pfa {detector.pfa:g}, from {len(null):,} {origin}"
    if raised.any():
        edge = survey.doppler[raised.any(1)]
        source += f", raised at the ridge in {len(edge)} Doppler bins from {edge[0]:.2f} to {edge[-1]:.2f}"
    if scene is not None:
        source += "; on measured clutter a simulated threshold is only a guide"
    elif detector.pfa < SMALLEST_HELD:
        source += "; below a Pfa of 1e-3 it is only a guide"
    return levels, source

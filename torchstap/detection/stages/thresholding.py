"""The fourth stage of `detect`: the threshold, and the false alarms that it lets through."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstap.detection.detector import Detector
from torchstap.detection.recording.inspection import Inspection
from torchstap.detection.stages.scoring import Survey
from torchstap.detection.thresholds import FALSE_ALARMS, simulated_thresholds
from torchstap.model import InputError, Radar, squared_magnitude, wrap
from torchstap.model.progress import progress_bar
from torchstap.simulation import Scene, seeded_generator
from torchstap.solvers import Solver

# Target-free cells are made for no smaller a Pfa than the first. The fit of their tail reaches the second.
SMALLEST_COUNTED, SMALLEST_FITTED = 1e-3, 1e-8
# A large snapshot has many bins, so fewer cells do: about this many samples in all, but no fewer cells than this.
NULL_SAMPLES, FEWEST_NULL_CELLS = 400_000, 128
# Mixtures are made from at most this many cells, and scanned in cubes of about as many.
MIXED_CELLS = 512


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
    cubes = (
        _mixtures(inspection, detector, generator)
        if scene is None
        else _simulations(inspection, solver, scene, generator)
    )
    null = _null_statistics(cubes, _null_cells(inspection, survey, detector.pfa), solver, detector, progress)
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


def _null_cells(inspection: Inspection, survey: Survey, pfa: float) -> int:
    """Enough for one false alarm in each bin, and `FALSE_ALARMS` in all."""
    bins, counted = survey.statistic_db[0].numel(), max(pfa, SMALLEST_COUNTED)
    each = min(1 / counted, max(FEWEST_NULL_CELLS, NULL_SAMPLES / inspection.cube[0].numel()))
    return math.ceil(max(each, FALSE_ALARMS / bins / counted))


def _mixtures(
    inspection: Inspection, detector: Detector, generator: torch.Generator
) -> Iterator[tuple[Tensor, Tensor]]:
    """Cubes and their known calibration. Gaussian mixtures of target-free cells are new cells like them."""
    avoid = inspection.neighbours.avoid
    cells = inspection.cube if avoid is None else inspection.cube[~avoid]
    count = max(min(len(inspection.cube), MIXED_CELLS), detector.training_cells + detector.guard_cells + 1)
    while True:
        chosen = torch.randperm(len(cells), generator=generator, device=generator.device)[:MIXED_CELLS].sort().values
        rows = cells[chosen.to(cells.device)].flatten(1)
        weights = torch.randn(count, len(rows), generator=generator, dtype=cells.dtype, device=generator.device)
        weights, (strong, levels) = weights.to(cells.device), _clutter_of(rows, inspection.noise_floor)
        levels, clutter = (
            levels[torch.arange(count, device=cells.device) % len(rows), None],
            weights @ strong @ strong.mH,
        )
        # The strong combinations carry their share of the noise, which the others make up for.
        rest = 1 - (levels - 1) * strong.shape[1] / max(1, len(rows) - strong.shape[1])
        weights = levels.sqrt() * clutter + rest.clamp_min(0).sqrt() * (weights - clutter)
        yield (weights @ rows / math.sqrt(len(rows))).unflatten(1, cells.shape[1:]), inspection.gain_phase


def _clutter_of(rows: Tensor, noise_power: float) -> tuple[Tensor, Tensor]:
    """The combinations (K, rank) of the cells (K, NM) that hold clutter, and each cell's level (K,) over the mean.

    A mixture that scales those alone is as spiky as the cube.
    """
    scaled = rows.to(torch.complex128) / math.sqrt(noise_power)
    values, vectors = torch.linalg.eigh(scaled @ scaled.mH)
    strong = values > 2 * sum(map(math.sqrt, rows.shape)) ** 2
    if not strong.any():
        return vectors[:, strong].to(rows), torch.ones_like(rows[:, 0].real)
    values, vectors = values[strong], vectors[:, strong]
    nepers = (squared_magnitude(vectors) @ values * (len(rows) / values.sum())).clamp_min(1e-12).log()
    # A level varies this much by chance, which the mixtures do by themselves.
    chance = (torch.linalg.vector_norm(values) / values.sum()).item()
    return vectors.to(rows), torch.nn.functional.softshrink(nepers, min(chance, 0.5)).exp().to(rows.real)


def _simulations(
    inspection: Inspection, solver: Solver, scene: Scene, generator: torch.Generator
) -> Iterator[tuple[Tensor, Tensor | None]]:
    cube = inspection.cube
    radar: Radar = replace(scene.radar, pulses=cube.shape[1], elements=cube.shape[2])
    scene = replace(
        scene, radar=radar, targets=(), traffic=replace(scene.traffic, rate=0), noise_power=solver.noise_power
    )
    while True:
        drawn = scene.simulate(len(cube), generator=generator, dtype=cube.dtype)
        yield drawn.cube.to(cube.device), drawn.gain_phase.to(cube.device) if solver.clairvoyant else None


def _null_statistics(
    cubes: Iterator[tuple[Tensor, Tensor | None]], wanted: int, solver: Solver, detector: Detector, progress: bool
) -> Tensor:
    """(cells, D, S), of at least `wanted` cells."""
    parts = []
    with progress_bar(progress, total=wanted, desc="threshold") as bar:
        while wanted > 0:
            for scores in detector.scan(solver, *next(cubes)):
                parts.append(scores.statistic_db[:, 0])
                bar.update(min(wanted, len(parts[-1])))
                if (wanted := wanted - len(parts[-1])) <= 0:
                    break
    return torch.cat(parts)

"""The threshold of a detector without a known law, from target-free cells like the cube's own."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchstap.detection.cfar import FALSE_ALARMS, SMALLEST_COUNTED, simulated_thresholds
from torchstap.detection.detectors.base import Detector
from torchstap.detection.inspection import Inspection
from torchstap.detection.scoring import StatisticMap
from torchstap.interference.training_cells import FEWEST_IN_POOL, Neighbours
from torchstap.model import LearnedDictionary, Radar, squared_magnitude
from torchstap.simulation import Scene, seeded_generator
from torchstap.solvers import Solver
from torchstap.support.checks import InputError
from torchstap.support.progress import progress_bar

# The smallest Pfa that the fitted tail of target-free cells reaches.
SMALLEST_FITTED = 1e-8
# A large snapshot has many bins, so fewer cells do: about this many samples in all, but no fewer cells than this.
NULL_SAMPLES, FEWEST_NULL_CELLS = 400_000, 128
# Mixtures are made from at most this many cells, and scanned in cubes of about as many.
MIXED_CELLS = 512


def from_null_cells(
    inspection: Inspection,
    survey: StatisticMap,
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
    if solver.held is not None or isinstance(solver.dictionary, LearnedDictionary):
        scene = None  # Simulated cubes would have other flaws.
    land = _land(inspection, detector)
    generator = generator or seeded_generator(0)  # On the CPU, as a GPU would draw other numbers.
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


def _from_null(null: Tensor, survey: StatisticMap, detector: Detector, scene: Scene | None) -> tuple[Tensor, str]:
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
    elif detector.pfa < SMALLEST_COUNTED:
        source += "; below a Pfa of 1e-3 it is only a guide"
    return levels, source


def null_statistics(
    inspection: Inspection,
    survey: StatisticMap,
    solver: Solver,
    detector: Detector,
    scene: Scene | None,
    generator: torch.Generator,
    progress: bool,
) -> Tensor:
    """The statistic (cells, D, S) of cells simulated from `scene`, or without one mixed from the cube's."""
    cubes = (
        _mixtures(inspection, detector, generator)
        if scene is None
        else _simulations(inspection, solver, scene, generator)
    )
    parts, wanted = [], _null_cells(inspection, survey, detector.pfa)
    with progress_bar(progress, total=wanted, desc="threshold") as bar:
        while wanted > 0:
            for scores in detector.scan(solver, *inspection.sent(next(cubes))):
                parts.append(scores.statistic_db[:, 0])
                bar.update(min(wanted, len(parts[-1])))
                if (wanted := wanted - len(parts[-1])) <= 0:
                    break
    return inspection.fetched(torch.cat(parts))


def _null_cells(inspection: Inspection, survey: StatisticMap, pfa: float) -> int:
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
    rows = None
    while True:
        chosen = torch.randperm(len(cells), generator=generator, device=generator.device)[:MIXED_CELLS].sort().values
        if rows is None or len(cells) > MIXED_CELLS:
            rows = cells[chosen.to(cells.device)].flatten(1)
            strong, levels = _clutter_of(rows, inspection.noise_floor)
            levels = levels[torch.arange(count, device=cells.device) % len(rows), None]
        weights = torch.randn(count, len(rows), generator=generator, dtype=cells.dtype, device=generator.device)
        weights = weights.to(cells.device)
        clutter = weights @ strong @ strong.mH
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
    if not solver.dictionary.uniform:
        radar = replace(radar, array=solver.dictionary.array, spacing=None)
    scene = replace(
        scene.levelled(),
        radar=radar,
        targets=(),
        traffic=replace(scene.traffic, rate=0),
        noise_power=solver.noise_power or inspection.noise_power,
    )
    places = inspection.neighbours.places if scene.tied_to_range else None
    while True:
        drawn = scene.simulate(len(cube), generator=generator, dtype=cube.dtype, places=places)
        yield drawn.cube.to(cube.device), drawn.gain_phase.to(cube.device) if solver.clairvoyant else None

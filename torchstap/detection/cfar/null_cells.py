"""The threshold of a detector without a known law, from target-free cells like the cube's own."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchstap.detection.cfar.empirical import FALSE_ALARMS, SMALLEST_COUNTED, simulated_thresholds
from torchstap.detection.cfar.rule import CFAR, Filters, Levels, NullSource
from torchstap.detection.statistic import Statistic
from torchstap.interference.training_cells import FEWEST_IN_POOL
from torchstap.model import LearnedDictionary, Radar
from torchstap.simulation import Scene, seeded_generator
from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.checks import InputError
from torchstap.support.progress import progress_bar

# The smallest Pfa that the fitted tail of target-free cells reaches.
SMALLEST_FITTED = 1e-8
# A large snapshot has many bins, so fewer cells do: about this many samples in all, but no fewer cells than this.
NULL_SAMPLES, FEWEST_NULL_CELLS = 400_000, 128
# Mixtures are made from at most this many cells, and scanned in cubes of about as many.
MIXED_CELLS = 512


class NullCellCFAR(CFAR):
    """Scans target-free cells, and takes the level that so few of them pass."""

    smallest_pfa = SMALLEST_FITTED

    def levels(self, statistic: Statistic, filters: Filters, pfa: float, null: NullSource) -> Levels:
        if pfa < SMALLEST_FITTED:
            raise InputError(
                f"Pfa {pfa:g} is too far into the tail to set from target-free cells, whose fit reaches "
                f"{SMALLEST_FITTED:g}; give threshold_db, or use detector=auto"
            )
        scene, land = null.scene, _land(filters)
        if filters.solver.held is not None or isinstance(filters.solver.dictionary, LearnedDictionary):
            scene = None  # Simulated cubes would have other flaws.
        generator = null.generator or seeded_generator(0)  # On the CPU, as a GPU would draw other numbers.

        def levels_of(side: Tensor | slice) -> tuple[Tensor, str]:
            cubes = (
                _mixtures(filters, side, generator) if scene is None else _simulations(filters, side, scene, generator)
            )
            values = _scanned(filters, cubes, _null_cells(filters, statistic, pfa), null.progress)
            return _from_null(values, statistic, pfa, scene)

        if land is None:
            levels, source = levels_of(slice(None))
            return Levels(levels, statistic.statistic_db, source)
        (levels, source), (at_sea, _) = levels_of(land), levels_of(~land)
        values = statistic.statistic_db + ~land[:, None, None] * (levels - at_sea).nan_to_num(0, 0, 0)
        return Levels(levels, values, f"{source}; each side of a coast has its own")


def _land(filters: Filters) -> Tensor | None:
    """(K,), true on the stronger side of a coast, if there is one and each side can be scanned by itself."""
    level_db = filters.selection.level_db
    if level_db is None or len(filters.selection.between_steps(len(level_db))) < 2:
        return None
    land = level_db > (level_db.min() + level_db.max()) / 2
    fewest = max(FEWEST_IN_POOL, filters.window + 1)
    return land if fewest <= land.sum() <= len(land) - fewest else None


def _from_null(null: Tensor, statistic: Statistic, pfa: float, scene: Scene | None) -> tuple[Tensor, str]:
    levels, raised = simulated_thresholds(null, pfa)
    if levels.min() == math.inf:
        share = null.isposinf().float().mean().item()
        raise InputError(f"Pfa {pfa:g} is out of reach: {share:.1%} of the medians are zero; raise floor")
    origin = "mixtures of the cube's own cells" if scene is None else "simulated target-free cells"
    source = f"{levels.min():.1f} dB for Pfa {pfa:g}, from {len(null):,} {origin}"
    if raised.any():
        edge = statistic.doppler[raised.any(1)]
        source += f", raised at the ridge in {len(edge)} Doppler bins from {edge[0]:.2f} to {edge[-1]:.2f}"
    if scene is not None:
        source += "; on measured clutter a simulated threshold is only a guide"
    elif pfa < SMALLEST_COUNTED:
        source += "; below a Pfa of 1e-3 it is only a guide"
    return levels, source


def _scanned(filters: Filters, cubes: Iterator[tuple[Tensor, Tensor | None]], wanted: int, progress: bool) -> Tensor:
    """The statistic (cells, D, S) of at least so many cells of the `cubes`."""
    parts = []
    with progress_bar(progress, total=wanted, desc="threshold") as bar:
        while wanted > 0:
            for part in filters.rescan(*next(cubes)):
                parts.append(part)
                bar.update(min(wanted, len(part)))
                if (wanted := wanted - len(part)) <= 0:
                    break
    return torch.cat(parts).cpu()


def _null_cells(filters: Filters, statistic: Statistic, pfa: float) -> int:
    """Enough for one false alarm in each bin, and `FALSE_ALARMS` in all."""
    bins = statistic.statistic_db[0].numel()
    counted = max(pfa, SMALLEST_COUNTED)
    each = min(1 / counted, max(FEWEST_NULL_CELLS, NULL_SAMPLES / filters.cpi.samples[0].numel()))
    return math.ceil(max(each, FALSE_ALARMS / bins / counted))


def _mixtures(filters: Filters, side: Tensor | slice, generator: torch.Generator) -> Iterator[tuple[Tensor, Tensor]]:
    """Cubes and their known calibration. Gaussian mixtures of a `side`'s target-free cells are new cells like them."""
    cpi, avoid = filters.cpi, filters.selection.avoid
    cells = cpi.samples[side]
    count = max(min(len(cells), MIXED_CELLS), filters.window + 1)
    cells = cells if avoid is None else cells[~avoid[side]]
    rows = None
    while True:
        chosen = torch.randperm(len(cells), generator=generator, device=generator.device)[:MIXED_CELLS].sort().values
        if rows is None or len(cells) > MIXED_CELLS:
            rows = cells[chosen.to(cells.device)].flatten(1)
            strong, levels = _clutter_of(rows, cpi.noise_floor)
            levels = levels[torch.arange(count, device=cells.device) % len(rows), None]
        weights = torch.randn(count, len(rows), generator=generator, dtype=cells.dtype, device=generator.device)
        weights = weights.to(cells.device)
        clutter = weights @ strong @ strong.mH
        # The strong combinations carry their share of the noise, which the others make up for.
        rest = 1 - (levels - 1) * strong.shape[1] / max(1, len(rows) - strong.shape[1])
        weights = levels.sqrt() * clutter + rest.clamp_min(0).sqrt() * (weights - clutter)
        yield (weights @ rows / math.sqrt(len(rows))).unflatten(1, cells.shape[1:]), cpi.gain_phase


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
    filters: Filters, side: Tensor | slice, scene: Scene, generator: torch.Generator
) -> Iterator[tuple[Tensor, Tensor | None]]:
    cpi, solver = filters.cpi, filters.solver
    cube = cpi.samples[side]
    radar: Radar = replace(scene.radar, pulses=cube.shape[1], elements=cube.shape[2])
    if not solver.dictionary.uniform:
        radar = replace(radar, array=solver.dictionary.array, spacing=None)
    scene = replace(
        scene.levelled(),
        radar=radar,
        targets=(),
        traffic=replace(scene.traffic, rate=0),
        noise_power=solver.noise_power or cpi.noise_power,
    )
    places = cpi.places[side] if scene.tied_to_range else None
    while True:
        drawn = scene.simulate(len(cube), generator=generator, dtype=cube.dtype, places=places)
        yield drawn.cube.to(cube.device), drawn.gain_phase.to(cube.device) if solver.clairvoyant else None

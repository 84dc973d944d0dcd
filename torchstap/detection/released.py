"""Released names that `detect` no longer uses. The earlier import paths lead here; see `aliases`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.detection.cfar.normalisation import relative_levels
from torchstap.detection.conditioning.emitters import interfered_pulses
from torchstap.detection.covariance.autoregression import FLOOR
from torchstap.detection.covariance.background import Background
from torchstap.detection.covariance.choice import Choice, Trial, best_of
from torchstap.detection.covariance.fitting import Plan, fit_background, plain_fit
from torchstap.detection.covariance.following import Search, Stretch
from torchstap.detection.covariance.model import Layout, Model
from torchstap.detection.covariance.precision import Precision
from torchstap.detection.covariance.sparse import SparseCovariance, shipped_solver
from torchstap.detection.covariance.trend import UNSEEN
from torchstap.detection.detector import Detector
from torchstap.detection.extraction.rows import Detection, looks_of
from torchstap.detection.inspection import Finding, Inspection
from torchstap.detection.learning.selection import REFINE
from torchstap.detection.screening.censoring import search_cells
from torchstap.detection.snapshots import blanked
from torchstap.detection.statistic import Normalisation, depth_of
from torchstap.detection.windows import FEWEST_IN_POOL, Neighbours, training_indices
from torchstap.io import estimate_noise_power
from torchstap.model import Array, Dictionary, wrap
from torchstap.solvers import SBL, Solver

# A row lies at the ridge if the filter keeps less than this share of the SNR there.
AT_RIDGE = 0.5
# Such rows are too many above EXCESS_RATIO times what chance would give, plus SLOW_TARGETS that may be real.
EXCESS_RATIO, SLOW_TARGETS = 1.5, 4
# Residue seldom passes its threshold by more dB than this, and targets often do.
MARGINAL_DB = 4.0


def check_ridge_rows(
    inspection: Inspection, background: Background, peaks: list[Detection], expected: float | None
) -> list[Finding]:
    """Where the background changes along range, many rows at the ridge show that the thresholds have not held."""
    if expected is None or not (background.changes or inspection.noise_levels is not None):
        return []
    most = EXCESS_RATIO * expected + SLOW_TARGETS
    weak = [peak for peak in peaks if peak.statistic_db - peak.threshold_db < MARGINAL_DB]
    cells = sorted(_at_ridge(inspection, background, weak)) if len(weak) > most else []
    if len(cells) <= most:
        return []
    stretch = range(cells[0], cells[-1] + 1)
    message = (
        f"{len(cells)} weak rows in {inspection.name_cells(stretch)} lie at the clutter ridge, far more than chance "
        "would give; unless slow targets crowd there, they are clutter that the filter leaves"
    )
    return [Finding("range", inspection.original(stretch), message)]


def _at_ridge(inspection: Inspection, background: Background, peaks: list[Detection]) -> Iterator[int]:
    """The cell of each such row."""
    grid = background.covering
    numbers, doppler = grid.doppler.new_tensor([peak[:2] for peak in peaks]).T
    cells = inspection.kept.cumsum(0)[numbers.long()] - 1
    rows = wrap(grid.doppler - doppler[:, None]).abs().argmin(1)
    looks = grid.antenna.sky.apart(grid.spatial, looks_of(peaks).to(doppler.device)[:, None]).argmin(1)
    for filtered in background.filters(cells):
        here = torch.isin(cells, filtered.tested)
        depth = depth_of(filtered.whitened, grid)[filtered.find(cells[here])[0], rows[here], looks[here]]
        yield from cells[here][depth < AT_RIDGE].tolist()


def changing_bins(statistic_db: Tensor, pulses: int, unit_mean: bool) -> Tensor:
    """(D, S), true where a block of 16 independent cells of the statistic (K, D, S) is 3.3 dB off the bin's level."""
    if len(statistic_db) < 48:
        return torch.zeros_like(statistic_db[0], dtype=torch.bool)
    some = relative_levels(statistic_db, pulses, unit_mean).clamp_(-8, 10)
    # Those limits raise the mean of an exponential power by 0.35 dB.
    means = torch.stack([block.mean(0) for block in some.tensor_split(len(some) // 16)]) - 0.35
    reach = max(1, round(some.shape[1] / pulses))
    means = torch.stack([means.roll(shift, 1) for shift in range(-reach, reach + 1)]).mean(0)
    found = (means if unit_mean else means.abs()).amax(0) > 3.3441
    found = torch.stack([found.roll(shift, 0) for shift in range(-reach, reach + 1)]).any(0)
    return found.repeat_interleave(max(1, statistic_db.shape[1] // (2 * pulses)), 0)[: statistic_db.shape[1]]


def nearby_thresholds(statistic_db: Tensor, neighbours: Neighbours, rule: Callable[[Tensor], Tensor]) -> Tensor:
    """(K, B): for the statistic (K, B) of some bins, the `rule` for thresholds applied to 32 like cells nearby."""
    shared = min(8 * neighbours.spacing, len(statistic_db) - 32)
    nearby = training_indices(len(statistic_db), 32, 0, neighbours, shared).to(statistic_db.device)
    levels = torch.stack([rule(statistic_db[cells, :, None])[:, 0] for cells in nearby])
    return levels.repeat_interleave(shared, 0)[: len(statistic_db)]


def nearest_others(cells: Tensor, spacing: int = 1) -> Tensor:
    """For each true one of `cells` (K,), a cell nearby that is not. They take different ones where they can."""
    others = (~cells).nonzero().flatten()
    taken, found = torch.zeros_like(others), []
    for cell in cells.nonzero().flatten():
        nearest = ((others - cell).abs() + FEWEST_IN_POOL * spacing * taken).argmin()
        taken[nearest] += 1
        found.append(others[nearest])
    return torch.stack(found)


def suspect_cells(
    cells: Tensor, missing: tuple[int, ...] = (), spacing: int = 1, array: Array | None = None
) -> tuple[Tensor, ...]:
    return search_cells(cells, missing, spacing, array)[:2]


def find_interfered_pulse(cells: Tensor, missing: tuple[int, ...]) -> int | None:
    """One of the `interfered_pulses` of `cells` (K, N, M), if there is any."""
    return next(iter(interfered_pulses(cells, missing)[0]), None)


def noise_estimate(cells: Tensor, given: float | None) -> float:
    return estimate_noise_power(cells, given)


def plain_background(inspection: Inspection, detector: Detector) -> Background:
    return plain_fit(inspection, detector.guard_cells)


def fine_sbl(dictionary: Dictionary, refine: int = REFINE) -> SBL:
    """For an array that is calibrated, so that the grid is what limits a profile."""
    solver = SBL(
        dictionary.with_grid(refine * dictionary.doppler_bins, refine * dictionary.spatial_bins), calibrate=False
    )
    solver.validate = False
    return solver


class Nearest(SparseCovariance):
    """A widened `SparseCovariance`, called as a `Trend` is."""

    def __init__(
        self, solver: Solver, gain_phase: Tensor, missing: tuple[int, ...] = (), cells: int = 4, floor: float = FLOOR
    ) -> None:
        super().__init__(solver, gain_phase, missing, floor, UNSEEN)
        vars(self)["cells"] = cells

    def fit(self, cells: Tensor, places: Tensor, layout: Layout) -> Precision:
        return super().__call__(cells[layout.training.repeat_interleave(layout.tested.shape[1], 0)])

    __call__ = fit  # type: ignore[assignment]


@dataclass
class Learner:
    """Offers the sparse covariance for the `cells` (K, N, M) of a `Background`."""

    cells: Tensor
    neighbours: Neighbours
    gain_phase: Tensor
    missing: tuple[int, ...]
    array: Array | None

    @cached_property
    def solver(self) -> Solver:
        return shipped_solver(self.cells.shape[1], self.cells.shape[2], self.array, finds_flaws=True)

    def _models(self) -> list[Model]:
        return [SparseCovariance(self.solver, self.gain_phase, self.missing)]

    def from_few_cells(self, choice: Choice, trial: Trial) -> Choice:
        return best_of(choice, self._models(), trial)

    def at_quick_ends(self, background: Background, most_cells: int) -> tuple[Stretch, ...]:
        if not background.stretches:
            return ()
        search = Search(
            replace(background, stretches=()).steady_costs,
            self.gain_phase,
            most_cells,
            self.missing,
            None,
            self.array,
            self._models,
        )
        return search.over_range(background.stretches[0].follower, self.neighbours.between_steps(len(self.cells)))


class Followed(NamedTuple):
    precision: Precision
    floor: float
    levelling: Normalisation


def follow_window(
    training: Tensor,
    places: Tensor,
    gain_phase: Tensor,
    missing: tuple[int, ...],
    order: int | None,
    array: Array | None = None,
) -> Followed | None:
    """`Background.filter_at` for `training` cells (K, N, M), or None if nothing is gained by following."""
    rising, count = places[:-1].argsort(stable=True), len(training)
    plan, places = Plan(max(1, count - 1), 0, order, True, count), torch.cat([places[rising], places[-1:]])
    unturned, neighbours = torch.ones_like(training[0, :, 0]), Neighbours(places=places[:-1])
    background = fit_background(blanked(training[rising], missing), 1.0, gain_phase, unturned, neighbours, array, plan)
    return Followed(*background.filter_at(places)) if background.stretches else None

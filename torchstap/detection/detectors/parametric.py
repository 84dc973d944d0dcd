"""The parametric adaptive matched filter."""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchstap.detection.cfar import pooled_thresholds
from torchstap.detection.conditioning.inspection import Inspection, noise_estimate, range_sampling
from torchstap.detection.conditioning.pulse_phases import estimate_pulse_phases
from torchstap.detection.covariance.background import (
    Background,
    Choice,
    Model,
    Trial,
    assess,
    autoregressions,
    choose,
    filter_weights,
)
from torchstap.detection.covariance.follower import Follower
from torchstap.detection.covariance.following import WIDEST_SPAN, Search
from torchstap.detection.covariance.window import follow_window
from torchstap.detection.detector import Detector, Scores, Windows, calibration_of
from torchstap.detection.learning.rivals import Learner
from torchstap.detection.screening.censoring import target_cells
from torchstap.detection.snapshots import decibels, missing_pulses
from torchstap.detection.statistic import Grid, output_power, whiten
from torchstap.detection.windows import (
    ADJACENT,
    Neighbours,
    check_guard_cells,
    shared_cells,
    spread_out,
    training_indices,
)
from torchstap.model.checks import check_count, check_flag, check_number
from torchstap.simulation import Simulation
from torchstap.solvers import Solver

# With these the filter loses about 0.5 dB. More would reach further along range for little.
USUAL_TRAINING_CELLS = 30
# The samples in the cells that choose the model, and the most groups of cells that they come from.
HELD_OUT_SAMPLES, MOST_HELD_OUT_GROUPS = 50_000, 12
# From so many samples in a snapshot, twice as many cells share a filter, as the fits take most of the time. Where that
# costs SINR, held-out cells show it, and the filter follows range instead.
LARGE_SNAPSHOT = 2048
# A window's training cells are held out in so many turns, which leaves most of them to each fit.
FOLDS = 5
# In the notch the statistic's level lies up to this far below the usual. A bin that is lower still has been levelled
# too far in most cells, and its own threshold would let the noise of the others pass.
LOWEST_BIN_DB = -1.0


@dataclass
class ParametricAMF(Detector):
    """The adaptive matched filter for interference that is stationary from pulse to pulse.

    Its covariance is that of a multichannel autoregression over the pulses, so it forms no NM × NM matrix.

    Training cells that hold a target are passed over, neighbouring cells share a filter, and a cell with more
    clutter than its training cells is levelled (`output_power`). The steering vectors are those of the known
    calibration, on the array of the dictionary.

    Args:
        training_cells: None takes 30, or more for a wide array with few pulses, or as many as the cube has.
        order: Of the autoregression. None chooses it by the SINR of held-out cells.
        calibrate_pulses: Estimate and remove one phase for each pulse.
        tail: As for `AMF`. None estimates it from the cube.
        follow_range: Let the filter change along range, in the stretches where held-out cells gain by that.
        following_cells: The most that train such a filter. None is `training_cells` if that is given, and else 96.
        following_guard_cells: Its own `guard_cells`. It needs its nearest neighbours most, so it has none by default.
    """

    training_cells: Any = None
    order: int | None = None
    calibrate_pulses: bool = True
    tail: float | None = None
    _: KW_ONLY
    follow_range: bool = True
    following_cells: int | None = None
    following_guard_cells: int = 0

    uses_solver: ClassVar[bool] = False
    linear: ClassVar[bool] = True
    any_array: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order is not None:
            check_count("order", self.order, 0)
        check_flag("calibrate_pulses", self.calibrate_pulses)
        if self.tail is not None:
            check_number("tail", self.tail, 0, 1)
        check_flag("follow_range", self.follow_range)
        if self.following_cells is not None:
            check_count("following_cells", self.following_cells)
        check_guard_cells("following_guard_cells", self.following_guard_cells)

    @property
    def follows_ridge(self) -> bool:
        return self.follow_range

    def sized(self, pulses: int, elements: int, range_cells: int | None = None) -> Self:
        if self.training_cells is not None:
            return self
        # Eight runs of three pulses for each row of their covariance.
        wanted = max(USUAL_TRAINING_CELLS, math.ceil(8 * min(3, pulses) * elements / max(pulses - 2, 1)))
        room = wanted if range_cells is None else max(1, range_cells - self.guard_cells - 1)
        return replace(self, training_cells=min(wanted, room), following_cells=self.following_cells or WIDEST_SPAN)

    def calibration(self, cells: Tensor, known: Tensor) -> Tensor:
        """c (M,) from `cells` (K, N, M) of unit noise power and a `known` calibration."""
        return known

    def other_models(self, shape: tuple[int, ...], gain_phase: Tensor, missing: tuple[int, ...]) -> list[Model]:
        """What competes with the autoregressions for training cells of the `shape` (K, N, M)."""
        return []

    def learner(
        self, cells: Tensor, neighbours: Neighbours, gain_phase: Tensor, missing: tuple[int, ...]
    ) -> Learner | None:
        """What may learn a dictionary from a whole cube's `cells`, to compete with the autoregressions."""
        return None

    def fit(
        self, cube: Tensor, noise_floor: float, known: Tensor, pulse_phase: Tensor, neighbours: Neighbours = ADJACENT
    ) -> Background:
        """Calibrate and choose the model, once for `cube` (range, N, M). The arguments are those of `Inspection`."""
        count, pulses, elements = cube.shape
        sized, missing = self.sized(pulses, elements, count), missing_pulses(cube)
        wanted = sized.training_cells
        pulse_phase = pulse_phase if self.calibrate_pulses else torch.ones_like(pulse_phase)
        cells = _steadied(cube, noise_floor, known, pulse_phase)
        if (avoid := neighbours.avoid) is None:
            avoid = target_cells(cells, missing, neighbours.spacing, self.array)
        neighbours = neighbours._replace(avoid=avoid)
        shared = shared_cells(neighbours.usable(count), wanted, self.guard_cells)
        if self.follow_range and pulses * elements >= LARGE_SNAPSHOT and neighbours.level_db is None:
            shared = min(2 * shared, max(1, neighbours.usable(count) - wanted - self.guard_cells))
        training = training_indices(count, wanted, self.guard_cells, neighbours, shared)
        tested = torch.arange(len(training) * shared, device=cube.device).clamp_max(count - 1).view(-1, shared)
        training, gain_phase = training.to(cube.device), self.calibration(cells[~avoid], known)

        some = spread_out(len(tested), min(MOST_HELD_OUT_GROUPS, -(-HELD_OUT_SAMPLES // (shared * pulses * elements))))
        counted = ~avoid[tested[some]]
        trial = Trial(cells[training[some]], cells[tested[some]], counted | ~counted.any(), gain_phase, self.array)
        others = self.other_models((wanted, pulses, elements), gain_phase, missing)
        choice = choose(autoregressions(pulses, elements, missing, self.order), others, trial)
        learner = self.learner(cells, neighbours, gain_phase, missing)
        choice = choice if learner is None else learner.from_few_cells(choice, trial)
        background = Background(
            cells,
            noise_floor,
            gain_phase,
            pulse_phase,
            choice,
            tested,
            training,
            own=True,
            uneven=neighbours.level_db is not None,
            array=self.array,
        )
        if not self.follow_range:
            return background
        points = avoid if neighbours.points is None else neighbours.points
        follower = Follower(cells, neighbours.places_of(cells), points, neighbours.spacing, self.following_guard_cells)
        most = sized.following_cells or wanted
        search = Search(background.steady_costs, gain_phase, most, missing, self.order, self.array)
        background = replace(background, stretches=search.over_range(follower, neighbours.between_steps(count)))
        return background if learner is None else replace(background, stretches=learner.at_quick_ends(background, most))

    def own_background(self, inspection: Inspection) -> Background:
        known = (inspection.gain_phase, inspection.pulse_phase, inspection.neighbours)
        bound = self if inspection.array is None else self.on(inspection.array)
        return bound.fit(inspection.cube, inspection.noise_floor, *known)

    def _phase_and_floor(self, cells: Tensor, known: Tensor, noise_power: float) -> tuple[Tensor, float]:
        """What `detect` takes from its inspection."""
        phase = torch.ones_like(cells[0, :, 0])
        if self.calibrate_pulses:
            phase = estimate_pulse_phases(cells[..., known != 0], missing_pulses(cells)).to(cells)
        return phase, max(noise_power, noise_estimate(cells * phase.conj()[:, None], noise_power))

    def scan(
        self,
        solver: Solver,
        cube: Tensor,
        gain_phase: Tensor | None,
        truth: Simulation | None = None,
        neighbours: Neighbours = ADJACENT,
        background: Background | None = None,
    ) -> Iterator[Scores]:
        if background is None:
            known = torch.ones_like(cube[0, 0]) if gain_phase is None else gain_phase.to(cube)
            if neighbours is ADJACENT:
                neighbours = Neighbours(range_sampling(cube, missing_pulses(cube))[1])
            phase, noise_floor = self._phase_and_floor(cube[:: neighbours.spacing], known, solver.noise_power)
            background = self.on(solver.dictionary.array).fit(cube, noise_floor, known, phase, neighbours)
        return self.scan_background(background, solver.dictionary.doppler)

    def scan_background(self, background: Background, doppler: Tensor) -> Iterator[Scores]:
        """`scan` after `fit`, on a dictionary's Doppler grid."""
        cells, gain_phase = background.cells, background.gain_phase
        looks = self.on(background.covering.antenna).looks_for(cells.shape[2]).to(cells.device)
        power = background.output(Grid(doppler.to(cells.device), looks, gain_phase, True, background.array))
        yield Scores(power.log10_().mul_(10)[:, None], gain_phase.expand(len(power), -1))

    def score(self, solver: Solver, windows: Windows, doppler: Tensor, spatial: Tensor) -> Scores:
        """Each window by itself, from its training cells alone. They take turns at being held out.

        With the windows' `places`, the filter may follow the background along range.
        """
        places: Any = [None] * len(windows.cells)
        if windows.places is not None and self.follow_range:
            places = torch.cat([windows.places.training, windows.places.tested[:, None]], 1)
        parts = zip(windows.cells, windows.training, calibration_of(windows), places, strict=True)
        array = solver.dictionary.array
        scored = [
            self.on(array)._score_window(*part, solver.noise_power, doppler, array.as_looks(spatial)) for part in parts
        ]
        return Scores(*(torch.stack(field) for field in zip(*scored, strict=True)))

    def _score_window(
        self,
        tested: Tensor,
        training: Tensor,
        known: Tensor,
        places: Tensor | None,
        noise_power: float,
        doppler: Tensor,
        spatial: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        missing = missing_pulses(training)
        phase, noise_floor = self._phase_and_floor(training, known, noise_power)
        cells, training = (_steadied(part, noise_floor, known, phase) for part in (tested, training))
        steady = training[~target_cells(training, missing, array=self.array)]
        gain_phase = self.calibration(steady, known)
        model, levelling, _ = self._cross_validated(steady, gain_phase, missing)
        options = (missing, self.order, self.array)
        followed = None if places is None else follow_window(training, places, gain_phase, *options)
        if followed is None:
            whitened = whiten(model(steady[None]), cells[None], model.floor)
        else:
            whitened, levelling = whiten(followed.precision, cells[None], followed.floor), followed.levelling
        power = output_power(whitened, Grid(doppler, spatial, gain_phase, array=self.array), levelling, cells.dtype)[0]
        weights = filter_weights(whitened.precision, gain_phase, doppler, spatial, self.array) * phase[:, None]
        return decibels(power), gain_phase, (weights / math.sqrt(noise_floor)).to(cells)

    def _cross_validated(self, cells: Tensor, gain_phase: Tensor, missing: tuple[int, ...]) -> Choice:
        count, pulses, elements = cells.shape
        orders = autoregressions(pulses, elements, missing, self.order)
        others, folds = self.other_models(cells.shape, gain_phase, missing), min(FOLDS, count)
        size, index = count // folds, torch.arange(count, device=cells.device)
        turns = cells[torch.stack([index.roll(-fold * size) for fold in range(folds)])]
        counted = torch.ones_like(turns[:, :size, 0, 0], dtype=torch.bool)
        if count == 1:  # Nothing can be held out, so take the model that needs least.
            return assess((others or orders[:2])[-1], Trial(turns, turns, counted, gain_phase, self.array))
        return choose(orders, others, Trial(turns[:, size:], turns[:, :size], counted, gain_phase, self.array))

    def thresholds_from(self, statistic_db: Tensor) -> Tensor | None:
        return pooled_thresholds(statistic_db, self.pfa, self.tail, LOWEST_BIN_DB)


def _steadied(cells: Tensor, noise_floor: float, known: Tensor, pulse_phase: Tensor) -> Tensor:
    """As `Background.cells` are."""
    return cells * (pulse_phase.conj()[:, None] * (known != 0) / math.sqrt(noise_floor))

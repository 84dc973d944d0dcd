"""The parametric adaptive matched filter."""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchstap.detection.cfar import pooled_thresholds
from torchstap.detection.detectors.base import Detector, Scores, Windows, calibration_of
from torchstap.detection.inspection import Inspection
from torchstap.detection.screening.censoring import search_cells
from torchstap.interference.amf import Grid, filter_weights, output_power, whiten
from torchstap.interference.background import Background
from torchstap.interference.fitting import Plan, fit_background, usual_training_cells
from torchstap.interference.following import WIDEST_SPAN
from torchstap.interference.model import Model
from torchstap.interference.snapshots import missing_pulses, noise_power_in, steadied
from torchstap.interference.training_cells import ADJACENT, Neighbours, check_guard_cells
from torchstap.preprocessing.noise import estimate_noise_power
from torchstap.preprocessing.pulse_phases import estimate_pulse_phases
from torchstap.preprocessing.repair import range_sampling
from torchstap.simulation import Simulation
from torchstap.solvers import Solver
from torchstap.support.arithmetic import decibels
from torchstap.support.checks import check_count, check_flag, check_number

# In the notch the statistic's level lies up to this far below the usual. A bin that is lower still has been normalised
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
    pfa: Any = None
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
        wanted = usual_training_cells(pulses, elements, range_cells, self.guard_cells)
        return replace(self, training_cells=wanted, following_cells=self.following_cells or WIDEST_SPAN)

    def calibration(self, cells: Tensor, known: Tensor) -> Tensor:
        """c (M,) from `cells` (K, N, M) of unit noise power and a `known` calibration."""
        return known

    def other_models(self, shape: tuple[int, ...], gain_phase: Tensor, missing: tuple[int, ...]) -> list[Model]:
        """What competes with the autoregressions for training cells of the `shape` (K, N, M)."""
        return []

    def fit(
        self, cube: Tensor, noise_floor: float, known: Tensor, pulse_phase: Tensor, neighbours: Neighbours = ADJACENT
    ) -> Background:
        """Calibrate and choose the model, once for `cube` (range, N, M). The arguments are those of `Inspection`."""
        sized = self.sized(cube.shape[1], cube.shape[2], len(cube))
        following = (self.follow_range, sized.following_cells or sized.training_cells, self.following_guard_cells)
        hooks = (self.calibration, self.other_models)
        plan = Plan(sized.training_cells, self.guard_cells, self.order, *following, *hooks)
        pulse_phase = pulse_phase if self.calibrate_pulses else torch.ones_like(pulse_phase)
        return replace(fit_background(cube, noise_floor, known, pulse_phase, neighbours, self.array, plan), own=True)

    def own_background(self, inspection: Inspection) -> Background:
        known = (inspection.gain_phase, inspection.pulse_phase, inspection.neighbours)
        bound = self if inspection.array is None else self.on(inspection.array)
        return bound.fit(inspection.cube, inspection.noise_floor, *known)

    def _phase_and_floor(self, cells: Tensor, known: Tensor, noise_power: float) -> tuple[Tensor, float]:
        """What `detect` takes from its inspection."""
        phase = torch.ones_like(cells[0, :, 0])
        if self.calibrate_pulses:
            phase = estimate_pulse_phases(cells[..., known != 0], missing_pulses(cells)).to(cells)
        return phase, max(noise_power, estimate_noise_power(cells * phase.conj()[:, None], noise_power))

    def scan(
        self,
        solver: Solver,
        cube: Tensor,
        gain_phase: Tensor | None,
        truth: Simulation | None = None,
        neighbours: Neighbours = ADJACENT,
    ) -> Iterator[Scores]:
        known = torch.ones_like(cube[0, 0]) if gain_phase is None else gain_phase.to(cube)
        if neighbours is ADJACENT:
            neighbours = Neighbours(range_sampling(cube, missing_pulses(cube))[1])
        independent = cube[:: neighbours.spacing]
        phase, noise_floor = self._phase_and_floor(independent, known, noise_power_in(independent, solver))
        background = self.on(solver.dictionary.array).fit(cube, noise_floor, known, phase, neighbours)
        return self.scan_background(background, solver.dictionary.doppler)

    def scan_background(self, background: Background, doppler: Tensor) -> Iterator[Scores]:
        cells, gain_phase = background.cells, background.gain_phase
        looks = self.on(background.covering.antenna).looks_for(cells.shape[2]).to(cells.device)
        grid = Grid(doppler.to(cells.device), looks, gain_phase, True, background.array)
        power, response = background.output_and_response(grid)
        yield Scores(power.log10_().mul_(10)[:, None], gain_phase.expand(len(power), -1), response=response)

    def score(self, solver: Solver, windows: Windows, doppler: Tensor, spatial: Tensor) -> Scores:
        """Each window by itself, by a `fit` to its training cells alone. They take turns at being held out.

        With the windows' `places`, the filter may follow the background along range.
        """
        places: Any = [None] * len(windows.cells)
        if windows.places is not None and self.follow_range:
            places = torch.cat([windows.places.training, windows.places.tested[:, None]], 1)
        parts = zip(windows.cells, windows.training, calibration_of(windows), places, strict=True)
        array, noise_power = solver.dictionary.array, noise_power_in(windows.training, solver)
        scored = [self.on(array)._score_window(*part, noise_power, doppler, array.as_looks(spatial)) for part in parts]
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
        phase, noise_floor = self._phase_and_floor(training, known, noise_power)
        steady = steadied(training, noise_floor, known, phase)
        follow, index = places is not None, torch.arange(len(training) + 1, device=training.device)
        places = index if places is None else places
        usable = places[:-1].argsort(stable=True)
        usable = usable[~search_cells(steady[usable], missing_pulses(training), 1, self.array)[1]]
        count, places = len(usable), places[torch.cat([usable, index[-1:]])]
        settings: dict[str, Any] = {"training_cells": len(training), "following_cells": count}
        inner = replace(self, guard_cells=0, following_guard_cells=0, follow_range=follow, **settings)
        background = inner.fit(
            training[usable], noise_floor, known, phase, Neighbours(1, places[:-1] < 0, None, places[:-1])
        )
        (precision, floor, levelling), gain_phase = background.filter_at(places), background.gain_phase
        whitened = whiten(precision, steadied(tested, noise_floor, known, phase)[None], floor)
        power = output_power(whitened, Grid(doppler, spatial, gain_phase, array=self.array), levelling, tested.dtype)[0]
        weights = filter_weights(precision, gain_phase, doppler, spatial, self.array) * phase[:, None]
        return decibels(power), gain_phase, (weights / math.sqrt(noise_floor)).to(tested)

    def thresholds_from(self, statistic_db: Tensor) -> Tensor | None:
        return pooled_thresholds(statistic_db, self.pfa, self.tail, LOWEST_BIN_DB)

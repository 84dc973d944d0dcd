"""The parametric adaptive matched filter."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self, cast

import torch
from torch import Tensor

from torchstap.detection.cfar.filters import FilterCFAR
from torchstap.detection.cfar.rule import CFAR
from torchstap.detection.detectors.bank import FilterBank
from torchstap.detection.detectors.base import Detector
from torchstap.detection.screening.censoring import search_cells
from torchstap.detection.statistic import Statistic
from torchstap.detection.windows import Scores, Windows, calibration_of
from torchstap.interference.amf import Grid, filter_weights, output_power, whiten
from torchstap.interference.background import Background
from torchstap.interference.fitting import Plan, usual_training_cells
from torchstap.interference.following import WIDEST_SPAN
from torchstap.interference.model import Model
from torchstap.interference.snapshots import missing_pulses, noise_power_in
from torchstap.interference.training_cells import TrainingCells, check_guard_cells
from torchstap.preprocessing.cpi import CPI
from torchstap.preprocessing.noise import estimate_noise_power
from torchstap.preprocessing.pulse_phases import estimate_pulse_phases
from torchstap.solvers import Solver
from torchstap.support.arithmetic import decibels
from torchstap.support.checks import check_count, check_flag, check_number

# In the notch the statistic's level lies up to this far below the usual. A bin that is lower still has been normalised
# too far in most cells, and its own threshold would let the noise of the others pass.
LOWEST_BIN_DB = -1.0


class BackgroundBank(FilterBank):
    """The filters of one model of the whole CPI's interference, which is fitted on the host."""

    detector: "ParametricAMF"

    @cached_property
    def background(self) -> Background:
        detector, cpi = self.detector, self.cpi
        plan = Plan(
            training_cells=detector.training_cells,
            guard_cells=detector.guard_cells,
            order=detector.order,
            follow_range=detector.follow_range,
            following_cells=detector.following_cells or detector.training_cells,
            following_guard_cells=detector.following_guard_cells,
            calibration=detector.calibration,
            other_models=partial(detector.other_models, device=self.device),
        )
        if not detector.calibrate_pulses:
            cpi = replace(cpi, pulse_phase=torch.ones_like(cpi.pulse_phase))
        return self._fit(plan, cpi)

    def apply(self, progress: bool = False) -> Statistic:
        background = self.background.to(self.device)
        grid = Grid(
            self.doppler.to(self.device), self.looks.to(self.device), background.gain_phase, True, self.cpi.array
        )
        power, response = background.output_and_response(grid)
        return Statistic(
            statistic_db=power.log10_().mul_(10).cpu(),
            doppler=self.doppler,
            looks=self.looks,
            gain_phase=self.background.gain_phase,
            response=response.cpu(),
            exact_response=True,
            normalised=True,
            even=True,
            changes=background.changes,
            followed=bool(background.stretches),
        )

    def score_beyond(self, cells: Tensor, places: Tensor, doppler: Tensor, looks: Tensor) -> tuple[Tensor, ...]:
        """The first fields of `Scores` for `cells` (T, N, M) outside the CPI. The `places` (K + 1,) end with theirs."""
        cpi, gain_phase = self.cpi, self.background.gain_phase
        precision, floor, levelling = self.background.filter_at(places)
        whitened = whiten(precision, replace(cpi, samples=cells).normalised()[None], floor)
        power = output_power(whitened, Grid(doppler, looks, gain_phase, array=cpi.array), levelling, cells.dtype)[0]
        weights = filter_weights(precision, gain_phase, doppler, looks, cpi.array) * cpi.pulse_phase[:, None]
        return decibels(power), gain_phase, (weights / math.sqrt(cpi.noise_floor)).to(cells)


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
    bank: ClassVar[type[FilterBank]] = BackgroundBank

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
    def ridge_remedy(self) -> str | None:
        return None if self.follow_range else "detector.follow_range=true"

    def own_cfar(self) -> CFAR:
        return FilterCFAR(self.pfa, self.tail, LOWEST_BIN_DB)

    def sized(self, pulses: int, elements: int, range_cells: int | None = None) -> Self:
        if self.training_cells is not None:
            return self
        wanted = usual_training_cells(pulses, elements, range_cells, self.guard_cells)
        return replace(self, training_cells=wanted, following_cells=self.following_cells or WIDEST_SPAN)

    def calibration(self, cells: Tensor, known: Tensor) -> Tensor:
        """c (M,) from `cells` (K, N, M) of unit noise power and a `known` calibration."""
        return known

    def other_models(
        self, shape: tuple[int, ...], gain_phase: Tensor, missing: tuple[int, ...], device: torch.device
    ) -> list[Model]:
        """What competes with the autoregressions for training cells of the `shape` (K, N, M)."""
        return []

    def score(self, solver: Solver, windows: Windows, doppler: Tensor, spatial: Tensor) -> Scores:
        """Each window's training cells are a short CPI to `fit`, in which they take turns at being held out.

        With the windows' `places`, the filter may follow the background along range.
        """
        array = solver.dictionary.array
        noise_power = noise_power_in(windows.training, solver)
        problems, count = windows.training.shape[:2]
        follow = self.follow_range and windows.places is not None
        places = torch.arange(count + 1, device=windows.cells.device).expand(problems, -1)
        if follow and windows.places is not None:
            places = torch.cat([windows.places.training, windows.places.tested[:, None]], 1)
        unguarded = replace(self, training_cells=count, guard_cells=0, following_guard_cells=0, follow_range=follow)
        scored = []
        for cells, training, known, own in zip(
            windows.cells, windows.training, calibration_of(windows), places, strict=True
        ):
            cpi, usable = self._screened(CPI.of(training, noise_power, known, array), own[:-1].argsort(stable=True))
            selection = TrainingCells(places=own[usable])
            filters = cast(BackgroundBank, replace(unguarded, following_cells=len(usable)).fit(cpi, selection, solver))
            scored.append(
                filters.score_beyond(cells, torch.cat([own[usable], own[-1:]]), doppler, array.as_looks(spatial))
            )
        return Scores(*(torch.stack(field) for field in zip(*scored, strict=True)))

    def _screened(self, cpi: CPI, order: Tensor) -> tuple[CPI, Tensor]:
        """A window's `cpi` with its pulse phases and noise floor, and its cells without targets in that `order`."""
        missing, phase = missing_pulses(cpi.samples), cpi.pulse_phase
        if self.calibrate_pulses:
            phase = estimate_pulse_phases(cpi.samples[..., cpi.channel_mask], missing).to(phase)
        floor = max(cpi.noise_power, estimate_noise_power(cpi.samples * phase.conj()[:, None], cpi.noise_power))
        cpi = replace(cpi, pulse_phase=phase, noise_floor=floor)
        usable = order[~search_cells(cpi.normalised()[order], missing, 1, cpi.array)[1]]
        return replace(cpi, samples=cpi.samples[usable], cell_mask=cpi.cell_mask[usable]), usable

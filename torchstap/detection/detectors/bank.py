"""A detector's filters for one CPI.

The stages around them decide at every step what to do next, and on a GPU each decision would wait for the device. So
a bank takes and gives tensors of the host, and it alone moves them to the device that scores the cells.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchstap.detection.statistic import SAMPLE_LOOKS, Statistic, sample_cells
from torchstap.detection.windows import Scores, Windows
from torchstap.interference.background import Background
from torchstap.interference.fitting import Plan, fit_background, usual_training_cells
from torchstap.interference.metrics import optimum_sinr, output_sinr
from torchstap.interference.snapshots import spread_out
from torchstap.interference.training_cells import TrainingCells, training_indices
from torchstap.preprocessing.cpi import CPI
from torchstap.simulation import Simulation
from torchstap.simulation.knots import power_at
from torchstap.solvers import Solver
from torchstap.support.arithmetic import decibels, squared_magnitude
from torchstap.support.chunks import chunk_size_on
from torchstap.support.progress import progress_bar

if TYPE_CHECKING:
    from torchstap.detection.detectors.base import Detector


class FilterBank:
    """What `Detector.fit` gives. A subclass implements `apply`.

    Args:
        detector: Sized for the CPI, and on its array.
        cpi: The data.
        selection: Which cells may train which.
        solver: At the CPI's noise power. Its dictionary has the Doppler grid.
        truth: The simulation that made the CPI, if there is one.
        device: Where to score the cells.
    """

    def __init__(
        self,
        detector: "Detector",
        cpi: CPI,
        selection: TrainingCells,
        solver: Solver,
        truth: Simulation | None,
        device: torch.device,
    ) -> None:
        self.detector, self.cpi, self.selection = detector, cpi, selection
        self.solver, self.truth, self.device = solver, truth, device
        self.doppler = solver.dictionary.doppler.cpu()

    @property
    def window(self) -> int:
        """The training and the guard cells around a cell under test."""
        return self.detector.training_cells + self.detector.guard_cells

    @cached_property
    def looks(self) -> Tensor:
        return self.detector.looks_for(self.solver.dictionary.array).cpu()

    @cached_property
    def plain_background(self) -> Background:
        """The usual autoregressions, whatever the detector."""
        (count, pulses, elements), guard_cells = self.cpi.samples.shape, self.detector.guard_cells
        return self._fit(Plan(usual_training_cells(pulses, elements, count, guard_cells), guard_cells), self.cpi)

    @property
    def background(self) -> Background:
        """The model of the interference with which the peaks are refined."""
        return self.plain_background

    def _fit(self, plan: Plan, cpi: CPI) -> Background:
        known = (cpi.noise_floor, cpi.gain_phase, cpi.pulse_phase)
        return fit_background(cpi.samples, *known, self.selection, cpi.array, plan)

    def apply(self, progress: bool = False) -> Statistic:
        """Test every cell, Doppler bin and look."""
        raise NotImplementedError

    def rescan(self, cube: Tensor, gain_phase: Tensor | None) -> Iterator[Tensor]:
        """The statistic (cells, D, S) of another `cube`, block by block."""
        other = CPI.of(cube, self.cpi.noise_power, gain_phase, self.cpi.array)
        yield self.detector.fit(other, TrainingCells(), self.solver, device=self.device).apply().statistic_db

    def weights(self, cells: Tensor, doppler: Tensor, looks: Tensor) -> Tensor:
        """The filters (B, D, S, N, M) of the `cells` (B,): the detector's own, or else those of the `background`."""
        return self.background.weights_at(cells, doppler, looks)

    def true_sinr(self, cells: Tensor, doppler: Tensor, look: Tensor) -> tuple[Tensor, Tensor] | None:
        """By the `truth`, the SINR (B, D) of the filters of the `cells` (B,), and the optimum. None without filters."""
        steering, covariance = self._truth_at(cells, doppler, look)
        weights = self.weights(cells, doppler, look).to(steering.device)[:, :, 0]
        return output_sinr(weights, steering, covariance), optimum_sinr(steering, covariance)

    def _truth_at(self, cells: Tensor, doppler: Tensor, look: Tensor) -> tuple[Tensor, Tensor]:
        assert self.truth is not None
        covariance = torch.stack([self.truth.covariance(cell, torch.complex128) for cell in cells.tolist()])
        return self.truth.steering(doppler, look).expand(len(cells), -1, -1, -1), covariance

    def training_of(self, cell: int) -> Tensor:
        """The cells that train the `weights` of one."""
        return self.background.training[cell // self.background.tested.shape[1]]

    def following_floor(self, cell: int) -> float | None:
        """The noise floor of the model behind the `weights` of `cell`, if that model follows the ridge there."""
        stretch = self.background.stretch_of(cell)
        return None if stretch is None else stretch.trend.floor

    def solver_windows(self, cells: Tensor) -> Windows | None:
        """What the solver is given for the `cells` (B,), on the device, if it is used at all."""
        return None


class WindowBank(FilterBank):
    """Gives each cell, with its training cells, to the detector's `score`."""

    def scan(self, cube: Tensor, gain_phase: Tensor | None, selection: TrainingCells) -> Iterator[Scores]:
        """The scores of every cell of `cube` (range, N, M) on the device, a block of cells at a time, with T = 1."""
        detector, device = self.detector, cube.device
        indices = training_indices(len(cube), detector.training_cells, detector.guard_cells, selection).to(device)
        doppler = self.doppler.to(device)
        looks = self.looks.to(device)
        samples = cube[0].numel()
        entries = samples * (samples + len(doppler) * len(looks))
        entries += detector.training_cells * self.solver.dictionary.columns
        size = chunk_size_on(device, entries, 32)
        cells = torch.arange(len(cube), device=device)
        truth = _as_preprocessed(self.truth, self.cpi) if self.truth and detector.clairvoyant else None
        for first in range(0, len(cube), size):
            block = slice(first, first + size)
            windows = Windows.of(cube, cells[block], indices[block], gain_phase, selection)
            if truth is not None:
                windows = windows._replace(covariance=truth.covariance(block, torch.complex128).to(device))
            yield detector.score(self.solver, windows, doppler, looks)

    def rescan(self, cube: Tensor, gain_phase: Tensor | None) -> Iterator[Tensor]:
        known = None if gain_phase is None else gain_phase.to(self.device)
        return (scores.statistic_db[:, 0] for scores in self.scan(cube.to(self.device), known, TrainingCells()))

    def apply(self, progress: bool = False) -> Statistic:
        cube = self.cpi.samples.to(self.device)
        detector = self.detector
        background = self.background
        statistic = cube.real.new_empty(len(cube), len(self.doppler), len(self.looks))
        gains, positions, samples, noise_gains, responses, done = [], [], [], [], [], 0
        with progress_bar(progress, total=len(cube), desc="range cells") as bar:
            for scores in self.scan(cube, self.cpi.gain_phase.to(self.device), self.selection):
                count = len(scores.gain_phase)
                statistic[done : done + count] = scores.statistic_db[:, 0]
                gains.append(scores.gain_phase)
                if scores.position is not None:
                    positions.append(scores.position[:, 0])
                if scores.noise_gain is not None:
                    noise_gains.append(scores.noise_gain)
                if (response := self._response(scores)) is not None:
                    responses.append(response.to(statistic))
                if scores.weights is not None and detector.dense:
                    noise_gains.append(squared_magnitude(scores.weights).sum((3, 4)).amax(0))
                    samples.append(self._sample(scores, done))
                done += count
                bar.update(count)
        noise_power, noise_db = self.cpi.measured_noise or self.cpi.noise_power, None
        if noise_gains:
            noise_db = decibels(noise_power * torch.stack(noise_gains).amax(0)).to(statistic).cpu()
        return Statistic(
            statistic_db=statistic.cpu(),
            doppler=self.doppler,
            looks=self.looks,
            gain_phase=torch.cat(gains).mean(0).cpu(),
            response=torch.cat(responses).cpu() if responses else None,
            exact_response=detector.clairvoyant,
            position=torch.cat(positions).cpu() if positions else None,
            samples=Scores(*(torch.cat(parts).cpu() for parts in zip(*samples, strict=True))) if samples else None,
            noise_db=noise_db,
            changes=background.changes,
            followed=bool(background.stretches),
            range_reach=self.cpi.spacing // 2 if self.cpi.spacing > detector.guard_cells // 2 else 0,
        )

    def true_sinr(self, cells: Tensor, doppler: Tensor, look: Tensor) -> tuple[Tensor, Tensor] | None:
        return None

    def _response(self, scores: Scores) -> Tensor | None:
        if scores.response is not None or scores.weights is None:
            return scores.response
        solver = self.solver
        steer = partial(solver.held.flaws.steering, solver.dictionary) if solver.held else solver.dictionary.steering
        vectors = steer(self.doppler.to(self.device), self.looks.to(self.device)).to(scores.weights)
        return squared_magnitude(((scores.weights.conj() * vectors).sum(3) * scores.gain_phase[:, None, None]).sum(3))

    def _sample(self, scores: Scores, first: int) -> tuple[Tensor, Tensor, Tensor]:
        """The part of `Statistic.samples` in a block that begins at the cell `first`."""
        assert scores.weights is not None
        here = [cell - first for cell in sample_cells(len(self.cpi.samples)) if 0 <= cell - first < len(scores.weights)]
        beams = spread_out(len(self.looks), SAMPLE_LOOKS)
        return scores.statistic_db[..., beams][here], scores.gain_phase[here], scores.weights[:, :, beams][here]

    def _training_indices(self) -> Tensor:
        detector = self.detector
        return training_indices(len(self.cpi.samples), detector.training_cells, detector.guard_cells, self.selection)

    def _windows(self, cells: Tensor) -> Windows:
        cpi, training = self.cpi, self._training_indices()[cells]
        return Windows.of(cpi.samples, cells, training, cpi.gain_phase, self.selection).to(self.device)

    def solver_windows(self, cells: Tensor) -> Windows | None:
        return self._windows(cells) if self.detector.uses_solver else None


class LinearBank(WindowBank):
    """The filters of a linear detector, whose `score` gives the weights."""

    true_sinr = FilterBank.true_sinr

    def apply(self, progress: bool = False) -> Statistic:
        statistic = super().apply(progress)
        exact = statistic.exact_response or statistic.response is not None
        even = not statistic.changes and self.cpi.noise_levels is None
        return replace(statistic, exact_response=exact, even=even, range_reach=0)

    def weights(self, cells: Tensor, doppler: Tensor, looks: Tensor) -> Tensor:
        scores = self.detector.score(self.solver, self._windows(cells), doppler.to(self.device), looks.to(self.device))
        return super().weights(cells, doppler, looks) if scores.weights is None else scores.weights.cpu()

    def training_of(self, cell: int) -> Tensor:
        return self._training_indices()[cell]

    def following_floor(self, cell: int) -> float | None:
        return None


class ClairvoyantBank(LinearBank):
    """Filters that are told the true covariance. What needs training cells comes from the `background`."""

    weights = FilterBank.weights
    training_of = FilterBank.training_of
    following_floor = FilterBank.following_floor

    def true_sinr(self, cells: Tensor, doppler: Tensor, look: Tensor) -> tuple[Tensor, Tensor] | None:
        optimum = optimum_sinr(*self._truth_at(cells, doppler, look))
        return optimum, optimum


def _as_preprocessed(truth: Simulation, cpi: CPI) -> Simulation:
    """The truth of the cells that were kept, at the gain that they were left with."""
    kept, scene = cpi.cell_mask.to(truth.levels.device), truth.scene
    places = kept.nonzero().flatten() if truth.places is None else truth.places[kept.to(truth.places.device)]
    if cpi.noise_levels is not None:
        gain_db = decibels(power_at(scene.receiver_gain_db, places) / cpi.noise_levels.to(places.device))
        scene = replace(scene, receiver_gain_db=list(zip(places.tolist(), gain_db.tolist(), strict=True)))
    return replace(truth, scene=scene, levels=truth.levels[kept], places=places)

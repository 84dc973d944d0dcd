"""Reduced-dimension STAP: a fixed transform for each Doppler, and a small adaptive filter behind it."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchstap.detection.cfar.filters import FilterCFAR
from torchstap.detection.cfar.rule import CFAR
from torchstap.detection.detectors.bank import FilterBank, LinearBank
from torchstap.detection.detectors.base import Detector
from torchstap.detection.windows import Scores, Windows, calibration_of
from torchstap.interference.amf import unit_output
from torchstap.interference.precision import solve_definite
from torchstap.interference.snapshots import noise_power_in
from torchstap.interference.training_cells import SHARING_IF_UNEVEN, TrainingCells, shared_cells, training_indices
from torchstap.model import Array, steering
from torchstap.solvers import Solver
from torchstap.solvers.channels import pulses_with_data
from torchstap.support.arithmetic import decibels, squared_magnitude
from torchstap.support.checks import check_number
from torchstap.support.chunks import chunk_size


def chebyshev_taper(length: int, sidelobe_db: float | None) -> Tensor:
    """(length,) in float64, with sidelobes that far down, or uniform for None."""
    from scipy.signal.windows import chebwin

    if sidelobe_db is None:
        return torch.ones(length, dtype=torch.float64)
    with warnings.catch_warnings():  # Below 45 dB SciPy warns of a use that this is not.
        warnings.simplefilter("ignore", UserWarning)
        return torch.as_tensor(chebwin(length, sidelobe_db))


class Steering(NamedTuple):
    """The targets' `vectors` (D, JM, S) behind the filters, for the looks `spatial` (S,) and `gain_phase` (M,)."""

    vectors: Tensor
    spatial: Tensor
    gain_phase: Tensor


class ReducedBank(LinearBank):
    """Neighbouring cells share a filter, and the weights stay in the reduced space."""

    detector: "ReducedDimensionAMF"

    def scan(self, cube: Tensor, gain_phase: Tensor | None, selection: TrainingCells) -> Iterator[Scores]:
        detector, (count, pulses, elements), device = self.detector, cube.shape, cube.device
        shared = shared_cells(selection.usable(count), detector.training_cells, detector.guard_cells)
        if selection.level_db is not None:
            shared = min(shared, SHARING_IF_UNEVEN)
        training = training_indices(count, detector.training_cells, detector.guard_cells, selection, shared).to(device)
        doppler, looks = self.doppler.to(device), self.looks.to(device)
        known = torch.ones_like(cube[0, 0]) if gain_phase is None else gain_phase.to(cube)
        basis = detector.basis(doppler, pulses, pulses_with_data(cube))
        rows = basis.shape[1] * elements
        size = chunk_size(rows * (detector.training_cells + rows + len(looks)))
        bands = [
            (some, _steering(some, at, looks, known, self.solver.dictionary.array))
            for some, at in zip(basis.split(size), doppler.split(size), strict=True)
        ]
        noise_power = noise_power_in(cube, self.solver)
        for cells, indices in zip(cube.split(shared), training, strict=True):
            parts = [detector.output(cells, cube[indices], *band, noise_power) for band in bands]
            power = torch.cat([power for power, _ in parts], 1)
            noise_gain = torch.cat([squared_magnitude(weights).sum(1) for _, weights in parts])
            gains = [(w.conj() * steer.vectors).sum(1) for (_, w), (_, steer) in zip(parts, bands, strict=True)]
            response = squared_magnitude(torch.cat(gains)).expand(len(cells), -1, -1)
            statistic = decibels(power).to(cube.real)[:, None]
            yield Scores(statistic, known.expand(len(cells), -1), noise_gain=noise_gain, response=response)


@dataclass
class ReducedDimensionAMF(Detector):
    """The AMF on J Doppler filters of every element. A subclass implements `filters`.

    Args:
        training_cells: None takes five for each of the JM degrees of freedom, or most of those of the cube.
        loading: Diagonal loading, in units of the noise power.
        tail: As for `AMF`. None estimates it from the cube.
    """

    training_cells: Any = None
    loading: float = 3.0
    tail: float | None = None
    pfa: Any = field(default=None, kw_only=True)

    uses_solver: ClassVar[bool] = False
    linear: ClassVar[bool] = True
    any_array: ClassVar[bool] = True
    bank: ClassVar[type[FilterBank]] = ReducedBank

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("loading", self.loading, 0)
        if self.tail is not None:
            check_number("tail", self.tail, 0, 1)

    def filters(self, doppler: Tensor, pulses: int, live: Tensor | None) -> Tensor:
        """(D, J, N) in complex128: the Doppler filters f, applied as fᴴx, with zeros outside the `live` pulses (N,)."""
        raise NotImplementedError

    def sized(self, pulses: int, elements: int, range_cells: int | None = None) -> Self:
        if self.training_cells is not None:
            return self
        wanted = 5 * elements * self.filters(torch.zeros(1, dtype=torch.float64), pulses, None).shape[1]
        # An eighth is left over, so that neighbouring cells can still share a filter.
        room = wanted if range_cells is None else max(1, range_cells * 7 // 8 - self.guard_cells)
        return replace(self, training_cells=min(wanted, room))

    def check(self, solver: Solver) -> None:
        super().check(solver)
        self.filters(torch.zeros(1, dtype=torch.float64), solver.dictionary.pulses, None)

    def basis(self, doppler: Tensor, pulses: int, live: Tensor | None) -> Tensor:
        """`filters` made orthonormal. That changes no adaptive filter, and keeps the noise white for the loading."""
        return torch.linalg.qr(self.filters(doppler, pulses, live).mT).Q.mT

    def adapt(self, training: Tensor, covariance: Tensor, steer: Steering, loading: float) -> Tensor:
        """The weights (D, JM, S), given the `training` cells (K, N, M) and their loaded `covariance` (D, JM, JM)."""
        return self.solve(covariance, steer.vectors)

    @staticmethod
    def solve(covariance: Tensor, vectors: Tensor) -> Tensor:
        """R⁻¹s / √(sᴴR⁻¹s)."""
        return unit_output(vectors, solve_definite(covariance, vectors), 1)

    def score(self, solver: Solver, windows: Windows, doppler: Tensor, spatial: Tensor) -> Scores:
        self.check_array(solver)
        parts, array = [], solver.dictionary.array
        for cells, training, gain_phase in zip(windows.cells, windows.training, calibration_of(windows), strict=True):
            basis = self.basis(doppler, cells.shape[1], pulses_with_data(training))
            steer = _steering(basis, doppler, spatial, gain_phase, array)
            power, weights = self.output(cells, training, basis, steer, noise_power_in(training, solver))
            expanded = torch.einsum("djn,djms->dsnm", basis, weights.unflatten(1, (basis.shape[1], -1)))
            parts.append((decibels(power).to(cells.real), gain_phase, expanded.to(cells)))
        return Scores(*(torch.stack(field) for field in zip(*parts, strict=True)))

    def own_cfar(self) -> CFAR:
        return FilterCFAR(self.pfa, self.tail)

    def output(
        self, cells: Tensor, training: Tensor, basis: Tensor, steer: Steering, noise_power: float
    ) -> tuple[Tensor, Tensor]:
        """The output power (T, D, S) and the weights (D, JM, S)."""
        outputs = _filtered(training, basis)
        covariance = outputs @ outputs.mH / len(training)
        covariance.diagonal(0, 1, 2).add_(self.loading * noise_power)
        weights = self.adapt(training, covariance, steer, self.loading * noise_power)
        return squared_magnitude(weights.mH @ _filtered(cells, basis)).permute(2, 0, 1), weights


def _steering(basis: Tensor, doppler: Tensor, spatial: Tensor, gain_phase: Tensor, array: Array) -> Steering:
    along = torch.linalg.vecdot(basis, steering(doppler, basis.shape[2])[:, None])
    across = gain_phase * array.response(array.as_looks(spatial))
    return Steering((along[:, :, None, None] * across.T).flatten(1, 2), spatial, gain_phase)


def _filtered(cells: Tensor, basis: Tensor) -> Tensor:
    """(D, JM, K) from `cells` (K, N, M)."""
    outputs = basis.conj().flatten(0, 1) @ cells.to(basis).permute(1, 2, 0).flatten(1)
    return outputs.view(len(basis), -1, len(cells))

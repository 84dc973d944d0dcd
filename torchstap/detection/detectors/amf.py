"""The adaptive matched filter, and the ways to estimate its covariance."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchstap.detection.cfar.filters import ExactFilterCFAR, FilterCFAR, SparseFilterCFAR
from torchstap.detection.cfar.rule import CFAR
from torchstap.detection.detectors.bank import FilterBank
from torchstap.detection.detectors.base import Detector
from torchstap.detection.detectors.stationary_bank import StationaryBank
from torchstap.detection.windows import Scores, Windows, calibration_of
from torchstap.interference.amf import adaptive_weights
from torchstap.interference.ridge import Ridge, own_powers
from torchstap.interference.snapshots import distinct_cells, noise_power_in, pulse_mask_for, recover
from torchstap.interference.stationary import Stationary, solution_weights, stationary_weights
from torchstap.model import ArrayFlaws, Dictionary, Flight, Radar, toeplitz
from torchstap.model.directions import unit_vectors
from torchstap.solvers import Solution, Solver
from torchstap.support.arithmetic import decibels, squared_magnitude
from torchstap.support.checks import InputError, check_count, check_number, from_keys
from torchstap.support.execution import is_readable


class Interference(tuple[Tensor, Tensor]):
    """The pair that `AMF.interference` returns, with the solver's `flaws`, which the filter steers through."""

    flaws: ArrayFlaws | None = None


def flaws_of(interference: tuple[Tensor, Tensor]) -> ArrayFlaws | None:
    """An override of `AMF.interference` may return a plain pair."""
    return interference.flaws if isinstance(interference, Interference) else None


@dataclass
class AMF(Detector):
    """The adaptive matched filter, on the covariance that a sparse solver recovers.

    The statistic is |sᴴR⁻¹x|² / sᴴR⁻¹s. R and the calibrated steering vector s come from the training cells alone.

    In a large CPI it forms no NM × NM matrix, and in `detect` a few neighbouring cells then share each filter.

    Args:
        tail: How much the filter's true output power varies between range cells, as a relative
            variance. The threshold allows for it.
        flight: If it is known, as a `Flight` or a mapping of its keys. Each training cell's profile is then moved
            along the ridge to the range of the cell under test.
        radar: It must come with a `flight`, for its carrier, PRF and spacing.
    """

    tail: float = 0.02
    _: KW_ONLY
    pfa: Any = None
    flight: Flight | None = None
    radar: Radar | None = None

    dense: ClassVar[bool] = True
    linear: ClassVar[bool] = True
    any_array: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("tail", self.tail, 0, 1)
        if self.flight is not None:
            self.flight = self.flight if isinstance(self.flight, Flight) else from_keys(Flight, self.flight)
            if not self.uses_solver:
                raise InputError(f"{type(self).__name__} has no profile to move along a flight; use AMF or AutoAMF")

    @property
    def ridge_remedy(self) -> str | None:
        return super().ridge_remedy if self.flight is None else None

    def own_cfar(self) -> CFAR:
        if self.uses_solver and not self.clairvoyant:
            return SparseFilterCFAR(self.pfa, self.tail, training_cells=self.training_cells)
        return (ExactFilterCFAR if self.clairvoyant else FilterCFAR)(self.pfa, self.tail)

    def with_radar(self, radar: Radar | None) -> Self:
        if self.flight is None or self.radar is not None:
            return self
        if radar is None:
            raise InputError("detector.flight needs radar.carrier, radar.prf and radar.spacing too")
        return replace(self, radar=radar)

    def with_flight(self, flight: Flight | None) -> Self:
        return self if flight is None else replace(self, flight=flight)

    def check(self, solver: Solver) -> None:
        super().check(solver)
        array = solver.dictionary.nominal
        radar = self.radar if self._ridge() else None
        if radar and radar.spacing and not array.uniform and abs(array.spacing / radar.endfire_spatial - 1) > 1e-3:
            raise InputError(
                f"the radar's spacing is {radar.endfire_spatial:.3g} wavelengths, and the dictionary's "
                f"{array.spacing:.3g}; make the dictionary with array=radar.antenna"
            )

    def _ridge(self) -> Ridge | None:
        if self.flight is None:
            return None
        if self.radar is None:
            raise InputError("a flight needs the radar too, for its carrier, PRF and spacing")
        return Ridge(self.flight, self.flight.carrying(self.radar))

    @staticmethod
    def weights(
        solution: Solution,
        doppler: Tensor | float,
        spatial: Tensor | float = 0.0,
        *,
        azimuth_deg: Tensor | float | None = None,
        elevation_deg: Tensor | float = 0.0,
    ) -> Tensor:
        """`adaptive_weights` (..., D, S, N, M) from the solution of some training cells, through its dictionary.

        The S looks are `spatial` frequencies, or else the directions `azimuth_deg` and `elevation_deg`.
        """
        doppler, looks = (torch.as_tensor(f, dtype=torch.float64).reshape(-1) for f in (doppler, spatial))
        if azimuth_deg is not None:
            looks = solution.dictionary.nominal.sky.towards(unit_vectors(azimuth_deg, elevation_deg).reshape(-1, 3))
        elif torch.as_tensor(elevation_deg).any():
            raise InputError("elevation_deg needs azimuth_deg too")
        return solution_weights(solution, doppler, looks).to(solution.profile.dtype)

    def is_dense(self, dictionary: Dictionary) -> bool:
        """A subclass with an `interference` or a `score` of its own is taken to form the whole covariance."""
        own = any(getattr(type(self), name) is not getattr(AMF, name) for name in ("interference", "score"))
        return own or not toeplitz.pays(dictionary.pulses, dictionary.elements)

    def bank_for(self, dictionary: Dictionary) -> type[FilterBank]:
        return super().bank_for(dictionary) if self.bank or self.is_dense(dictionary) else StationaryBank

    def interference(self, solver: Solver, windows: Windows) -> tuple[Tensor, Tensor]:
        """R (B, NM, NM) in complex128, and c (B, M)."""
        solution = _solve(solver, windows)
        if (ridge := self._ridge()) is None:
            covariance = solution.covariance(torch.complex128)
        else:
            covariance = ridge.covariance(solution, *_to_move(solver, windows, solution))
        found = Interference((covariance, solution.gain_phase))
        found.flaws = solution.flaws
        return found

    def stationary(self, solver: Solver, windows: Windows) -> tuple[Solution, Stationary]:
        """`interference` without an NM × NM matrix."""
        solution, ridge = _solve(solver, windows), self._ridge()
        lags = None if ridge is None else ridge.clutter_lags(solution, *_to_move(solver, windows, solution))
        return solution, Stationary.of(solution, pulse_mask_for(solver, windows.training), lags)

    def score(self, solver: Solver, windows: Windows, doppler: Tensor, spatial: Tensor) -> Scores:
        if self.is_dense(solver.dictionary) or not is_readable(windows.training):
            covariance, gain_phase = found = self.interference(solver, windows)
            pulse_mask = pulse_mask_for(solver, windows.training)
            weights = adaptive_weights(
                covariance, gain_phase, doppler, spatial, pulse_mask, solver.dictionary, flaws_of(found)
            )
        else:
            solution, stationary = self.stationary(solver, windows)
            weights, gain_phase = stationary_weights(solution, stationary, doppler, spatial), solution.gain_phase
        output = torch.einsum("bdsnm,btnm->btds", weights.conj(), windows.cells.to(weights))
        statistic = decibels(squared_magnitude(output)).to(windows.cells.real)
        return Scores(statistic, gain_phase, weights.to(windows.cells))


def _solve(solver: Solver, windows: Windows) -> Solution:
    solve = _recover_distinct if solver.separable and solver.dense else recover
    return solve(solver, windows.training, windows.gain_phase)


def _to_move(solver: Solver, windows: Windows, solution: Solution) -> tuple[Tensor, Tensor, Tensor]:
    """What a `Ridge` needs beside the `solution`."""
    if windows.places is None:
        raise InputError("to use a flight, the AMF must know the range cells of its windows; see Windows.places")
    return own_powers(solver, windows.training, solution), windows.places.training, windows.places.tested


def _recover_distinct(solver: Solver, training: Tensor, gain_phase: Tensor | None) -> Solution:
    """A separable solver's solution, without solving again the cells that neighbouring windows share."""
    if gain_phase is not None and gain_phase.ndim > 1:
        return recover(solver, training, gain_phase)
    cells, where = distinct_cells(training)
    alone = recover(solver, cells[:, None], gain_phase)
    names = ("gain_phase", "iterations", "converged", "dead_channels", "noise_power")
    nearest = {name: getattr(alone, name)[where[:, 0]] for name in names}
    return replace(alone, profile=alone.profile[where, 0], prior_power=alone.power[where].mean(1), **nearest)


@dataclass
class OptimumAMF(AMF):
    """The paper's AMF-Optimum: the true covariance and the true gains and phases of a simulation."""

    tail: float = 0.0

    uses_solver: ClassVar[bool] = False
    clairvoyant: ClassVar[bool] = True

    def interference(self, solver: Solver, windows: Windows) -> tuple[Tensor, Tensor]:
        if windows.covariance is None:
            raise InputError("the optimum detector needs the true covariance, which only simulated data has")
        return windows.covariance.to(torch.complex128), calibration_of(windows)


@dataclass
class SampleMatrixAMF(AMF):
    """Sample-matrix inversion: R is the training cells' sample covariance, diagonally loaded.

    Args:
        loading: In units of the noise power. 0 needs at least NM training cells.
    """

    loading: float = 10.0

    uses_solver: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("loading", self.loading, 0)

    def check(self, solver: Solver) -> None:
        super().check(solver)
        samples = solver.dictionary.pulses * solver.dictionary.elements
        if not self.loading and self.training_cells < samples:
            raise InputError(f"loading=0 needs at least {samples} training cells, got {self.training_cells}")

    def interference(self, solver: Solver, windows: Windows) -> tuple[Tensor, Tensor]:
        snapshots = windows.training.flatten(2).to(torch.complex128)
        covariance = snapshots.mT @ snapshots.conj() / snapshots.shape[1]
        covariance.diagonal(0, 1, 2).add_(self.loading * noise_power_in(windows.training, solver))
        return covariance, calibration_of(windows)


@dataclass
class PrincipalComponentAMF(AMF):
    """The paper's AMF-PC: the strongest eigenvectors of the sample covariance, over the noise floor.

    Args:
        rank: How many to keep, or as many as there are training cells if that is fewer.
    """

    training_cells: int = 60
    rank: int = 28

    uses_solver: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("rank", self.rank)

    def interference(self, solver: Solver, windows: Windows) -> tuple[Tensor, Tensor]:
        snapshots = windows.training.flatten(2).to(torch.complex128)
        vectors, values, _ = torch.linalg.svd(snapshots.mT, full_matrices=False)
        vectors = vectors[..., : self.rank]
        power = values[:, None, : self.rank].square() / snapshots.shape[1]
        noise_power = noise_power_in(windows.training, solver)
        covariance = (vectors * (power - noise_power).clamp_min(0)) @ vectors.mH
        covariance.diagonal(0, 1, 2).add_(noise_power)
        return covariance, calibration_of(windows)

"""The covariance of a sparse angle-Doppler profile."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstap.interference.autoregression import FLOOR, LARGEST_WHOLE
from torchstap.interference.holding import held_for
from torchstap.interference.model import Model
from torchstap.interference.precision import Precision
from torchstap.interference.snapshots import recover
from torchstap.interference.stationary import Stationary, StationaryPrecision
from torchstap.interference.training_cells import TrainingCells
from torchstap.model import Array, Dictionary, toeplitz
from torchstap.solvers import Solver, UnrolledJIEADM, UnrolledSBL

# Up to FEW_CELLS are too few for an autoregression. So are more, if they give only FEW_RUNS pulses for each element.
FEW_CELLS, FEW_RUNS = 15, 8
# NM × NM matrices are then worth their time up to this size, and else up to `LARGEST_WHOLE`.
LARGEST_SPARSE = 1024


@dataclass(frozen=True)
class SparseCovariance(Model):
    """It needs the fewest cells of all the models.

    Args:
        solver: None is `UnrolledSBL` with few cells, as it finds the array's flaws too. With more it is "joint", which
            takes a hundredth of the time.
        gain_phase: The calibration to start from.
        missing: The pulses that hold no data.
        floor: As for `Model`.
        clutter_scale: How many times the fitted clutter to allow for.
    """

    solver: Solver | None = None
    gain_phase: Tensor | None = None
    missing: tuple[int, ...] = ()
    floor: float = 1.0
    clutter_scale: float = 1.0

    def __str__(self) -> str:
        return "a sparse angle-Doppler profile"

    def for_cube(
        self, shape: tuple[int, ...], gain_phase: Tensor, missing: tuple[int, ...], array: Array | None
    ) -> Model | None:
        cells, pulses, elements = shape
        few = cells <= FEW_CELLS
        largest = LARGEST_SPARSE if few or cells * pulses <= FEW_RUNS * elements else LARGEST_WHOLE
        recursive = toeplitz.pays(pulses, elements) and not (self.solver and self.solver.dense)
        if pulses * elements > largest and not (few and recursive):
            return None
        solver = self.solver or shipped_solver(pulses, elements, array, few)
        return replace(self, solver=solver.at_noise(1.0), gain_phase=gain_phase, missing=missing)

    def held_to(self, cells: Tensor, selection: TrainingCells) -> Model:
        return replace(self, solver=self.solver and held_for(self.solver, cells, selection, self.gain_phase))

    def widened(self, factor: float) -> Model:
        return replace(self, floor=FLOOR, clutter_scale=factor * self.clutter_scale)

    def __call__(self, training: Tensor) -> Precision:
        assert self.solver is not None, "for_cube gives it one"
        solution = recover(self.solver, training, self.gain_phase)
        if toeplitz.pays(*training.shape[2:]):
            found = Stationary.of(solution)
            found = replace(found, lags=self.clutter_scale * found.lags, noise_power=self.floor * found.noise_power)
            return StationaryPrecision(found).without(self.missing)
        covariance = solution.covariance(torch.complex128)
        covariance.mul_(self.clutter_scale).diagonal(0, 1, 2).add_(self.floor - self.clutter_scale)
        return Precision.of_covariance(covariance, training.shape[2]).without(self.missing)


def shipped_solver(pulses: int, elements: int, array: Array | None, finds_flaws: bool = False) -> Solver:
    """`UnrolledSBL` or "joint", for cells that have been inspected."""
    dictionary = Dictionary(pulses, elements, array=array)
    solver = UnrolledSBL.pretrained(dictionary) if finds_flaws else UnrolledJIEADM.pretrained(dictionary, "joint")
    solver.validate, solver.noise_power = False, 1.0
    return solver

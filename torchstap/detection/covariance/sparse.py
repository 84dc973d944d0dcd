"""A sparse covariance from a cell's nearest neighbours, for where the ridge moves too quickly for any `Trend`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstap.detection.covariance.autoregression import FLOOR
from torchstap.detection.covariance.precision import Precision
from torchstap.detection.covariance.trend import UNSEEN, Layout
from torchstap.detection.snapshots import recover
from torchstap.solvers import Solver

# Two on each side bracket the ridge of the cell under test. More would only widen the notch.
NEAREST_CELLS = 4


@dataclass(frozen=True)
class Nearest:
    """It serves in place of a `Trend`, and has the same `floor`."""

    solver: Solver
    gain_phase: Tensor
    missing: tuple[int, ...] = ()
    cells: int = NEAREST_CELLS
    floor: float = FLOOR

    def entries(self, pulses: int, elements: int) -> int:
        return 4 * (pulses * elements) ** 2 + 2 * self.cells * self.solver.dictionary.columns

    def __call__(self, cells: Tensor, places: Tensor, layout: Layout) -> Precision:
        covariance = recover(self.solver, cells[layout.training], self.gain_phase).covariance(torch.complex128)
        covariance.mul_(UNSEEN).diagonal(0, 1, 2).add_(self.floor - UNSEEN)
        each = covariance.repeat_interleave(layout.tested.shape[1], 0)
        return Precision.of_covariance(each, cells.shape[1]).without(self.missing)

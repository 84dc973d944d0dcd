"""What every model of the interference does."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.interference.precision import Precision
from torchstap.interference.training_cells import TrainingCells
from torchstap.model import Array


class Layout(NamedTuple):
    """G fits, each from the cells `training` (G, K) and for the cells `tested` (G, T), as indices."""

    tested: Tensor
    training: Tensor


class Model:
    """From training cells of unit noise power to the inverse of their covariance. `str` describes it.

    A subclass implements `__call__`. Where the clutter changes along range it is asked through `fit`, which also knows
    where each cell lies.

    Attributes:
        floor: The eigenvalue of its covariance where there is only noise.
        cells: How many train it where the clutter changes along range. Two on each side bracket the tested ridge.
    """

    floor: float = 1.0
    cells: int = 4

    def __call__(self, training: Tensor) -> Precision:
        """The G precisions of G sets of `training` cells (G, K, N, M)."""
        raise NotImplementedError

    def __str__(self) -> str:
        return type(self).__name__

    def fit(self, cells: Tensor, places: Tensor, layout: Layout) -> Precision:
        """G precisions, or one for each of the G · T tested ones among the `cells` (range, N, M) at `places`."""
        return self(cells[layout.training])

    def for_cube(
        self, shape: tuple[int, ...], gain_phase: Tensor, missing: tuple[int, ...], array: Array | None
    ) -> "Model | None":
        """This model for training cells of the `shape` (K, N, M), or None if it cannot serve them."""
        return self

    def held_to(self, cells: Tensor, selection: TrainingCells) -> "Model":
        """This model, once it has learned what it can of the radar from all the `cells` (range, N, M) of a cube."""
        return self

    def widened(self, factor: float) -> "Model":
        """With so many times the clutter that it finds, and so a wider notch, if it can be."""
        return self

    def entries(self, pulses: int, elements: int) -> int:
        """About how many complex numbers one of its filters takes while it is in use."""
        return 4 * (pulses * elements) ** 2


@dataclass(frozen=True)
class OnDevice(Model):
    """A `model` that may hold tensors on a `device`. It takes cells of any device, and answers on theirs."""

    model: Model
    device: torch.device

    def __post_init__(self) -> None:
        vars(self).update(floor=self.model.floor, cells=self.model.cells)

    def __call__(self, training: Tensor) -> Precision:
        return self.model(training.to(self.device)).to(training.device)

    def __str__(self) -> str:
        return str(self.model)

    def fit(self, cells: Tensor, places: Tensor, layout: Layout) -> Precision:
        there = Layout(layout.tested.to(self.device), layout.training.to(self.device))
        return self.model.fit(cells.to(self.device), places.to(self.device), there).to(cells.device)

    def for_cube(
        self, shape: tuple[int, ...], gain_phase: Tensor, missing: tuple[int, ...], array: Array | None
    ) -> Model | None:
        model = self.model.for_cube(shape, gain_phase.to(self.device), missing, array)
        return model and replace(self, model=model)

    def held_to(self, cells: Tensor, selection: TrainingCells) -> Model:
        return replace(self, model=self.model.held_to(cells.to(self.device), selection))

    def widened(self, factor: float) -> Model:
        return replace(self, model=self.model.widened(factor))

    def entries(self, pulses: int, elements: int) -> int:
        return self.model.entries(pulses, elements)

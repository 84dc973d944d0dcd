"""Judging a model by the SINR of cells that it has not seen.

Their likelihood would also judge how deep the notch is, which is of no use to a target.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.interference.amf import Grid, Normalisation, Whitened, depth_of, output_power
from torchstap.interference.model import Model
from torchstap.model import Array

# One cell's output is mostly chance below CHANCE of its mean. A bin that keeps less than NOTCH is inside the notch.
CHANCE, NOTCH = 0.3, 0.03


def costs(whitened: Whitened, gain_phase: Tensor, array: Array | None = None) -> Tensor:
    """(G, T): each cell's SINR loss in nepers of power, up to a constant, as a mean over all Dopplers and angles."""
    grid = Grid.covering(whitened.precision.pulses, gain_phase, array)
    passed = whitened.floor * output_power(whitened, grid, None, torch.complex64) / depth_of(whitened, grid)[:, None]
    return -(1 / (passed + CHANCE) + NOTCH).log().mean((2, 3))


class Choice(NamedTuple):
    """A model, how to level its output, and the `costs` of the held-out cells that count."""

    model: Model
    levelling: Normalisation
    costs: Tensor

    @property
    def cost(self) -> float:
        return self.costs.mean().item()


class Trial(NamedTuple):
    """Held-out cells on which models compete.

    Attributes:
        whitened: Fits a model without those cells, and gives them (G, T) behind its filters.
        counted: (G, T), false for a cell that holds a target.
        gain_phase: (M,).
        array: None is a uniform line.
    """

    whitened: Callable[[Model], Whitened]
    counted: Tensor
    gain_phase: Tensor
    array: Array | None

    def assess(self, model: Model, training_cells: int) -> Choice:
        """The leakage of the model's filter is that of a sample matrix from so many `training_cells`."""
        whitened = self.whitened(model)
        levelling = Normalisation.of(whitened.clutter[self.counted], training_cells, whitened.precision.pulses)
        return Choice(model, levelling, costs(whitened, self.gain_phase, self.array)[self.counted])

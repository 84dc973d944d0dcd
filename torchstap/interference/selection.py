"""Choosing among the models by the SINR of cells that they have not seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.interference.amf import Grid, Normalisation, output_power, whiten
from torchstap.interference.autoregression import LARGEST_WHOLE, Autoregression, run_starts
from torchstap.interference.model import Model
from torchstap.interference.precision import Precision, quadratic_form
from torchstap.interference.sparse import FEW_CELLS
from torchstap.model import Array
from torchstap.support.checks import InputError

# Beyond 4, neighbouring orders differ too little for held-out cells to tell.
ORDERS = (0, 1, 2, 3, 4, 6, 8)
# The most rows that the covariance of a run may have, at an order above 2.
LARGEST_RUN = 128
# A higher order has to lower the cost by this much, which is 0.04 dB.
LEAST_GAIN = 0.01
# Another model has to lower it by more, as its wider notch costs slow targets more than the mean shows.
LEAST_GAIN_OF_OTHERS = 0.04
# A model that leads by more than this, about 1 dB, gains nothing from a blend with the autoregression.
BLENDED_GAP = 0.25
# Where the SINR is below this share of its mean, a further loss hardly counts.
NOTCH = 0.1
# By chance, held-out cells give no less than this share of what noise alone would.
LEAST_PASSED = 0.1


@dataclass(frozen=True)
class Blend(Model):
    """The mean of two models' precisions. Their errors differ, so it can beat both."""

    first: Model
    second: Model

    def __str__(self) -> str:
        if isinstance(self.first, Autoregression) and isinstance(self.second, Autoregression):
            return f"autoregressions of orders {self.first.order} and {self.second.order}"
        return f"a blend of {self.first} with {self.second}"

    @property
    def floor(self) -> float:  # type: ignore[override]
        return self.first.floor

    def __call__(self, training: Tensor) -> Precision:
        first, second = self.first(training), self.second(training)
        return replace(first, matrix=(first.matrix + self.second.floor / self.floor * second.matrix) / 2)


class Choice(NamedTuple):
    """A model, how to level its output, and the `cost` that it was chosen by."""

    model: Model
    levelling: Normalisation
    cost: float


class Trial(NamedTuple):
    """G sets of `training` cells (G, K, N, M), with cells `held_out` (G, T, N, M), of which those `counted` count."""

    training: Tensor
    held_out: Tensor
    counted: Tensor
    gain_phase: Tensor
    array: Array | None = None


def autoregressions(pulses: int, elements: int, missing: tuple[int, ...], order: int | None) -> list[Model]:
    """The models of the given `order`, or of all that are worth trying."""
    if order is not None and not run_starts(pulses, order + 1, missing):
        raise InputError(f"order {order} needs {order + 1} pulses in a row, which the data do not have; lower it")
    usable = [p for p in ORDERS if run_starts(pulses, p + 1, missing) and (p <= 2 or (p + 1) * elements <= LARGEST_RUN)]
    return [Autoregression(p, missing) for p in (usable if order is None else [order])]


def assess(model: Model, trial: Trial) -> Choice:
    """The cost is the SINR loss in held-out cells, in nepers of power, as a mean over all Dopplers and angles.

    Their likelihood would also judge how deep the notch is, which is of no use to a target.
    """
    whitened, (_, count, pulses, _) = whiten(model(trial.training), trial.held_out, model.floor), trial.training.shape
    grid = Grid.covering(pulses, trial.gain_phase, trial.array)
    gain = quadratic_form(whitened.precision.gain_lags, grid.doppler, grid.across)
    passed = (output_power(whitened, grid, None, torch.complex128) / gain[:, None])[trial.counted].mean(0)
    # Where a Doppler was taken out of the data, a filter passes nothing, and has not beaten the noise by that.
    sinr = 1 / passed.clamp_min(LEAST_PASSED / grid.unhindered(pulses, 1.0))
    cost = -(sinr + NOTCH * sinr.mean()).log().mean().item()
    return Choice(model, Normalisation.of(whitened.clutter[trial.counted], count, pulses), cost)


def choose(orders: Sequence[Model], others: Sequence[Model], trial: Trial) -> Choice:
    """The best by `assess`. The `orders` are tried until two in a row gain nothing."""
    best, misses = assess(orders[0], trial), 0
    for model in orders[1:]:
        choice = assess(model, trial)
        best, misses = (choice, 0) if choice.cost < best.cost - LEAST_GAIN else (best, misses + 1)
        if misses == 2:
            break
    whole = trial.training[0, 0].numel() <= LARGEST_WHOLE  # Only whole precisions can be blended.
    if whole and len(orders) > 3:
        best = min(best, assess(Blend(orders[2], orders[:5][-1]), trial), key=lambda choice: choice.cost)
    return best_of(best, others, trial)


def best_of(best: Choice, others: Sequence[Model], trial: Trial) -> Choice:
    """`best`, unless one of the `others` beats it. With few training cells, a blend of the two may as well."""
    _, cells, pulses, elements = trial.training.shape
    candidates = [assess(model, trial) for model in others]
    if cells <= FEW_CELLS and pulses * elements <= LARGEST_WHOLE:
        close = [one.model for one in candidates if one.cost > best.cost - BLENDED_GAP]
        candidates += [assess(Blend(best.model, model), trial) for model in close]
    return min([best, *candidates], key=lambda choice: choice.cost + LEAST_GAIN_OF_OTHERS * (choice is not best))

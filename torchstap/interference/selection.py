"""Choosing the model for a background that is alike along range."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from torchstap.interference.autoregression import LARGEST_WHOLE, Autoregression, run_starts
from torchstap.interference.model import Model
from torchstap.interference.precision import Precision
from torchstap.interference.sparse import FEW_CELLS
from torchstap.interference.trial import Choice, Trial
from torchstap.support.checks import InputError

# Beyond 4, neighbouring orders differ too little for held-out cells to tell.
ORDERS = (0, 1, 2, 3, 4, 6, 8)
# The most rows that the covariance of a run may have, at an order above 2.
LARGEST_RUN = 128
# A higher order has to lower the cost by this much, which stands for about 0.04 dB of SINR.
LEAST_GAIN = 0.006
# Another model has to lower it by more, as its wider notch costs slow targets more than the mean shows.
LEAST_GAIN_OF_OTHERS = 0.024
# A model that leads by more than this, about 1 dB, gains nothing from a blend with the autoregression.
BLENDED_GAP = 0.15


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


def autoregressions(pulses: int, elements: int, missing: tuple[int, ...], order: int | None) -> list[Model]:
    """The models of the given `order`, or of all that are worth trying."""
    if order is not None and not run_starts(pulses, order + 1, missing):
        raise InputError(f"order {order} needs {order + 1} pulses in a row, which the data do not have; lower it")
    usable = [p for p in ORDERS if run_starts(pulses, p + 1, missing) and (p <= 2 or (p + 1) * elements <= LARGEST_RUN)]
    return [Autoregression(p, missing) for p in (usable if order is None else [order])]


def choose(orders: Sequence[Model], others: Sequence[Model], trial: Trial, shape: tuple[int, ...]) -> Choice:
    """The best in a `trial` with training cells of the `shape` (K, N, M)."""
    cells, pulses, elements = shape
    blendable = pulses * elements <= LARGEST_WHOLE  # Only whole precisions can be blended.
    best = _best_order(orders, trial, cells)
    if blendable and len(orders) > 3:
        blend = trial.assess(Blend(orders[2], orders[:5][-1]), cells)
        best = blend if blend.cost < best.cost else best

    rivals = [trial.assess(model, cells) for model in others]
    if blendable and cells <= FEW_CELLS:
        close = [rival.model for rival in rivals if rival.cost > best.cost - BLENDED_GAP]
        rivals += [trial.assess(Blend(best.model, model), cells) for model in close]
    rival = min(rivals, key=lambda choice: choice.cost, default=best)
    return rival if rival.cost < best.cost - LEAST_GAIN_OF_OTHERS else best


def _best_order(orders: Sequence[Model], trial: Trial, training_cells: int) -> Choice:
    """The `orders` are tried until two in a row gain nothing."""
    best, misses = trial.assess(orders[0], training_cells), 0
    for model in orders[1:]:
        choice = trial.assess(model, training_cells)
        best, misses = (choice, 0) if choice.cost < best.cost - LEAST_GAIN else (best, misses + 1)
        if misses == 2:
            break
    return best

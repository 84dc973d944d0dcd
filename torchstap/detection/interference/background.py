"""A cube's interference: which model describes it, and the filter of each group of range cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchstap.detection.interference.autoregression import LARGEST_WHOLE, Autoregression, run_starts
from torchstap.detection.interference.matched import Grid, Levelling, Whitened, output_power, whiten
from torchstap.detection.interference.precision import Precision, quadratic_form
from torchstap.detection.snapshots import BLOCK_BYTES, recover
from torchstap.model import InputError, steering
from torchstap.solvers import Solver

# Beyond 4, neighbouring orders differ too little for held-out cells to tell.
ORDERS = (0, 1, 2, 3, 4, 6, 8)
# The most rows that the covariance of a run may have, at an order above 2.
LARGEST_RUN = 128
# A higher order has to lower the cost by this much, which is 0.04 dB.
LEAST_GAIN = 0.01
# Another model has to lower it by more, as its wider notch costs slow targets more than the mean shows.
LEAST_GAIN_OF_OTHERS = 0.04
# Where the SINR is below this share of its mean, a further loss hardly counts.
NOTCH = 0.1


class Model(Protocol):
    """From G sets of training cells (G, K, N, M) of unit noise power to their precision. `str` describes it."""

    @property
    def floor(self) -> float:
        """The eigenvalue of its covariance up to which all is noise."""

    def __call__(self, training: Tensor) -> Precision: ...


@dataclass(frozen=True)
class SparseCovariance:
    """The covariance of a sparse profile. It needs the fewest cells, where the ideal grid describes the radar."""

    solver: Solver
    gain_phase: Tensor
    missing: tuple[int, ...] = ()
    floor: float = 1.0

    def __str__(self) -> str:
        return "a sparse angle-Doppler profile"

    def __call__(self, training: Tensor) -> Precision:
        covariance = recover(self.solver, training, self.gain_phase).covariance(torch.complex128)
        return Precision.of_covariance(covariance, training.shape[2]).without(self.missing)


@dataclass(frozen=True)
class Blend:
    """The mean of two models' precisions. Their errors differ, so it can beat both."""

    first: Model
    second: Model

    def __str__(self) -> str:
        if isinstance(self.first, Autoregression) and isinstance(self.second, Autoregression):
            return f"autoregressions of orders {self.first.order} and {self.second.order}"
        return f"a blend of {self.first} with {self.second}"

    @property
    def floor(self) -> float:
        return self.first.floor

    def __call__(self, training: Tensor) -> Precision:
        first, second = self.first(training), self.second(training)
        return replace(first, matrix=(first.matrix + self.second.floor / self.floor * second.matrix) / 2)


class Choice(NamedTuple):
    """A model, how to level its output, and the `cost` that it was chosen by."""

    model: Model
    levelling: Levelling
    cost: float


class Trial(NamedTuple):
    """G sets of `training` cells (G, K, N, M), with cells `held_out` (G, T, N, M), of which those `counted` count."""

    training: Tensor
    held_out: Tensor
    counted: Tensor
    gain_phase: Tensor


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
    grid = Grid.covering(pulses, trial.gain_phase)
    gain = quadratic_form(whitened.precision.gain_lags, grid.doppler, grid.across)
    passed = (output_power(whitened, grid, None, torch.complex128) / gain[:, None])[trial.counted].mean(0)
    sinr = 1 / passed.clamp_min(1e-30)
    cost = -(sinr + NOTCH * sinr.mean()).log().mean().item()
    return Choice(model, Levelling.of(whitened.clutter[trial.counted], count, pulses), cost)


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
    rivals = [assess(model, trial) for model in (*others, *(Blend(best.model, other) for other in others if whole))]
    return min([best, *rivals], key=lambda choice: choice.cost + LEAST_GAIN_OF_OTHERS * (choice is not best))


@dataclass(frozen=True)
class Background:
    """What the second stage of `detect` passes on: the calibration, and how to whiten any cell.

    Attributes:
        cells: (K, N, M), of unit noise power, without the pulse phases, and zero where there are no data.
        noise_floor: That unit, in the data's.
        gain_phase: (M,).
        pulse_phase: (N,).
        choice: The model.
        tested: (groups, T), the cells that share each filter. The last cell fills up the last group.
        training: (groups, training cells).
        own: Whether the detector's statistic is this filter's output. If not, it only serves to refine the peaks.
    """

    cells: Tensor
    noise_floor: float
    gain_phase: Tensor
    pulse_phase: Tensor
    choice: Choice
    tested: Tensor
    training: Tensor
    own: bool = False

    def whitened(self, groups: Tensor, points: int = 0) -> Iterator[tuple[Tensor, Whitened]]:
        """Those `groups`, a block at a time, which leaves room for so many `points` of output for each cell."""
        model, samples = self.choice.model, self.cells[0].numel()
        fitting = self.training.shape[1] * samples * 3 if isinstance(model, Autoregression) else samples**2
        size = max(1, min(64, int(BLOCK_BYTES / 16 / (fitting + self.tested.shape[1] * (points + samples)))))
        for block in groups.split(size):
            precision = model(self.cells[self.training[block]])
            yield block, whiten(precision, self.cells[self.tested[block]], model.floor)

    def weights(self, cell: int, doppler: Tensor, spatial: Tensor) -> Tensor:
        """The filters (D, S, N, M) of one cell, for data of unit noise power that still have their pulse phases."""
        return self.weights_at(torch.tensor([cell], device=self.cells.device), doppler, spatial)[0]

    def weights_at(self, cells: Tensor, doppler: Tensor, spatial: Tensor) -> Tensor:
        """`weights` (B, D, S, N, M) of the `cells` (B,), with one fit for those that share a filter."""
        groups, where = (cells // self.tested.shape[1]).unique(return_inverse=True)
        precision = self.choice.model(self.cells[self.training[groups]])
        each = [filter_weights(precision[i : i + 1], self.gain_phase, doppler, spatial) for i in range(len(groups))]
        return torch.stack(each)[where] * self.pulse_phase[:, None]


def filter_weights(precision: Precision, gain_phase: Tensor, doppler: Tensor, spatial: Tensor) -> Tensor:
    """Qs / √(sᴴQs), (D, S, N, M), for one Q."""
    across = gain_phase * steering(spatial, len(gain_phase))
    steer = (steering(doppler, precision.pulses)[:, None, :, None] * across[:, None]).flatten(0, 1)[None]
    solved = precision(steer)
    gain = torch.linalg.vecdot(steer.flatten(2), solved.flatten(2)).real.clamp_min(1e-300)
    return (solved * gain.rsqrt()[..., None, None])[0].unflatten(0, (len(doppler), -1))

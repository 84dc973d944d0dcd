"""Losses. Each takes the model and a batch, and returns named terms in dB that add up to the loss.

Logarithms make scenes of different difficulty count alike.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.model import InputError, calibration_error
from torchstap.model.checks import check_number
from torchstap.simulation.draws import Draws
from torchstap.simulation.scene import draw_errors
from torchstap.solvers import Solution, Solver
from torchstap.solvers.solution import squared_magnitude


class Batch(NamedTuple):
    """Problems of unit noise power.

    Attributes:
        x: (B, L, N, M).
        seed: (), for a loss that draws random numbers.
        signal: `x` without noise and errors, if known.
        gain_phase: (B, M), if known.
    """

    x: Tensor
    seed: Tensor
    signal: Tensor | None = None
    gain_phase: Tensor | None = None


@dataclass(frozen=True)
class SupervisedLoss:
    """The calibration error, and the error of the fit against the noise-free echo.

    Args:
        calibration: Weight of the first.
        fit: Weight of the second.
    """

    calibration: float = 1.0
    fit: float = 1.0

    def __post_init__(self) -> None:
        check_number("the calibration weight", self.calibration, 0)
        check_number("the fit weight", self.fit, 0)

    def __call__(self, model: Solver, batch: Batch) -> dict[str, Tensor]:
        if batch.signal is None or batch.gain_phase is None:
            raise InputError("the supervised loss needs the truth; train on measured cells with loss=self_supervised")
        solution = model(batch.x)
        echo = batch.gain_phase[:, None, None] * batch.signal
        return {
            "calibration": self.calibration * _mean_db(calibration_error(batch.gain_phase, solution.gain_phase)),
            "fit": self.fit * _mean_db(_misfit(solution, echo)),
        }


@dataclass(frozen=True)
class SelfSupervisedLoss(SupervisedLoss):
    """The same two terms without truth, from two views of the data.

    One view has white noise of the data's own power added and the other has it subtracted, which makes
    their noises independent: the fit to one is scored against the other. Each view also gets random
    gain/phase errors of its own, and the two calibrations must differ by just those.

    Args:
        error: The added errors reach this in gain, and this times π in phase.
    """

    error: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("error", self.error, 0.001, 0.5)

    def __call__(self, model: Solver, batch: Batch) -> dict[str, Tensor]:
        x = batch.x
        draws = Draws(torch.Generator(x.device).manual_seed(int(batch.seed)), x.dtype)
        added = draw_errors(draws, self.error, self.error, 2, len(x), x.shape[-1])
        noise = math.sqrt(model.noise_power) * draws.gaussian(*x.shape)
        views = torch.stack([x + noise, x - noise])
        solution = model(added[:, :, None, None] * views)
        first, second = solution.gain_phase / added
        return {
            "calibration": self.calibration * _mean_db(calibration_error(first, second * (first != 0))),
            "fit": self.fit * _mean_db(_misfit(solution, added[:, :, None, None] * views.flip(0))),
        }


def _misfit(solution: Solution, reference: Tensor) -> Tensor:
    """In the data's frame, where the scale and ramp that no data can fix cancel out."""
    fit = solution.gain_phase[..., None, None, :] * solution.dictionary(solution.profile)
    return squared_magnitude(fit - reference).mean((-3, -2, -1))


def _mean_db(error: Tensor) -> Tensor:
    return 10 * torch.log10(error + 1e-12).mean()

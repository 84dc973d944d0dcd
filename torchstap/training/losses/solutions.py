"""Losses. Each takes the model and a batch, and returns named terms in dB that add up to the loss.

Logarithms make scenes of different difficulty count alike.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchstap.detection.detectors.median_cfar import window_sums
from torchstap.interference.metrics import output_sinr
from torchstap.interference.stationary import solution_weights
from torchstap.model import Dictionary, calibration_error, frequency_grid
from torchstap.simulation.draws import Draws
from torchstap.simulation.scene import draw_errors
from torchstap.solvers import Solution, Solver
from torchstap.solvers.channels import restrict
from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.checks import InputError, check_number, check_positive
from torchstap.support.devices import resident, uploaded
from torchstap.support.medians import true_median
from torchstap.training.data.batch import Batch
from torchstap.training.data.labels import STEERED, label, require
from torchstap.training.losses.beams import beams_for

# At boresight, Doppler beyond this many resolution cells from zero is clear of the clutter ridge.
CLEAR_CELLS = 2


@dataclass(frozen=True)
class SinrLoss:
    """What the AMF loses against the clairvoyant filter, through every flaw of the simulated radar.

    The loss is log(1 + d), where d is the mean in dB over the Dopplers. The logarithm keeps the hardest scenes from
    ruling the others.

    Args:
        notch_db: Dopplers are left out where the clairvoyant filter is this far below its best.
    """

    notch_db: float = 15.0

    def __post_init__(self) -> None:
        check_positive("notch_db", self.notch_db)

    def __call__(self, model: Solver, batch: Any) -> dict[str, Tensor]:
        cure = "SimulatedScenes(steering=True) has the true steering vectors, and measured cells take loss=held_out"
        require(batch, STEERED, "the SINR loss", cure)
        solution = model(batch.x)
        look = solution.dictionary.nominal.sky.at_known(batch.spatial)
        share, best = _kept_sinr(solution, batch.doppler, look, batch.steering, batch.covariance)
        lost = -10 * (share + 1e-9).log10()
        counted = best > best.amax(1, keepdim=True) * 10 ** (-self.notch_db / 10)
        return {"sinr": ((lost * counted).sum(1) / counted.sum(1)).log1p().mean().float()}


@dataclass(frozen=True)
class SupervisedLoss:
    """Errors against the truth. Each of the first three terms counts if the batch has its labels.

    Args:
        calibration: Weight of the calibration error, from `gain_phase`.
        fit: Weight of the error of the fit against the noise-free echo, from `signal` and `gain_phase`.
        contrast: Weight of how little the targets stand out in the profile, from `target_doppler`, and from
            `target_spatial` unless they lie at boresight. A dense profile can fit well, so a model for the median
            CFAR needs this. A joint model, which is for the AMF, skips it.
        sinr: Weight of the SINR loss of the AMF outside the clutter notch. It needs `covariance` and `gain_phase`.
    """

    calibration: float = 1.0
    fit: float = 0.15
    contrast: float = 1.5
    sinr: float = 0.0

    def __post_init__(self) -> None:
        _check_weights(calibration=self.calibration, fit=self.fit, contrast=self.contrast, sinr=self.sinr)

    def __call__(self, model: Solver, batch: Any) -> dict[str, Tensor]:
        used, solution, terms = self._terms_for(model, batch), model(batch.x), {}
        if "calibration" in used:
            error = calibration_error(batch.gain_phase, solution.gain_phase, model.dictionary.nominal)
            terms["calibration"] = self.calibration * _mean_db(error)
        if "fit" in used:
            terms["fit"] = self.fit * _mean_db(_misfit(solution, batch.gain_phase[:, None, None] * batch.signal))
        if "contrast" in used:
            missed = _missed_contrast(solution, batch.target_doppler, label(batch, "target_spatial"))
            terms["contrast"] = self.contrast * missed
        if self.sinr:
            terms["sinr"] = self.sinr * _lost_sinr(solution, batch.gain_phase, batch.covariance)
        return terms

    def _terms_for(self, model: Solver, batch: Any) -> list[str]:
        labels: dict[str, tuple[str, ...]] = {
            "calibration": ("gain_phase",)
        }  # It is logged even with a weight of zero.
        if self.fit:
            labels["fit"] = ("signal", "gain_phase")
        if self.contrast and not model.joint:
            labels["contrast"] = ("target_doppler",)
        used = [term for term, names in labels.items() if all(label(batch, name) is not None for name in names)]
        if not any(getattr(self, term) for term in used) and not (used and self.sinr):
            wanted = dict.fromkeys(f"'{names[0]}'" for term, names in labels.items() if getattr(self, term))
            raise InputError(
                f"the supervised loss needs one of the labels {', '.join(wanted) or 'of a simulation'} in each item; "
                "without any, use experiment=fine_tune, or loss=self_supervised"
            )
        if self.sinr:
            require(
                batch, ("covariance", "gain_phase"), "the sinr term", "use SimulatedScenes(covariance=True), or sinr=0"
            )
        return used


@dataclass(frozen=True)
class SelfSupervisedLoss:
    """The calibration and fit terms without truth, from two views of the data.

    One view has white noise of the data's own power added and the other has it subtracted, which makes
    their noises independent: the fit to one is scored against the other. Each view also gets random
    gain/phase errors of its own, and the two calibrations must differ by just those.

    Args:
        calibration: Weight of the calibration term.
        fit: Weight of the fit term.
        error: The added errors reach this in gain, and this times π in phase.
    """

    calibration: float = 1.0
    fit: float = 1.0
    error: float = 0.1

    def __post_init__(self) -> None:
        _check_weights(calibration=self.calibration, fit=self.fit)
        check_number("error", self.error, 0.001, 0.5)

    def __call__(self, model: Solver, batch: Batch) -> dict[str, Tensor]:
        x = batch.x
        draws = Draws(torch.Generator().manual_seed(int(batch.seed)), x.dtype)
        added = uploaded(draw_errors(draws, self.error, self.error, 2, len(x), x.shape[-1]), x.device)
        noise = math.sqrt(model.noise_power or 1.0) * uploaded(draws.gaussian(*x.shape), x.device)
        views = torch.stack([x + noise, x - noise])
        solution = model(added[:, :, None, None] * views)
        first, second = solution.gain_phase / added
        return {
            "calibration": self.calibration
            * _mean_db(calibration_error(first, second * (first != 0), model.dictionary.nominal)),
            "fit": self.fit * _mean_db(_misfit(solution, added[:, :, None, None] * views.flip(0))),
        }


@dataclass(frozen=True)
class HeldOutLoss:
    """How badly the covariance from every second snapshot predicts the others, which needs no truth.

    It is their negative log-likelihood, in dB for each sample. A dictionary that does not fit leaves clutter outside
    the covariance or spreads power over the grid, and either costs likelihood, so this is the loss to learn one by.
    """

    def __call__(self, model: Solver, batch: Batch) -> dict[str, Tensor]:
        if batch.x.shape[1] < 2:
            raise InputError("the held-out loss needs two snapshots or more in each problem")
        solution, held_out = model(batch.x[:, ::2]), batch.x[:, 1::2]
        live = ~solution.dead_channels[:, None, None] & (held_out != 0).any(3, keepdim=True).any(1, keepdim=True)
        covariance = restrict(solution.covariance(torch.complex128), live.flatten(1)) + (~live).flatten(1).diag_embed()
        factor = torch.linalg.cholesky_ex(covariance).L
        white = torch.linalg.solve_triangular(factor, (held_out * live).flatten(2).mT.to(factor), upper=False)
        nepers = squared_magnitude(white).mean() + 2 * factor.diagonal(0, 1, 2).real.log().mean()
        return {"likelihood": (10 / math.log(10) * nepers).float()}


def _check_weights(**weights: float) -> None:
    if not sum(check_number(f"the weight of {name}", value, 0) for name, value in weights.items()):
        raise InputError(f"the weights of {', '.join(weights)} are all zero")


def _missed_contrast(solution: Solution, target_doppler: Tensor, target_spatial: Tensor | None = None) -> Tensor:
    """How far, in dB, the median CFAR's statistic at the targets stays below its tail at boresight."""
    dictionary = solution.dictionary
    grid = dictionary.doppler.to(target_doppler)
    looks, beam = beams_for(dictionary, _boresight(dictionary, grid.device), target_doppler, target_spatial)
    floor = (solution.noise_power[:, None] / (dictionary.pulses * dictionary.elements)).sqrt()
    sums = window_sums(solution, grid, looks).double() / floor[..., None, None]
    statistic = sums / true_median(sums, 1).clamp_min(1)[:, None]
    clear = grid.abs() >= CLEAR_CELLS / dictionary.pulses
    present = ~target_doppler.isnan()
    empty = ~present[..., None] & clear
    # The sixth power weighs the tail, where the threshold lies.
    background = ((statistic[..., 0].pow(6) * empty).sum() / empty.sum().clamp_min(1) + 1).pow(1 / 6)
    nearest = (grid - target_doppler.nan_to_num()[..., None]).abs().argmin(-1)
    at_target = statistic.flatten(2).gather(-1, (nearest * len(looks) + beam)[..., None])[..., 0]
    shortfall = (background / (at_target + 0.5)).square() + 0.05
    counted = present & clear[nearest] if target_spatial is None else present
    return (10 * shortfall.log10() * counted).sum() / counted.sum().clamp_min(1)


def _lost_sinr(solution: Solution, gain_phase: Tensor, covariance: Tensor) -> Tensor:
    """In dB, at boresight. Each Doppler counts by the share of the SNR that the clairvoyant filter keeps."""
    dictionary = solution.dictionary
    doppler = resident(frequency_grid(dictionary.pulses) + 0.5 / dictionary.pulses, covariance.device)
    look = _boresight(dictionary, covariance.device)
    steering = gain_phase[:, None, None] * dictionary.steering(doppler, look)[:, 0]
    share, best = _kept_sinr(solution, doppler, look, steering, covariance)
    return -10 * (((share + 1e-6).log10() * best).sum(1) / best.sum(1)).mean()


def _kept_sinr(
    solution: Solution, doppler: Tensor, look: Tensor, steering: Tensor, covariance: Tensor
) -> tuple[Tensor, Tensor]:
    """The AMF's SINR over that of the clairvoyant filter, and the latter. Both are (B, D).

    The `steering` vectors (B, D, N, M) and the `covariance` are the true ones.
    """
    weights = solution_weights(solution, doppler, look)
    # This is `optimum_sinr`, which would wait for a GPU to say that its solve has not failed.
    factor = torch.linalg.cholesky_ex(covariance).L
    white = torch.linalg.solve_triangular(factor, steering.flatten(2).mT.to(factor), upper=False)
    best = squared_magnitude(white).sum(1)
    return output_sinr(weights[:, :, 0], steering, covariance) / best, best


def _boresight(dictionary: Dictionary, device: torch.device) -> Tensor:
    return resident(dictionary.nominal.sky.at(torch.zeros(1, dtype=torch.float64)), device)


def _misfit(solution: Solution, reference: Tensor) -> Tensor:
    """In the data's frame, where the scale and ramp that no data can fix cancel out."""
    return squared_magnitude(solution.echoes() - reference).mean((-3, -2, -1))


def _mean_db(error: Tensor) -> Tensor:
    return 10 * torch.log10(error + 1e-12).mean()

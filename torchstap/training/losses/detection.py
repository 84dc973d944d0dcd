"""A loss through a detector's own statistic, on planted targets."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstap.detection import AMF, Detector, MedianCFAR, Windows
from torchstap.interference.snapshots import noise_power_in, recover
from torchstap.model import frequency_grid
from torchstap.model.steering import wrap
from torchstap.simulation.draws import Draws
from torchstap.solvers import JIEADM, Solver
from torchstap.solvers.channels import heard_pulses
from torchstap.support.checks import InputError, check_frequency, check_number
from torchstap.support.devices import resident, uploaded
from torchstap.training.data.batch import SteeredBatch
from torchstap.training.data.labels import STEERED, label, require
from torchstap.training.losses.beams import beams_for

# The target-free statistics are averaged in this power, which weighs their tail, where a threshold would lie.
TAIL_ORDER = 3
# A target this far above that tail is found at any usual Pfa, so a wider margin earns little.
ENOUGH_DB = 13.0
# A simulated problem has so many target-free cells under test, and each is tested again with a target in it.
SIMULATED_CELLS = 4
# Measured cells are tested at so many Dopplers to a resolution cell.
DOPPLER_DENSITY = 3


class _Trial(NamedTuple):
    """Target-free `cells` (B, T, N, M) and their `training` cells, with the `steering` (B, D, N, M) of targets."""

    cells: Tensor
    training: Tensor
    steering: Tensor
    doppler: Tensor
    look: Tensor


@dataclass(frozen=True)
class DetectionLoss:
    """How little planted targets stand out in a detector's statistic: minus their margin over its tail, in dB.

    On simulated scenes the cells under test are drawn from the true covariance, and the targets have the true steering
    vectors. Measured cells need no truth: there the targets are steered through the calibration that `JIEADM` finds.
    Those `cells` under test that are labelled with a `cell_doppler` hold a real target, which takes the planted one's
    place. It lies at `cell_spatial`, if there is that label too.

    Args:
        detector: By default `AMF` for a solver whose snapshots share a support, and else `MedianCFAR`.
        snr_db: Of a target, summed over all pulses and elements. Choose one that is just detectable.
        spatial: Where the targets lie in measured cells; None is boresight. Simulated scenes have looks of their own.
    """

    detector: Detector | None = None
    snr_db: float = 20.0
    spatial: float | None = None

    def __post_init__(self) -> None:
        check_number("snr_db", self.snr_db)
        check_frequency("spatial", self.spatial or 0.0)
        if self.detector is not None and (not isinstance(self.detector, Detector) or "solver" in self.detector.ignored):
            raise InputError(f"the detection loss needs a detector that uses the solver, got {self.detector!r}")

    def __call__(self, model: Solver, batch: Any) -> dict[str, Tensor]:
        empty, target = self.levels(model, batch)
        return {"detection": shortfall_db(empty, target).mean()}

    def levels(self, model: Solver, batch: Any) -> tuple[Tensor, Tensor]:
        """log(1 + statistic) for each problem's target-free tests (B, ·), and for its targets (B, ·).

        The first is −inf for a cell with a real target.
        """
        detector = self.detector or (AMF() if model.joint else MedianCFAR())
        x = batch.x
        detector.check(model)
        model = model.at_noise(1.0)
        draws = Draws(torch.Generator().manual_seed(int(batch.seed)), x.dtype)
        is_simulated = label(batch, "cells") is None and all(label(batch, name) is not None for name in STEERED)
        trial = _simulated(model, batch, draws) if is_simulated else self._measured(model, batch)
        problems, tested = trial.cells.shape[:2]
        which = uploaded(torch.randint(len(trial.doppler), (problems, tested), generator=draws.generator), x.device)
        size = math.sqrt(noise_power_in(x, model) * 10 ** (self.snr_db / 10) / x.shape[-2:].numel())
        echoes = trial.steering.take_along_dim(which[..., None, None], 1).to(x)
        echoes = size * uploaded(draws.phase(problems, tested, 1, 1), x.device) * echoes
        looks, beam, real = trial.look, torch.zeros_like(which), torch.zeros_like(which, dtype=torch.bool)
        if not is_simulated and (doppler := label(batch, "cell_doppler")) is not None:
            real = ~doppler.isnan()
            looks, beam = beams_for(model.dictionary, trial.look, doppler, label(batch, "cell_spatial"))
            nearest = wrap(trial.doppler - doppler.nan_to_num()[..., None]).abs().argmin(-1)
            which, beam, echoes = nearest.where(real, which), beam * real, echoes * ~real[..., None, None]

        windows = Windows(torch.cat([trial.cells, trial.cells + echoes], 1), trial.training, together=True)
        statistic_db = detector.score(model, windows, trial.doppler, looks).statistic_db
        # Below 0 dB a statistic says nothing, and that of an empty profile is −inf.
        level = torch.nn.functional.softplus(statistic_db * (math.log(10) / 10))
        empty = level[:, :tested, :, 0].masked_fill(real[..., None], -math.inf)
        target = level[:, tested:].flatten(2).take_along_dim((which * len(looks) + beam)[..., None], 2)
        return empty.flatten(1), target[..., 0]

    def _measured(self, model: Solver, batch: Any) -> _Trial:
        cure = "SimulatedScenes(steering=True), MeasuredCells(windows=True) and RecordedCells(windows=True) serve it"
        require(batch, ("cells",), "the detection loss", cure)
        training, cells, pulses = batch.x, batch.cells, batch.x.shape[2]
        doppler = resident(frequency_grid(DOPPLER_DENSITY * pulses), cells.device)
        look = model.dictionary.nominal.sky.at(torch.tensor([self.spatial or 0.0], dtype=torch.float64))
        look = resident(look, cells.device)
        # Through its own calibration, a model could let that drift and never lose a planted target.
        reference = JIEADM(model.dictionary, tol=0, noise_power=model.noise_power)
        reference.validate = model.validate
        with torch.no_grad():
            steering = recover(reference, training, None).steering(doppler, look)[:, :, 0]
        return _Trial(cells, training, steering * heard_pulses(training)[:, None, :, None], doppler, look)


def shortfall_db(empty: Tensor, target: Tensor) -> Tensor:
    """(...), from the `levels` of target-free tests (..., E) and of targets (..., T)."""
    count = (empty > -math.inf).sum(-1, keepdim=True).to(empty)
    empty = empty.where(count > 0, 0)  # A problem whose cells all hold targets has a tail of nothing.
    tail = (
        (TAIL_ORDER * empty).logsumexp(-1, keepdim=True) - count.where(count > 0, empty.shape[-1]).log()
    ) / TAIL_ORDER
    return 10 * ((tail - target).exp() + 10 ** (-ENOUGH_DB / 10)).log10().mean(-1)


def _simulated(model: Solver, batch: SteeredBatch, draws: Draws) -> _Trial:
    factor = torch.linalg.cholesky_ex(batch.covariance).L
    white = uploaded(draws.gaussian(len(factor), SIMULATED_CELLS, factor.shape[-1]), factor.device).to(factor)
    cells = (white @ factor.mT).unflatten(2, batch.x.shape[2:]).to(batch.x)
    return _Trial(cells, batch.x, batch.steering, batch.doppler, model.dictionary.nominal.sky.at_known(batch.spatial))

"""What the benchmark measures. Its scenes and its settings are in `benchmark`."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from torchstap.detection import AMF, Detector
from torchstap.evaluation import intervals
from torchstap.evaluation.study import BLOCK, Arrays, Block, Case, Rows, Study, as_arrays
from torchstap.interference.metrics import optimum_sinr, output_power, output_sinr
from torchstap.model import calibration_error, frequency_grid
from torchstap.simulation import seeded_generator
from torchstap.solvers import Solver
from torchstap.support.arithmetic import decibels, squared_magnitude
from torchstap.support.checks import InputError

# Training draws from the streams 100 to 102, and the other studies from those below. No seed of theirs reaches this.
STREAM = 200
DOPPLER_POINTS, RESAMPLES, NEWTON_STEPS = 20, 200, 12


@dataclass(kw_only=True)
class BenchmarkStudy(Study):
    """Measures the AMF that each solver gives, from each of several numbers of training cells.

    The filter is linear and the interference Gaussian, so the true covariance gives each trial's Pfa and Pd exactly.

    Args:
        version: Of the benchmark that these settings belong to.
        training_cells: The numbers to try. Each takes the nearest of the same cells.
        notch_db: Dopplers are left out where the clairvoyant filter itself loses this much of the SNR.
        pfa: Each Doppler has the one threshold that gives this over all the trials.
        sinr_db: Of a Swerling 1 target, behind the clairvoyant filter.
    """

    version: int
    training_cells: Sequence[int]
    notch_db: float
    pfa: float
    sinr_db: float

    kind: ClassVar[str] = "benchmark"
    objective: ClassVar[str] = "-sinr_loss_db"

    def generator(self, block: Block) -> torch.Generator:
        return seeded_generator(self.seed, STREAM, block.first)

    def measure(self, case: Case, solver: Solver, detector: Detector, block: Block) -> Arrays:
        trials = self.draw(case, solver, AMF(max(self.training_cells)), block)
        radar = case.scene.radar
        doppler = (frequency_grid(DOPPLER_POINTS) + 0.5 / DOPPLER_POINTS).to(self.device)
        training, known, covariance = trials.windows.training, trials.windows.gain_phase, trials.windows.covariance
        steering = trials.steering(radar, doppler, 0 * doppler[:1])
        assert covariance is not None
        best, by_count = optimum_sinr(steering, covariance), []
        solver(training[:1, :1], None if known is None else known[:1]).profile.cpu()  # A first call may compile.
        for count in self.training_cells:
            start = time.perf_counter()
            solution = solver(training[:, :count], known)
            finite = bool(solution.power.isfinite().all() & solution.gain_phase.isfinite().all())  # It waits for a GPU.
            seconds = (time.perf_counter() - start) / block.size
            if not finite:
                raise InputError(
                    f"{type(solver).__name__} gives NaN or infinity on the benchmark's scene '{case.name}'"
                )
            weights = AMF.weights(solution, doppler)[:, :, 0].to(covariance)
            measured = {
                "kept": output_sinr(weights, steering, covariance) / best,
                "residue": output_power(weights, covariance),
                "calibration": calibration_error(trials.gain_phase, solution.gain_phase),
                "seconds": torch.full((block.size,), seconds),
            }
            by_count.append(measured)
        learned = solver.own_parameters().values()
        return as_arrays(
            **{name: torch.stack([one[name] for one in by_count], 1).float() for name in by_count[0]},
            optimum_db=decibels(best * case.scene.noise_power / squared_magnitude(steering).sum((2, 3))).float(),
            parameters=torch.full((block.size,), sum(value.numel() * (1 + value.is_complex()) for value in learned)),
        )

    def summarise(self, case: Case, results: Mapping[str, Arrays]) -> Rows:
        for row in self._rows([results["test"]]):
            yield "scenes", row

    def summarise_together(self, results: Sequence[tuple[Case, Mapping[str, Arrays]]]) -> Rows:
        for row in self._rows([one["test"] for _, one in results]):
            yield "summary", {"case": "all scenes", **row}

    def _rows(self, scenes: list[Arrays]) -> list[dict[str, Any]]:
        """A row for each number of cells. The scenes share their seeds, so a trial is its mean over them."""
        trials, rows = min(len(scene["kept"]) for scene in scenes), []
        scenes = [{name: values[:trials].astype(float) for name, values in scene.items()} for scene in scenes]
        counted = [scene["optimum_db"].mean(0) > -self.notch_db for scene in scenes]
        again = np.random.default_rng(self.seed).integers(trials, size=(RESAMPLES, trials))
        picks = np.vstack([np.arange(trials), again])
        for column, count in enumerate(self.training_cells):
            kept, residue = (
                [scene[name][:, column][:, used] for scene, used in zip(scenes, counted, strict=True)]
                for name in ("kept", "residue")
            )
            loss = np.mean([10 * np.log10(one + 1e-10).mean(1) for one in kept], 0)
            pd = np.mean([self.pd(one[picks], level[picks]) for one, level in zip(kept, residue, strict=True)], 0)
            calibration = np.mean([10 * np.log10(scene["calibration"][:, column] + 1e-12) for scene in scenes], 0)
            seconds = np.concatenate([scene["seconds"][::BLOCK, column] for scene in scenes])
            row: dict[str, float] = {
                "version": self.version,
                "trials": trials,
                "pfa": self.pfa,
                "training_cells": count,
            }
            row |= intervals.mean(loss).columns("sinr_loss_db")
            # A threshold rests on the worst trials, so resampling errs to one side. The interval is even about the Pd.
            margin = np.quantile(abs(pd[1:] - pd[0]), 0.95)
            row |= intervals.Estimate(pd[0], max(pd[0] - margin, 0), min(pd[0] + margin, 1)).columns("pd")
            row |= intervals.mean(calibration).columns("calibration_db") | intervals.median(seconds).columns("seconds")
            rows.append(row | {"parameters": int(scenes[0]["parameters"][0])})
        return rows

    def pd(self, kept: NDArray, residue: NDArray) -> NDArray:
        """The mean Pd (...) of filters (..., trial, Doppler).

        Args:
            kept: Their SINR over that of the clairvoyant filter.
            residue: The power of the interference that they pass.
        """
        rate = 1 / residue
        # The logarithm of the Pfa is convex in the threshold, so Newton's method rises to the root.
        threshold = np.zeros_like(rate[..., :1, :])
        for _ in range(NEWTON_STEPS):
            excess = logsumexp(-threshold * rate, -2, keepdims=True) - math.log(self.pfa * rate.shape[-2])
            threshold = threshold + excess / (softmax(-threshold * rate, -2) * rate).sum(-2, keepdims=True)
        return np.exp(-threshold * rate / (1 + 10 ** (self.sinr_db / 10) * kept)).mean((-2, -1))

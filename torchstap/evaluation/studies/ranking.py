"""The figures that say which method to use: sensitivity, false alarms, SINR loss, slowest target and time."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import NDArray

from torchstap.detection import Detector, minimum_detectable_doppler
from torchstap.detection.cfar.empirical import empirical_threshold
from torchstap.evaluation import intervals
from torchstap.evaluation.study import Arrays, Block, Case, Rows, Study, as_arrays
from torchstap.interference.metrics import optimum_sinr, output_sinr
from torchstap.model import calibration_error, frequency_grid
from torchstap.model.steering import wrap
from torchstap.solvers import Solver
from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.checks import check_count, check_frequency, check_number

DOPPLER_POINTS, RESAMPLES = 50, 200
# Target-free tests lie this near the target's Doppler.
NULL_BAND = 0.1
# A Doppler is outside the notch if the clairvoyant filter keeps this share of the SNR there.
OUTSIDE_NOTCH = 0.5


@dataclass(kw_only=True)
class RankingStudy(Study):
    """Ranks methods by the SNR that they need.

    A trial tests several cells against one set of training cells, each without a target and at every SNR.

    The threshold for `pfa` comes from the cells without a target. The achieved Pfa is that of each half of the
    trials under the other half's threshold. The SNR for Pd 0.5 is the median of the SNRs at which a cell
    passes, which takes fewer trials than a Pd curve.

    Args:
        doppler: Of the target. The default is clear of the clutter in every scene preset.
        snr_db: Rising. The statistic's amplitude is interpolated between them.
        cells: Under test in each trial. A linear filter tests four times as many, which cost it next to nothing.
        pfa: To request.
    """

    doppler: float = -0.3
    snr_db: Sequence[float] = (-17, -12, -7, 1, 10, 20)
    cells: int = 4
    pfa: float = 1e-2

    kind: ClassVar[str] = "ranking"
    objective: ClassVar[str] = "snr_for_half_db"
    ignores: ClassVar[tuple[str, ...]] = ("pfa", "threshold_db")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_frequency("doppler", self.doppler)
        check_count("cells", self.cells)
        check_number("pfa", self.pfa, 0, 1, strict=True)
        check_count("the number of SNRs", len(self.snr_db), 2)
        for lower, higher in zip(self.snr_db, self.snr_db[1:], strict=False):
            check_number("each snr_db", higher, check_number("snr_db", lower), strict=True)

    def measure(self, case: Case, solver: Solver, detector: Detector, block: Block) -> Arrays:
        grid = frequency_grid(DOPPLER_POINTS)
        near = wrap(grid - self.doppler).abs() <= NULL_BAND + 1e-9
        cells, tested = detector.worth_testing(self.cells, near)
        trials = self.draw(case, solver, detector, block, cells)
        windows, look = trials.windows, detector.looks[:1].to(self.device)
        doppler = torch.cat([grid[tested], grid.new_tensor([self.doppler])]).to(self.device)
        steering = trials.steering(case.scene.radar, doppler, look)
        amplitudes = (case.scene.noise_power * 10 ** (doppler.new_tensor(self.snr_db) / 10)).sqrt()
        echoes = (trials.amplitudes[:, :1] * amplitudes)[..., None, None] * steering[:, -1:]
        planted = (windows.cells[:, :, None] + echoes[:, None].to(windows.cells)).flatten(1, 2)
        together = windows._replace(cells=torch.cat([windows.cells, planted], 1), together=True)

        start = time.process_time()
        scores = detector.score(solver, together, doppler, look)
        statistic = scores.statistic_db[..., 0].cpu()
        seconds = (time.process_time() - start) / block.size
        null = statistic[:, :cells, :-1]
        found = {
            "null": null[..., near[tested]].flatten(1),
            "target": statistic[:, cells:, -1].unflatten(1, (cells, -1)),
            "calibration": calibration_error(trials.gain_phase, scores.gain_phase, case.scene.radar.array),
            "seconds": torch.full((block.size,), seconds),
            "training_cells": torch.full((block.size,), detector.training_cells),
        }
        if scores.weights is not None and windows.covariance is not None:
            noise_limited = squared_magnitude(steering).sum((2, 3)) / case.scene.noise_power
            found["sinr"] = (output_sinr(scores.weights[:, :, 0], steering, windows.covariance) / noise_limited)[:, :-1]
            found["optimum"] = (optimum_sinr(steering, windows.covariance) / noise_limited)[:, :-1]
        return as_arrays(**found)

    def summarise(self, case: Case, results: Mapping[str, Arrays]) -> Rows:
        test, random = results["test"], np.random.default_rng(self.seed)
        null, target, count = test["null"], test["target"], len(test["null"])
        again = [self._needed(null[some], target[some]) for some in random.integers(count, size=(RESAMPLES, count))]
        snr = intervals.Estimate(self._needed(null, target), *np.quantile(again, [0.025, 0.975], method="nearest"))
        halves = (null[::2], null[1::2]) if count > 1 else (null, null)
        passed = np.concatenate([half > self._threshold(other) for half, other in (halves, halves[::-1])])
        row = {"training_cells": test["training_cells"][0], "trials": count, **snr.columns("snr_for_half_db")}
        row |= {"pfa": self.pfa, **intervals.proportion(passed).columns("achieved_pfa")}
        row["calibration_db"] = intervals.median(test["calibration"]).decibels().value
        if "sinr" in test:
            outside = test["optimum"].mean(0) >= min(OUTSIDE_NOTCH, 0.9 * test["optimum"].mean(0).max())
            row |= (
                intervals.mean((test["sinr"] / test["optimum"])[:, outside].mean(1)).decibels().columns("sinr_loss_db")
            )
            loss_db = 10 * torch.as_tensor(test["sinr"].mean(0)).log10()
            slowest = minimum_detectable_doppler(frequency_grid(DOPPLER_POINTS), loss_db)
            row["mdv_mps"] = abs(case.scene.radar.velocity(torch.tensor(slowest)).item()) if slowest < 0.5 else math.inf
        yield "summary", row | {"seconds": np.median(test["seconds"])}

    def _threshold(self, null: NDArray) -> float:
        return empirical_threshold(torch.as_tensor(null), self.pfa)

    def _needed(self, null: NDArray, target: NDArray) -> float:
        """The SNR for Pd 0.5; ±inf if that is beyond those tried."""
        threshold = 10 ** (self._threshold(null) / 20)
        amplitudes = 10 ** (np.asarray(self.snr_db) / 20)
        values = 10 ** (target.reshape(-1, len(amplitudes)).astype(float).clip(-300, 300) / 20)
        below = np.where(values <= threshold, np.arange(len(amplitudes)), -1).max(1)
        first = below.clip(0, len(amplitudes) - 2)
        low, high = (values[np.arange(len(values)), first + step] for step in (0, 1))
        share = ((threshold - low) / np.maximum(high - low, 1e-300)).clip(0, 1)
        crossing = 20 * np.log10(amplitudes[first] + share * np.diff(amplitudes)[first])
        crossing[below < 0], crossing[below == len(amplitudes) - 1] = -np.inf, np.inf
        return float(np.quantile(crossing, 0.5, method="nearest"))

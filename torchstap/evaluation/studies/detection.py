"""Pd against SNR, ROC, calibration error, SINR loss and run time."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray

from torchstap.detection import Detector
from torchstap.detection.cfar.empirical import empirical_threshold
from torchstap.evaluation import intervals
from torchstap.evaluation.bounds import calibration_bound
from torchstap.evaluation.study import Arrays, Block, Case, Rows, Study, Trials, as_arrays
from torchstap.interference.metrics import sinr_loss
from torchstap.model import calibration_error, pointing_bias
from torchstap.solvers import Solver
from torchstap.support.checks import InputError, check_count, check_flag, check_frequency, check_number

# A threshold that rests on fewer false alarms than this is flagged.
FEWEST_FALSE_ALARMS = 10
ROC_PFA = (1e-4, 2e-4, 5e-4, 1e-3, 2e-3, 5e-3, 1e-2, 2e-2, 5e-2, 0.1, 0.2, 0.5)
RESAMPLES = 200


@dataclass(frozen=True)
class Probe:
    """A target to plant in the look direction.

    Args:
        doppler: Its frequency, at which it is tested.
        snr_db: The SNRs to try, per element and pulse.
        null_band: (low, high): target-free test cells lie at ± these frequencies, in steps of 0.02. Near
            the clutter ridge a statistic's tail changes quickly with Doppler, so the band should hold
            only frequencies like the target's. None is ± `doppler` alone.
        fluctuating: Swerling 1 in place of a steady target.
    """

    doppler: float = 0.36
    snr_db: Sequence[float] = (-12, -10, -8, -6, -4)
    null_band: Sequence[float] | None = None
    fluctuating: bool = False

    def __post_init__(self) -> None:
        check_frequency("a probe's doppler", self.doppler)
        check_flag("fluctuating", self.fluctuating)
        if not isinstance(self.snr_db, Sequence) or not [check_number("snr_db", snr) for snr in self.snr_db]:
            raise InputError(f"a probe's snr_db must be a list of numbers, got {self.snr_db!r}")
        if self.null_band is not None:
            if not isinstance(self.null_band, Sequence) or len(self.null_band) != 2:
                raise InputError(f"null_band must be [low, high], got {self.null_band!r}")
            check_number("null_band", self.null_band[1], check_number("null_band", self.null_band[0], 0), 0.5)

    def null_frequencies(self) -> list[float]:
        low, high = self.null_band or (abs(self.doppler),) * 2
        side = [round(low + 0.02 * step, 9) for step in range(math.floor((high - low) / 0.02 + 1e-9) + 1)]
        return sorted({*side, *(-f for f in side)} - ({0.5} if 0.5 in side else set()))


@dataclass(kw_only=True)
class DetectionStudy(Study):
    """Measures Pd against SNR.

    Thresholds come from one stream of target-free trials; Pd and the achieved Pfa from another.

    Args:
        probes: The targets, each a `Probe` or its arguments.
        pfa: The requested false-alarm probability.
        threshold_trials: The number of trials behind a threshold.
        threshold_cells: Target-free range cells in each, tested against the same training cells.
        check_cells: The same for the trials that measure the achieved Pfa.
    """

    probes: Sequence[Any] = (Probe(null_band=(0.22, 0.5)),)
    pfa: float = 1e-3
    threshold_trials: int = 100
    threshold_cells: int = 2
    check_cells: int = 1

    kind: ClassVar[str] = "detection"
    objective: ClassVar[str] = "-pd"
    joins_blocks: ClassVar[bool] = True
    ignores: ClassVar[tuple[str, ...]] = ("pfa", "threshold_db")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.probes = [probe if isinstance(probe, Probe) else Probe(**probe) for probe in self.probes]
        check_count("the number of probes", len(self.probes))
        check_number("pfa", self.pfa, 0, 1, strict=True)
        for name in ("threshold_trials", "threshold_cells", "check_cells"):
            check_count(name, getattr(self, name))

    def streams(self) -> dict[str, int]:
        return {"threshold": self.threshold_trials, "test": self.trials}

    def cells_under_test(self) -> int:
        return max(self.threshold_cells, self.check_cells + sum(len(probe.snr_db) for probe in self.probes))

    def measure(self, case: Case, solver: Solver, detector: Detector, block: Block) -> Arrays:
        planting = block.stream == "test"
        trials = self.draw(case, solver, detector, block, self.check_cells if planting else self.threshold_cells)
        return self.scored(case, solver, detector, trials, planting)

    def scored(self, case: Case, solver: Solver, detector: Detector, trials: Trials, planting: bool) -> Arrays:
        """The statistics of the target-free cells of the `trials`, and with `planting` those of the probes too."""
        windows, gain_phase, amplitudes, _ = trials
        count, empty = windows.cells.shape[:2]
        frequencies = sorted({f for probe in self.probes for f in (probe.doppler, *probe.null_frequencies())})
        doppler = torch.tensor(frequencies, dtype=torch.float64, device=self.device)
        look = detector.looks[:1].to(self.device)
        rows = [frequencies.index(probe.doppler) for probe in self.probes]
        steering = trials.steering(case.scene.radar, doppler[rows], look)
        planted = [(index, snr) for index, probe in enumerate(self.probes) for snr in probe.snr_db if planting]
        cells = list(windows.cells.unbind(1))
        for index, snr in planted:
            amplitude = amplitudes[:, int(self.probes[index].fluctuating), None, None]
            echo = math.sqrt(case.scene.noise_power * 10 ** (snr / 10)) * amplitude * steering[:, index]
            cells.append(cells[0] + echo.to(cells[0]))

        start = time.perf_counter()
        scores = detector.score(solver, windows._replace(cells=torch.stack(cells, 1)), doppler, look)
        statistic = scores.statistic_db[..., 0].cpu()
        seconds = (time.perf_counter() - start) / count

        found = {
            f"null_{index}": statistic[:, :empty, [frequencies.index(f) for f in probe.null_frequencies()]].flatten(1)
            for index, probe in enumerate(self.probes)
        }
        if planting:
            found["target"] = torch.stack([statistic[:, empty + i, rows[p]] for i, (p, _) in enumerate(planted)], 1)
            found["calibration"] = calibration_error(gain_phase, scores.gain_phase, case.scene.radar.array)
            found["pointing"] = pointing_bias(gain_phase, scores.gain_phase, case.scene.radar.array)
            found["seconds"] = torch.full((count,), seconds)
            found["training_cells"] = torch.full((count,), detector.training_cells)
            if scores.weights is not None and windows.covariance is not None:
                found["sinr_loss"] = sinr_loss(scores.weights[:, rows, 0], steering, windows.covariance)
        return as_arrays(**found)

    def summarise(self, case: Case, results: Mapping[str, Arrays]) -> Rows:
        if not {"threshold", "test"} <= set(results):
            return
        test, first = results["test"], 0
        for index, probe in enumerate(self.probes):
            null, check = results["threshold"][f"null_{index}"], test[f"null_{index}"]
            target = test["target"][:, first : first + len(probe.snr_db)]
            first = first + len(probe.snr_db)
            row = {"doppler": probe.doppler, "training_cells": test["training_cells"][0]}
            row |= self._operating_point(probe, null, check, target) | self.quality(case, test, index)
            yield ("summary", row | {"seconds_per_trial": np.median(test["seconds"]), "note": self._caveat(null)})
            for pfa in sorted({self.pfa, *(pfa for pfa in ROC_PFA if pfa * null.size >= 1)}):
                threshold = _threshold(null, pfa)
                achieved = intervals.proportion(check > threshold).columns("achieved_pfa")
                for snr, values in zip(probe.snr_db, target.T, strict=True):
                    point = {"doppler": probe.doppler, "snr_db": snr, "pfa": pfa, "trials": len(values)}
                    point |= intervals.proportion(values > threshold).columns("pd")
                    yield ("roc", point | achieved | {"false_alarms_behind_threshold": math.floor(pfa * null.size)})
                    if pfa == self.pfa:
                        yield "pd", point

    def quality(self, case: Case, test: Arrays, probe: int) -> dict[str, float]:
        """The metrics that need the truth."""
        row = intervals.median(test["calibration"]).decibels().columns("calibration_db")
        bound = calibration_bound(case.scene, int(test["training_cells"][0]), case.tested_cell)
        row["calibration_bound_db"] = 10 * math.log10(bound)
        row["pointing_bias_rms"] = math.sqrt(np.mean(test["pointing"] ** 2))
        if "sinr_loss" in test:
            row |= intervals.mean(test["sinr_loss"][:, probe]).decibels().columns("sinr_loss_db")
        return row

    def _operating_point(self, probe: Probe, null: NDArray, check: NDArray, target: NDArray) -> dict[str, Any]:
        def needed(null: NDArray, target: NDArray) -> float:
            return snr_for_half(probe.snr_db, (target > _threshold(null, self.pfa)).mean(0))

        # Whole trials of both streams are resampled, so this interval includes the threshold's own error.
        random = np.random.default_rng(self.seed)
        again = [needed(random.choice(null, len(null)), random.choice(target, len(target))) for _ in range(RESAMPLES)]
        snr = intervals.Estimate(needed(null, target), *np.quantile(again, [0.025, 0.975], method="nearest"))
        threshold = _threshold(null, self.pfa)
        return {
            "pfa": self.pfa,
            "threshold_db": threshold,
            "threshold_cells": null.size,
            **intervals.proportion(check > threshold).columns("achieved_pfa"),
            "check_cells": check.size,
            "trials": len(target),
            **snr.columns("snr_for_half_db"),
        }

    def _caveat(self, null: NDArray) -> str:
        if _threshold(null, self.pfa) == math.inf:
            return f"cannot reach Pfa {self.pfa:g}: {np.isposinf(null).mean():.1%} of null statistics are infinite"
        if self.pfa * null.size < FEWEST_FALSE_ALARMS:
            needed = math.ceil(FEWEST_FALSE_ALARMS / self.pfa)
            return f"too few trials for Pfa {self.pfa:g}: {null.size:,} target-free cells, and {needed:,} are needed"
        return ""


def snr_for_half(snr_db: Sequence[float], pd: NDArray) -> float:
    """Where Pd last rises through 0.5, by linear interpolation; ±inf if that is beyond the SNRs tried."""
    order = np.argsort(snr_db)
    snr, pd = np.asarray(snr_db, float)[order], pd[order]
    below = np.flatnonzero(pd < 0.5)
    if not len(below) or below[-1] == len(pd) - 1:
        return math.inf if len(below) else -math.inf
    return float(np.interp(0.5, pd[below[-1] :][:2], snr[below[-1] :][:2]))


def _threshold(null: NDArray, pfa: float) -> float:
    return empirical_threshold(torch.as_tensor(null), pfa)

"""How a solver's result improves with each iteration or layer."""

from collections.abc import Mapping, Sized
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch

from torchstap.detection import AMF, Detector
from torchstap.evaluation import intervals
from torchstap.evaluation.study import Arrays, Block, Case, Method, Rows, Study, as_arrays
from torchstap.interference.metrics import optimum_sinr, output_sinr
from torchstap.model import calibration_error, frequency_grid
from torchstap.solvers import Solver
from torchstap.support.arithmetic import decibels
from torchstap.support.checks import check_count

DOPPLER_POINTS = 20
# Dopplers are left out of the SINR loss where the clairvoyant filter is this far below its best.
NOTCH_DB = 10.0


@dataclass(kw_only=True)
class ConvergenceStudy(Study):
    """Stops a solver after more and more iterations or layers, and measures its calibration and its AMF.

    The SINR loss is against the clairvoyant filter, as the mean in dB over the Dopplers outside the notch.

    Args:
        points: At most so many depths are tried, evenly spaced in their logarithm. A solver with no more has all.
    """

    points: int = 20

    kind: ClassVar[str] = "convergence"
    objective: ClassVar[str] = "calibration_db"
    joins_blocks: ClassVar[bool] = True
    ignores: ClassVar[tuple[str, ...]] = ("pfa", "threshold_db")
    of_the_solver: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("points", self.points, 2)

    def build(self, method: Method, case: Case) -> tuple[Solver, Detector]:
        """Whatever the method's detector, its cells train an AMF."""
        detector = method.detector
        if "solver" not in detector.ignored and not isinstance(detector, AMF):
            detector = AMF(
                detector.training_cells, detector.guard_cells, detector.spatial, directions=detector.directions
            )
        solver, detector = super().build(replace(method, detector=detector), case)
        solver.stopped_after(1)  # It refuses a solver that cannot stop early.
        return solver, detector

    def measure(self, case: Case, solver: Solver, detector: Detector, block: Block) -> Arrays:
        windows, gain_phase, *_ = trials = self.draw(case, solver, detector, block)
        assert windows.covariance is not None
        doppler = (frequency_grid(DOPPLER_POINTS) + 0.5 / DOPPLER_POINTS).to(self.device)
        look = detector.looks[:1].to(self.device)
        steering = trials.steering(case.scene.radar, doppler, look)
        best = optimum_sinr(steering, windows.covariance)
        counted = decibels(best / best.amax(1, keepdim=True)) > -NOTCH_DB
        depths, errors, losses = self._depths(solver), [], []
        for depth in depths:
            scores = detector.score(solver.stopped_after(depth), windows, doppler, look)
            assert scores.weights is not None
            loss = decibels(output_sinr(scores.weights[:, :, 0], steering, windows.covariance) / best).clamp_min(-100)
            losses.append((loss * counted).sum(1) / counted.sum(1))
            errors.append(calibration_error(gain_phase, scores.gain_phase, case.scene.radar.array))
        depth_of_each = torch.tensor(depths).expand(block.size, -1)
        return as_arrays(depth=depth_of_each, calibration=torch.stack(errors, 1), loss_db=torch.stack(losses, 1))

    def _depths(self, solver: Any) -> list[int]:
        depth = solver.max_iter if hasattr(solver, "max_iter") else solver.layers
        deepest = len(depth) if isinstance(depth, Sized) else depth  # A user's layers may be modules.
        if deepest <= self.points:
            return list(range(1, deepest + 1))
        return sorted({round(depth) for depth in np.geomspace(1, deepest, self.points).tolist()})

    def summarise(self, case: Case, results: Mapping[str, Arrays]) -> Rows:
        test = results["test"]
        for depth, error, loss in zip(test["depth"][0], test["calibration"].T, test["loss_db"].T, strict=True):
            row = {"iterations": depth, "trials": len(loss), **intervals.mean(loss).columns("sinr_loss_db")}
            row |= intervals.median(error).decibels().columns("calibration_db")
            yield "convergence", row
        yield "summary", row

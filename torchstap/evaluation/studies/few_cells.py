"""SINR loss against the number of training cells, on each scene and over each kind of scene."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import NDArray

from torchstap.detection import Detector
from torchstap.evaluation import intervals
from torchstap.evaluation.study import Arrays, Block, Case, Rows, Study, as_arrays
from torchstap.interference.metrics import optimum_sinr, output_sinr
from torchstap.model import frequency_grid
from torchstap.simulation import Scene
from torchstap.solvers import Solver
from torchstap.support.arithmetic import decibels, squared_magnitude
from torchstap.support.checks import InputError, check_count, check_positive

DOPPLER_POINTS = 40


@dataclass(kw_only=True)
class FewCellsStudy(Study):
    """Measures what a filter loses against the clairvoyant one, from each of several numbers of training cells.

    A trial's loss is the mean in dB over the Dopplers, so a notch that is too wide counts in full.

    Args:
        training_cells: The numbers to try. Each takes the nearest of the same cells.
        notch_db: Dopplers are left out where the clairvoyant filter itself loses this much of the SNR.
    """

    training_cells: Sequence[int] = (1, 2, 4, 10)
    notch_db: float = 10.0

    kind: ClassVar[str] = "few_cells"
    objective: ClassVar[str] = "-sinr_loss_db"
    joins_blocks: ClassVar[bool] = True
    ignores: ClassVar[tuple[str, ...]] = ("pfa", "threshold_db", "training_cells")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.training_cells, Sequence) or not self.training_cells:
            raise InputError(f"training_cells must be a list of numbers of cells, got {self.training_cells!r}")
        for count in self.training_cells:
            check_count("each of training_cells", count)
        check_positive("notch_db", self.notch_db)

    def measure(self, case: Case, solver: Solver, detector: Detector, block: Block) -> Arrays:
        doppler = (frequency_grid(DOPPLER_POINTS) + 0.5 / DOPPLER_POINTS).to(self.device)
        look, losses = detector.looks[:1].to(self.device), []
        for count in self.training_cells:
            sized = replace(detector, training_cells=count)
            trials = self.draw(case, solver, sized, block)
            weights, covariance = sized.score(solver, trials.windows, doppler, look).weights, trials.windows.covariance
            if weights is None or covariance is None:
                raise InputError(f"SINR loss needs a linear filter, not {type(detector).__name__}; use detector=amf")
            steering = trials.steering(case.scene.radar, doppler, look)
            best = optimum_sinr(steering, covariance)
            kept = decibels(best * case.scene.noise_power / squared_magnitude(steering).sum((2, 3)))
            counted = (kept > -self.notch_db) | (kept == kept.amax(1, keepdim=True))
            loss = decibels(output_sinr(weights[:, :, 0], steering, covariance) / best).clamp_min(-100)
            losses.append((loss * counted).sum(1) / counted.sum(1))
        return as_arrays(loss_db=torch.stack(losses, 1).float())

    def summarise(self, case: Case, results: Mapping[str, Arrays]) -> Rows:
        yield from self._rows("summary", results["test"]["loss_db"])

    def summarise_together(self, results: Sequence[tuple[Case, Mapping[str, Arrays]]]) -> Rows:
        """The cases share their seeds, so the interval is that of each trial's mean over them."""
        for flawed, name in ((False, "gain errors only"), (True, "flawed arrays")):
            losses = [one["test"]["loss_db"] for case, one in results if _is_flawed(case.scene) == flawed]
            if len(losses) > 1:
                trials = min(map(len, losses))
                for table, row in self._rows("summary_by_kind", np.mean([loss[:trials] for loss in losses], 0)):
                    yield table, {"case": name, "scenes": len(losses), **row}

    def _rows(self, table: str, losses: NDArray) -> Rows:
        for count, loss in zip(self.training_cells, losses.T, strict=True):
            yield table, {"training_cells": count, "trials": len(loss), **intervals.mean(loss).columns("sinr_loss_db")}


def _is_flawed(scene: Scene) -> bool:
    return bool(scene.coupling_db is not None or scene.position_error or scene.pulse_phase_deg)

"""The false-alarm rate that the AMF really achieves without simulation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch

from torchstap.detection import Detector
from torchstap.evaluation import intervals
from torchstap.evaluation.study import Arrays, Block, Case, Rows, Study, as_arrays
from torchstap.model import InputError
from torchstap.solvers import Solver


@dataclass(kw_only=True)
class FalseAlarmStudy(Study):
    """Scans target-free cubes as `detect` does, over every Doppler bin. A trial is one cube.

    It compares the textbook threshold, −ln Pfa, with the one that the detector sets.

    Args:
        range_cells: In a cube.
        pfa: The probabilities to request.
    """

    range_cells: int = 100
    pfa: tuple[float, ...] = (1e-2, 1e-3)

    kind: ClassVar[str] = "false_alarms"

    def measure(self, case: Case, solver: Solver, detector: Detector, block: Block) -> Arrays:
        generator, scene, counts = self.generator(block), replace(case.scene, targets=()), []
        for _ in range(block.size):
            truth = scene.simulate(self.range_cells, generator=generator)
            known = truth.gain_phase.to(self.device) if solver.clairvoyant or detector.clairvoyant else None
            scan = detector.scan(solver, truth.cube.to(self.device), known, truth)
            statistic = torch.cat([scores.statistic_db[:, 0] for scores in scan])
            for pfa in self.pfa:
                corrected = replace(detector, pfa=pfa).thresholds_from(statistic)
                if corrected is None:
                    raise InputError(f"{type(detector).__name__} sets no threshold without simulation")
                counts.append(torch.stack([statistic > 10 * math.log10(-math.log(pfa)), statistic > corrected]))
        return as_arrays(hits=torch.stack(counts).unflatten(0, (block.size, -1)))

    def summarise(self, case: Case, results: Mapping[str, Arrays]) -> Rows:
        for pfa, hits in zip(self.pfa, np.moveaxis(results["test"]["hits"], 1, 0), strict=True):
            textbook, achieved = (intervals.proportion(hits[:, which]) for which in (0, 1))
            row = {"pfa": pfa, "trials": len(hits), "cells": hits[:, 0].size}
            yield "summary", row | textbook.columns("textbook_pfa") | achieved.columns("achieved_pfa")

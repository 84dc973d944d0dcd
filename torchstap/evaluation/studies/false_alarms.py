"""The false-alarm rate that `detect` really achieves."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch

from torchstap.detection import Detector
from torchstap.detection.arguments import prepare
from torchstap.evaluation import intervals
from torchstap.evaluation.study import Arrays, Block, Case, Rows, Study, as_arrays
from torchstap.solvers import Solver


@dataclass(kw_only=True)
class FalseAlarmStudy(Study):
    """Scans target-free cubes as `detect` does, over every Doppler bin. A trial is one cube.

    It compares the textbook threshold, −ln Pfa, with the one that the detector sets. In a scene with
    traffic, every second cell is kept free of it, the others get twice as much, and only the free ones count.

    Args:
        range_cells: In a cube.
        pfa: The probabilities to request.
    """

    range_cells: int = 100
    pfa: tuple[float, ...] = (1e-2, 1e-3)

    kind: ClassVar[str] = "false_alarms"
    objective: ClassVar[str] = "achieved_pfa"
    ignores: ClassVar[tuple[str, ...]] = ("pfa", "threshold_db")

    def measure(self, case: Case, solver: Solver, detector: Detector, block: Block) -> Arrays:
        traffic = case.scene.traffic
        generator = self.generator(block)
        counts = []
        scene = replace(case.scene, targets=(), traffic=replace(traffic, rate=min(1, 2 * traffic.rate)))
        counted = slice(None, None, 2 if traffic.rate else 1)
        for _ in range(block.size):
            truth = scene.simulate(self.range_cells, generator=generator, quiet_cells=counted)
            truth = truth.map(lambda part: part.to(self.device))
            inspection, bound = prepare(truth.cube, solver, detector, truth=truth)
            filters = detector.fit(inspection.cpi, inspection.selection, bound, truth=truth, device=inspection.device)
            statistic = filters.apply()
            for pfa in self.pfa:
                threshold = replace(detector, pfa=pfa).cfar(statistic, filters)
                textbook = statistic.statistic_db[counted] > 10 * math.log10(-math.log(pfa))
                counts.append(torch.stack([textbook, threshold.statistic_db[counted] > threshold.level_db]))
        return as_arrays(hits=torch.stack(counts).unflatten(0, (block.size, -1)))

    def summarise(self, case: Case, results: Mapping[str, Arrays]) -> Rows:
        for pfa, hits in zip(self.pfa, np.moveaxis(results["test"]["hits"], 1, 0), strict=True):
            textbook, achieved = (intervals.proportion(hits[:, which]) for which in (0, 1))
            row = {"pfa": pfa, "trials": len(hits), "cells": hits[:, 0].size}
            yield "summary", row | textbook.columns("textbook_pfa") | achieved.columns("achieved_pfa")

"""Run time against the dictionary's size."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from torchstap.detection import Detector
from torchstap.evaluation import intervals
from torchstap.evaluation.study import Arrays, Block, Case, Rows, Study
from torchstap.solvers import Solver


@dataclass(kw_only=True)
class TimingStudy(Study):
    """The time to recover one snapshot in one call, after a call to warm up. Run it on an idle machine."""

    kind: ClassVar[str] = "timing"
    objective: ClassVar[str] = "seconds"
    ignores: ClassVar[tuple[str, ...]] = ("pfa", "threshold_db")
    of_the_solver: ClassVar[bool] = True

    def measure(self, case: Case, solver: Solver, detector: Detector, block: Block) -> Arrays:
        windows = self.draw(case, solver, detector, block).windows
        seconds = []
        for trial in (0, *range(block.size)):
            start = time.perf_counter()
            solver(
                windows.cells[trial], None if windows.gain_phase is None else windows.gain_phase[trial]
            ).profile.cpu()
            seconds.append(time.perf_counter() - start)
        return {"seconds": np.array(seconds[1:]), "columns": np.full(block.size, solver.dictionary.columns)}

    def summarise(self, case: Case, results: Mapping[str, Arrays]) -> Rows:
        seconds, columns = results["test"]["seconds"], results["test"]["columns"]
        yield (
            "summary",
            {"columns": columns[0], "trials": len(seconds), **intervals.median(seconds).columns("seconds")},
        )

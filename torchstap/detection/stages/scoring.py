"""The third stage of `detect`: the statistic of every range cell, Doppler bin and look direction."""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchstap.detection.detector import Detector, Scores, Windows
from torchstap.detection.interference.background import Background
from torchstap.detection.recording.inspection import Inspection
from torchstap.detection.windows import training_indices
from torchstap.model.progress import progress_bar
from torchstap.simulation import Simulation
from torchstap.solvers import Solver


@dataclass(frozen=True)
class Survey:
    """A detector's output over the cells that hold data.

    Attributes:
        statistic_db: (K, D, S).
        doppler: (D,).
        looks: (S,).
        gain_phase: (M,), the mean calibration over range.
        position: (K, D, S, 2), from a detector that knows better than the tested frequencies.
    """

    statistic_db: Tensor
    doppler: Tensor
    looks: Tensor
    gain_phase: Tensor
    position: Tensor | None = None


def score(
    inspection: Inspection,
    background: Background,
    solver: Solver,
    detector: Detector,
    truth: Simulation | None = None,
    progress: bool = False,
) -> Survey:
    cube = inspection.cube
    doppler, looks = solver.dictionary.doppler.to(cube.device), detector.looks_for(cube.shape[2]).to(cube.device)
    statistic = cube.real.new_empty(len(cube), len(doppler), len(looks))
    gains, positions, done = [], [], 0
    with progress_bar(progress, total=len(cube), desc="range cells") as bar:
        for scores in _scan(inspection, background, solver, detector, truth):
            statistic[done : done + len(scores.gain_phase)] = scores.statistic_db[:, 0]
            gains.append(scores.gain_phase)
            positions += [] if scores.position is None else [scores.position[:, 0]]
            done += len(scores.gain_phase)
            bar.update(len(scores.gain_phase))
    return Survey(statistic, doppler, looks, torch.cat(gains).mean(0), torch.cat(positions) if positions else None)


def _scan(
    inspection: Inspection, background: Background, solver: Solver, detector: Detector, truth: Simulation | None
) -> Iterator[Scores]:
    truth = truth and replace(truth, levels=truth.levels[inspection.kept.to(truth.levels.device)])
    offered, taken = {"neighbours": inspection.neighbours, "background": background}, inspect.signature(detector.scan)
    options: dict[str, Any] = {name: value for name, value in offered.items() if name in taken.parameters}
    return detector.scan(solver, inspection.cube, inspection.gain_phase, truth, **options)


def windows_at(inspection: Inspection, detector: Detector, cells: Tensor) -> Windows:
    """The windows with which `detector` scores the `cells` (B,)."""
    cube = inspection.cube
    indices = training_indices(len(cube), detector.training_cells, detector.guard_cells, inspection.neighbours)
    return Windows(cube[cells, None], cube[indices.to(cube.device)[cells]], inspection.gain_phase)

"""Whole cubes as `detect` sees them: the SINR loss at every range, the targets found and the false rows."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstap.detection import Detector, detect
from torchstap.detection.arguments import prepare
from torchstap.detection.targets.rows import lies_at
from torchstap.evaluation import intervals
from torchstap.evaluation.study import Arrays, Block, Case, Method, Rows, Study, as_arrays
from torchstap.interference.metrics import optimum_sinr
from torchstap.model import frequency_grid
from torchstap.simulation import Simulation
from torchstap.solvers import Solver
from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.checks import DataWarning, InputError, check_count, check_number

DOPPLER_POINTS = 64
# The loss is measured in each of the first cells, where it changes fastest, and then in one of every so many.
FIRST_CELLS, CELL_STEP = 8, 4
# Of its best SINR in a cell, the clairvoyant filter keeps more than the first share for a fast target, and between
# the two for a slow one: a loss of 3 to 10 dB.
FAST_SHARE, SLOW_SHARE = 0.5, 0.1
# A target's Doppler is drawn from so many, and it keeps so many cells from the next target.
CANDIDATES, APART = 200, 3


class Planted(NamedTuple):
    range_cell: int
    doppler: float
    slow: bool


@dataclass(kw_only=True)
class RangeStudy(Study):
    """Runs `detect` on whole cubes, and counts the targets found and the false rows.

    A trial is one cube. Its targets lie in the look direction, spread over range, at random Dopplers.

    Every second one is slow. A row within a resolution cell of a target finds it, and every other row is false.

    Args:
        range_cells: In a cube.
        targets: In a cube.
        sinr_db: Of a fast target, behind the clairvoyant filter.
        slow_sinr_db: Of a slow one.
    """

    range_cells: int = 120
    targets: int = 8
    sinr_db: float = 18.0
    slow_sinr_db: float = 22.0

    kind: ClassVar[str] = "range"
    objective: ClassVar[str] = "-pd"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("range_cells", self.range_cells, (APART + 1) * check_count("targets", self.targets, 2))
        check_number("sinr_db", self.sinr_db)
        check_number("slow_sinr_db", self.slow_sinr_db)

    @property
    def cells(self) -> list[int]:
        """Where the loss is measured."""
        return sorted({*range(FIRST_CELLS), *range(0, self.range_cells, CELL_STEP), self.range_cells - 1})

    def build(self, method: Method, case: Case) -> tuple[Solver, Detector]:
        return method.build(case, self.device, self.range_cells)

    def measure(self, case: Case, solver: Solver, detector: Detector, block: Block) -> Arrays:
        scene = replace(case.scene, targets=())
        generator = self.generator(block)
        trials = []
        if scene.traffic.rate:
            raise InputError("the range study plants its own targets, and would count the scene's traffic as false")
        for number in range(block.first, block.first + block.size):
            truth = scene.simulate(self.range_cells, generator=generator)
            planted = list(self._plant(truth, detector.looks[:1], generator, number))
            trials.append(self._trial(truth.map(lambda part: part.to(self.device)), planted, solver, detector))
        return as_arrays(**{name: torch.stack([trial[name] for trial in trials]) for name in trials[0]})

    def _plant(self, truth: Simulation, look: Tensor, generator: torch.Generator, trial: int) -> Iterator[Planted]:
        """Add the targets to `truth.cube`."""
        length = self.range_cells // self.targets
        cells = length * torch.arange(self.targets) + torch.randint(
            length - APART, (self.targets,), generator=generator
        )
        for number, cell in enumerate(cells.tolist()):
            doppler = torch.rand(CANDIDATES, generator=generator).double() - 0.5
            slow = (number + trial) % 2 == 1
            steering = truth.steering(doppler, look)
            sinr = optimum_sinr(steering, truth.covariance(cell, torch.complex128))
            share = sinr / sinr.max()
            fitting = ((share > SLOW_SHARE) & (share < FAST_SHARE) if slow else share > FAST_SHARE).nonzero().flatten()
            for index in fitting[:1].tolist():
                power = 10 ** ((self.slow_sinr_db if slow else self.sinr_db) / 10) / sinr[index]
                truth.cube[cell] += (power.sqrt() * steering[index]).to(truth.cube)
                yield Planted(cell, doppler[index].item(), slow)

    def _trial(
        self, truth: Simulation, planted: list[Planted], solver: Solver, detector: Detector
    ) -> dict[str, Tensor]:
        inspection, solver = prepare(truth.cube, solver, detector, truth=truth)
        array = solver.dictionary.array
        with warnings.catch_warnings():  # The tables count them.
            warnings.simplefilter("ignore", DataWarning)
            found = detect(truth.cube, solver, detector, truth=truth, inspection=inspection)
        counts, look = torch.zeros(2, 2), detector.looks[:1].to(self.device)
        for target in planted:
            place = (target.range_cell, target.doppler, look.cpu(), truth.cube.shape[1], array)
            hit = any(lies_at(row, *place) for row in found.peaks)
            counts[int(target.slow)] += torch.tensor([hit, 1])
        result = {
            "targets": counts,
            "false_rows": len(found.peaks) - counts[:, 0].sum(),
            "announced": torch.tensor(found.expected_false_alarms or math.nan),
            "warned": torch.tensor(any(finding.kind == "range" for finding in found.findings)),
        }
        if not inspection.cpi.cell_mask.all():
            return result
        doppler, cells = frequency_grid(DOPPLER_POINTS), torch.tensor(self.cells)
        filters = detector.fit(inspection.cpi, inspection.selection, solver, truth=truth, device=inspection.device)
        if (both := filters.true_sinr(cells, doppler, look.cpu())) is None:
            return result
        sinr, optimum = both
        energy = squared_magnitude(truth.steering(doppler, look)).sum((-2, -1))
        noise_limited = energy / truth.scene.noise_at(cells.to(self.device))[:, None]
        return result | {"loss": (sinr / optimum).float(), "kept": (sinr / noise_limited).float()}

    def summarise(self, case: Case, results: Mapping[str, Arrays]) -> Rows:
        test = results["test"]
        row: dict[str, float] = {"trials": len(test["warned"])}
        for name, counts in zip(("pd", "slow_pd"), np.moveaxis(test["targets"], 1, 0), strict=True):
            row |= intervals.share(*counts.T).columns(name)
        row |= intervals.mean(test["false_rows"]).columns("false_rows")
        row |= {"announced_rows": test["announced"].mean(), "warned": test["warned"].mean()}
        if "loss" in test:
            by_range = 10 * np.log10(test["loss"].mean((0, 2)))
            row |= {"sinr_loss_db": 10 * np.log10(test["loss"].mean()), "worst_cell_db": by_range.min()}
            maps = 10 * np.log10(np.stack([test["kept"].mean(0), test["loss"].mean(0)], -1) + 1e-12)
            for cell, losses, levels in zip(self.cells, np.moveaxis(test["loss"], 1, 0), maps, strict=True):
                loss = intervals.mean(losses.mean(1)).decibels().columns("sinr_loss_db")
                yield "by_range", {"range_cell": cell, **loss}
                for doppler, (kept, lost) in zip(frequency_grid(DOPPLER_POINTS).tolist(), levels.tolist(), strict=True):
                    yield (
                        "range_doppler",
                        {"range_cell": cell, "doppler": doppler, "kept_db": kept, "sinr_loss_db": lost},
                    )
        yield "summary", row

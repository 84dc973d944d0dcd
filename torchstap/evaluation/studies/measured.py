"""Detection on a measured cube: the margin of a known target, and Pd for planted ones."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchstap.detection import Detector, Windows, detect
from torchstap.evaluation.studies.detection import DetectionStudy
from torchstap.evaluation.study import BLOCK, Arrays, Block, Case, Rows, Trials, as_arrays
from torchstap.interference.training_cells import training_indices
from torchstap.io import Cube, read_mountaintop
from torchstap.model.steering import wrap
from torchstap.simulation import Scene, seeded_generator
from torchstap.simulation.draws import Draws
from torchstap.simulation.scene import draw_errors
from torchstap.solvers import Solver
from torchstap.support.checks import DataWarning, InputError, check_count

# Cells this near the known target are not its rivals; within the second distance they may train on it.
SAME_TARGET, CLEAR_OF_TARGET = 3, 12
# Cells at each end that have training cells on one side only.
EDGE = 8
# A margin needs no threshold, and one that is given takes no time to set.
NO_ROWS_DB = 100.0


@dataclass(kw_only=True)
class MeasuredStudy(DetectionStudy):
    """A `DetectionStudy` whose trials are range cells of the Mountaintop cube.

    Each case's `gain_error` and `phase_error` are added to the array's own, noise included. The cells away
    from the known target are shuffled and dealt to the two streams. Trials share training cells, so their
    intervals are optimistic. A planted target has the nominal steering vector times the added errors.

    Args:
        path: The Mountaintop file.
        target_cell: Of the known target, for scoring only.
        target_doppler: Likewise.
        draws: Of the added errors, for the margin. The table gives their median and their lowest.
    """

    path: str = "t38pre01v1_cpi_6.mat"
    target_cell: int = 146
    target_doppler: float = 0.25
    threshold_cells: int = 1
    draws: int = 1

    kind: ClassVar[str] = "measured"
    joins_blocks: ClassVar[bool] = False
    objective: ClassVar[str] = "-margin_db"

    @cached_property
    def cube(self) -> Cube:
        return read_mountaintop(self.path)

    def adapt(self, case: Case) -> Case:
        scene = replace(case.scene, targets=(), noise_power=1.0)
        quiet = {name: replace(getattr(scene, name), rate=0.0) for name in ("discretes", "traffic")}
        if scene != Scene(scene.radar, gain_error=scene.gain_error, phase_error=scene.phase_error, **quiet):
            raise InputError(
                f"the measured study adds only gain_error and phase_error to its cube, and '{case.name}' sets more"
            )
        known: dict[str, Any] = {"radar": self.cube.radar, "noise_power": self.cube.noise_power}
        return replace(case, scene=replace(case.scene, **known))

    def streams(self) -> dict[str, int]:
        return super().streams() | {"scan": check_count("draws", self.draws)}

    def _errors(self, case: Case, generator: torch.Generator, count: int) -> Tensor:
        draws, scene = Draws(generator, torch.complex64), case.scene
        return draw_errors(draws, scene.gain_error, scene.phase_error, count, scene.radar.elements).to(self.device)

    def draw(self, case: Case, solver: Solver, detector: Detector, block: Block, cells: int = 1) -> Trials:
        cube = self.cube.samples.to(self.device)
        usable = torch.arange(EDGE, len(cube) - EDGE)
        usable = usable[(usable - self.target_cell).abs() > CLEAR_OF_TARGET]
        dealt = usable[torch.randperm(len(usable), generator=seeded_generator(self.seed))][block.stream == "test" :: 2]
        if block.first + block.size > len(dealt) or cells > 1:
            raise InputError(f"the cube has range cells for {len(dealt)} trials in each stream, of one cell each")
        tested = dealt[block.first : block.first + block.size]
        generator = self.generator(block)
        errors = self._errors(case, generator, BLOCK)[: block.size]
        draws = Draws(generator, torch.complex64)
        amplitudes = torch.stack([draws.phase(BLOCK), draws.gaussian(BLOCK)], 1)[: block.size].to(self.device)
        training = training_indices(len(cube), detector.training_cells, detector.guard_cells)[tested]
        gain = errors[:, None, None]
        return Trials(Windows(gain * cube[tested, None], gain * cube[training]), errors, amplitudes)

    def measure(self, case: Case, solver: Solver, detector: Detector, block: Block) -> Arrays:
        if block.stream != "scan":
            return super().measure(case, solver, detector, block)
        generator = self.generator(block)
        varies = bool(case.scene.gain_error or case.scene.phase_error)
        scans = [
            self._scan(self._errors(case, generator, 1), solver, detector) for _ in range(block.size if varies else 1)
        ]
        return as_arrays(
            **dict(zip(("target", "rival", "rival_cell"), map(torch.stack, zip(*scans, strict=True)), strict=True))
        )

    def _scan(self, errors: Tensor, solver: Solver, detector: Detector) -> tuple[Tensor, Tensor, Tensor]:
        cube = self.cube.samples.to(self.device) * errors
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            found = detect(cube, solver, replace(detector, threshold_db=NO_ROWS_DB))
        statistic = found.statistic_db[:, :, 0].cpu()
        near = (torch.arange(len(cube)) - self.target_cell).abs()
        on_target = wrap(solver.dictionary.doppler.cpu() - self.target_doppler).abs() <= 0.5 / cube.shape[1]
        rivals = statistic.amax(1).masked_fill(near <= SAME_TARGET, -torch.inf)[EDGE:-EDGE]
        target = statistic[near <= 1][:, on_target].max()
        return target, rivals.max(), rivals.argmax() + EDGE

    def summarise(self, case: Case, results: Mapping[str, Arrays]) -> Rows:
        yield from super().summarise(case, results)
        if "scan" in results:
            target, rival, cell = (results["scan"][name] for name in ("target", "rival", "rival_cell"))
            margins = target - rival
            middle = np.argsort(margins)[(len(margins) - 1) // 2]
            row = {"target_db": target[middle], "rival_db": rival[middle], "rival_cell": cell[middle]}
            yield "margin", row | {"margin_db": np.median(margins), "lowest_db": margins.min(), "draws": len(margins)}

    def quality(self, case: Case, test: Arrays, probe: int) -> dict[str, float]:
        return {}

"""Detection on a recording: the margins of its known targets, and Pd for planted ones."""

import math
import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchstap.detection import Detector, Windows, detect
from torchstap.detection.cfar.empirical import empirical_threshold
from torchstap.evaluation import intervals
from torchstap.evaluation.studies.detection import DetectionStudy
from torchstap.evaluation.study import BLOCK, Arrays, Block, Case, Method, Rows, Trials
from torchstap.interference.training_cells import training_indices
from torchstap.io import Recording
from torchstap.model import Radar
from torchstap.model.steering import wrap
from torchstap.recordings.cells import TARGET_REACH, CellReader
from torchstap.simulation import Flaws, Scene, seeded_generator
from torchstap.simulation.draws import Draws
from torchstap.simulation.scene import draw_errors
from torchstap.solvers import Solver
from torchstap.solvers.channels import heard_pulses
from torchstap.support.checks import DataWarning, InputError, check_count

# Cells at each end that have training cells on one side only. They are no rivals, unless the CPI is too short for that.
EDGE = 8
# A margin needs no threshold, and one that is given takes no time to set.
NO_ROWS_DB = 100.0
# Fewer values than these do not enclose their median with a chance of 95%.
FEWEST_FOR_INTERVAL = 6
# What a scan gives for each known target.
SCANNED = ("target", "rival", "rival_cell", "threshold", "cpi")


@dataclass(kw_only=True)
class MeasuredStudy(DetectionStudy):
    """A `DetectionStudy` on a recording, which also scores the targets that it is known to hold.

    A trial is one range cell without a target, repaired and screened as in `detect`. The trials go through the CPIs in
    a random order. Where there are more trials than CPIs they share training cells, and their intervals are optimistic.
    A planted target has the nominal steering vector.

    The known targets of up to `trials` × `draws` CPIs are sought by `detect` itself, each in its own beam. A target's
    margin is its statistic over the highest one away from all known targets. It counts as detected if it passes the
    level that the share `pfa` of those others does.

    Each case's `gain_error` and `phase_error` are added to the array's own, noise and planted targets included.

    Args:
        recording: With its `targets`, if any are known.
        draws: Of the added errors, for each CPI with known targets.
    """

    recording: Recording
    threshold_cells: int = 1
    draws: int = 1

    kind: ClassVar[str] = "measured"
    joins_blocks: ClassVar[bool] = False
    objective: ClassVar[str] = "-margin_db"
    other_objective: ClassVar[str | None] = "-pd"

    @cached_property
    def _reader(self) -> CellReader:
        return CellReader(self.recording)

    @cached_property
    def _order(self) -> list[int]:
        """The numbers of the CPIs, shuffled."""
        places = torch.randperm(len(self.recording), generator=seeded_generator(self.seed, 0))
        return [self.recording.numbers[place] for place in places.tolist()]

    @cached_property
    def _labelled(self) -> list[int]:
        return [number for number in self._order if self.recording.targets(number)]

    def adapt(self, case: Case) -> Case:
        if not isinstance(self.recording, Recording):
            raise InputError(f"the measured study takes a torchstap.Recording, got {type(self.recording).__name__}")
        if self.threshold_cells > 1 or self.check_cells > 1:
            raise InputError("a measured trial has one cell; leave threshold_cells and check_cells at 1")
        scene = replace(case.scene, targets=(), noise_power=1.0)
        quiet = {name: replace(getattr(scene, name), rate=0.0) for name in ("discretes", "traffic")}
        if scene != Scene(scene.radar, gain_error=scene.gain_error, phase_error=scene.phase_error, **quiet):
            raise InputError(
                f"the measured study adds only gain_error and phase_error to its cube, and '{case.name}' sets more"
            )
        first = self.recording.first()
        radar = first.radar or Radar(first.samples.shape[1], first.samples.shape[2], array=first.array)
        return replace(case, scene=replace(scene, radar=radar))

    def build(self, method: Method, case: Case) -> tuple[Solver, Detector]:
        if method.detector.clairvoyant:
            raise InputError(f"'{method.name}' needs the truth of a simulation, which a recording lacks")
        solver, detector = method.build(case, self.device, len(self.recording.first().samples))
        detector.known_calibration(solver, None, None)  # It refuses a solver that needs the truth.
        return solver, detector

    def streams(self) -> dict[str, int]:
        scans = check_count("draws", self.draws) * min(len(self._labelled), self.trials)
        return super().streams() | ({"scan": scans} if scans else {})

    def _errors(self, case: Case, generator: torch.Generator, count: int) -> Tensor:
        draws, scene = Draws(generator, torch.complex64), case.scene
        return draw_errors(draws, scene.gain_error, scene.phase_error, count, scene.radar.elements)

    def measure(self, case: Case, solver: Solver, detector: Detector, block: Block) -> Arrays:
        if block.stream == "scan":
            return self._scans(case, solver, detector, block)
        generator = self.generator(block)
        errors, draws = self._errors(case, generator, BLOCK), Draws(generator, torch.complex64)
        amplitudes = torch.stack([draws.phase(BLOCK), draws.gaussian(BLOCK)], 1)
        by_pulses: dict[int, dict[int, Tensor]] = defaultdict(dict)
        for trial in range(block.size):  # The two streams take turns.
            window = self._window(2 * (block.first + trial) + (block.stream == "test"), detector)
            by_pulses[window.shape[1]][trial] = window * errors[trial]
        parts = []
        for pulses, windows in by_pulses.items():
            cells, which = torch.stack([*windows.values()]).to(self.device), [*windows]
            gain_phase = errors[which].to(self.device) * cells.flatten(1, 2).any(1)
            flaws = Flaws(pulse_phase=heard_pulses(cells).to(cells))  # A target is not heard where nothing is.
            trials = Trials(Windows(cells[:, :1], cells[:, 1:]), gain_phase, amplitudes[which].to(self.device), flaws)
            sized = replace(case, scene=replace(case.scene, radar=replace(case.scene.radar, pulses=pulses)))
            parts.append(self.scored(sized, solver.for_pulses(pulses), detector, trials, block.stream == "test"))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _window(self, turn: int, detector: Detector) -> Tensor:
        """(1 + K, N, M): a cell that no other `turn` tests, and its training cells."""
        visit, place = divmod(turn, len(self._order))
        cells = self._reader.first_sound(self._order, place)
        if visit >= len(clear := cells.clear):
            most = len(clear) * len(self._order) // 2
            raise InputError(f"the recording has range cells for about {most} trials in each stream; ask for fewer")
        tested = clear[torch.randperm(len(clear), generator=seeded_generator(self.seed, 0, self._order[place]))[visit]]
        training = training_indices(len(cells.samples), detector.training_cells, detector.guard_cells, cells.selection)
        return cells.samples[torch.cat([tested[None], training[tested]])]

    def _scans(self, case: Case, solver: Solver, detector: Detector, block: Block) -> Arrays:
        """A row for each known target. Without added errors, all the draws of a CPI would be alike."""
        generator, rows = self.generator(block), []
        varies = bool(case.scene.gain_error or case.scene.phase_error)
        for trial in range(block.first, block.first + block.size):
            draw, place = divmod(trial, len(self._labelled))
            errors = self._errors(case, generator, 1)
            if (varies or not draw) and (cells := self._reader.of(self._labelled[place])) is not None:
                rows += self._scan(cells.number, errors / math.sqrt(cells.noise_power), solver, detector)
        self._reader.report()
        return dict(zip(SCANNED, np.array(rows, float).reshape(-1, len(SCANNED)).T, strict=True))

    def _scan(self, number: int, gain: Tensor, solver: Solver, detector: Detector) -> list[list[float]]:
        cube, targets = self.recording.read(number).samples, self.recording.targets(number)
        beams = sorted({target.spatial for target in targets})
        aimed = replace(detector, spatial=beams, directions=None, threshold_db=NO_ROWS_DB)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            found = detect((cube * gain).to(self.device), solver.for_pulses(cube.shape[1]), aimed)
        statistic, cell = found.statistic_db.cpu(), torch.arange(len(cube))
        distance = (cell[:, None] - torch.tensor([target.range_cell for target in targets])).abs()
        away = distance.amin(1) > TARGET_REACH
        inner = away & (cell >= EDGE) & (cell < len(cube) - EDGE)
        rivals, rows = cell[inner if inner.any() else away], []
        for target, near in zip(targets, distance.T <= 1, strict=True):
            beam = statistic[:, :, beams.index(target.spatial)]
            on_target = wrap(found.doppler.cpu() - target.doppler).abs() <= 0.5 / cube.shape[1]
            highest, where = beam[rivals].amax(1).max(0)
            level = empirical_threshold(beam[rivals], self.pfa)
            rows.append([beam[near][:, on_target].max().item(), highest.item(), rivals[where].item(), level, number])
        return rows

    def summarise(self, case: Case, results: Mapping[str, Arrays]) -> Rows:
        yield from super().summarise(case, results)
        if len((scan := results.get("scan", {})).get("target", ())):
            margins = scan["target"] - scan["rival"]
            middle = np.argsort(margins)[(len(margins) - 1) // 2]
            row = {"target_db": scan["target"][middle], "rival_db": scan["rival"][middle]}
            margin = intervals.median(margins)
            if len(margins) < FEWEST_FOR_INTERVAL:
                margin = margin._replace(low=math.nan, high=math.nan)
            row |= {"rival_cell": int(scan["rival_cell"][middle]), **margin.columns("margin_db")}
            yield "margin", row | {"lowest_db": margins.min(), "draws": len(margins), **_detected(scan)}

    def quality(self, case: Case, test: Arrays, probe: int) -> dict[str, float]:
        return {}


def _detected(scan: Arrays) -> dict[str, float]:
    """The targets of one CPI count as one trial. Releases up to 0.3.0 stored no threshold."""
    if "threshold" not in scan:
        return {}
    cpis, which = np.unique(scan["cpi"], return_inverse=True)
    share = intervals.share(np.bincount(which, scan["target"] > scan["threshold"]), np.bincount(which))
    return {"cpis": len(cpis), **share.columns("known_pd")}

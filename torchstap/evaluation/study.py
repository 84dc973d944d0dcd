"""What all studies share. A study measures each method in each case, a block of trials at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchstap.detection import Detector, MedianCFAR, Places, Windows
from torchstap.interference.training_cells import training_indices
from torchstap.model import Dictionary, Radar
from torchstap.simulation import Flaws, Scene, Simulation, seeded_generator
from torchstap.simulation.flaws import FLAWLESS
from torchstap.solvers import Solver
from torchstap.solvers.solver import made_for
from torchstap.support.checks import InputError, check_count

# Trials are seeded and stored in blocks of this many, so no split across jobs can change them.
BLOCK = 10
# A GPU measures up to so many trials at once, which bounds what an interruption loses.
MOST_AT_ONCE = 1000
# It leaves this much of its memory for each complex number in a trial's profiles and covariances: 12 copies.
BYTES_FOR_A_NUMBER = 96
STREAMS = {"threshold": 1, "test": 2, "scan": 3}
# Every trial has at least this many training cells, so that methods which take fewer see the same ones.
SIMULATED_TRAINING_CELLS = 60
# In the flights of the presets this lies at 1.5 times the height, where the ridge still moves quickly.
TESTED_CELL = 30

Arrays = dict[str, NDArray]
Rows = Iterator[tuple[str, dict[str, Any]]]


class Block(NamedTuple):
    """Trials `first` to `first + size − 1` of a stream, or those of several stored blocks, its `parts`."""

    stream: str
    first: int
    size: int
    parts: tuple[Any, ...] = ()

    def __str__(self) -> str:
        return f"{self.stream}-{self.first:07d}-{self.size}"

    @classmethod
    def parse(cls, name: str) -> "Block":
        stream, first, size = name.split("-")
        return cls(stream, int(first), int(size))

    @classmethod
    def joining(cls, blocks: Sequence["Block"]) -> "Block":
        """The `blocks` of one stream, to be measured at once."""
        return blocks[0]._replace(size=sum(block.size for block in blocks), parts=tuple(blocks))


@dataclass(frozen=True)
class Case:
    """A scene to run every method on.

    Args:
        name: Its label in the results.
        scene: What to simulate.
        doppler_bins: Of the grid; None is 5N.
        spatial_bins: Of the grid; None is 5M.
        training_cells: If given, it replaces each detector's own.
        range_cell: Where the cells under test lie, in a scene that changes along range. None is cell 30.
    """

    name: str
    scene: Scene = field(default_factory=Scene)
    doppler_bins: int | None = None
    spatial_bins: int | None = None
    training_cells: int | None = None
    range_cell: int | None = None

    @property
    def tested_cell(self) -> int:
        return TESTED_CELL if self.range_cell is None else check_count("range_cell", self.range_cell, 0)


@dataclass(frozen=True)
class Method:
    """A solver and a detector.

    Args:
        name: Its label in the results.
        solver: Called with a dictionary, and with `noise_power=` if it takes that. A solver class will do.
        detector: Its first look direction is the one tested. What it leaves open is as in the paper.
        most_trials: A cap for a slow method, which then sees the first of the same trials.
        settings: Plain values that identify it, to tell the jobs of a sweep apart and to guard resuming.
        knows_flight: Give each case's flight to the detector, which must be an `AMF`.
    """

    name: str
    solver: Callable[..., Solver]
    detector: Detector = field(default_factory=MedianCFAR)
    most_trials: int | None = None
    settings: Mapping[str, Any] | None = None
    knows_flight: bool = False

    def build(self, case: Case, device: str, range_cells: int | None = None) -> tuple[Solver, Detector]:
        radar = case.scene.radar
        dictionary = Dictionary(radar.pulses, radar.elements, case.doppler_bins, case.spatial_bins, array=radar.array)
        solver = made_for(self.solver, dictionary, case.scene.noise_power).to(device)
        detector = self.detector.for_study(case.training_cells)
        if self.knows_flight:
            detector = detector.with_flight(case.scene.flight)
        detector = detector.with_radar(radar).sized(dictionary.pulses, dictionary.elements, range_cells)
        detector.check(solver)
        return solver, detector.on(radar.antenna) if radar.array or detector.directions else detector


@dataclass(kw_only=True)
class Study:
    """A subclass implements `measure` and `summarise`.

    Args:
        trials: For each method and case.
        seed: Of all trials.
        device: Where the methods run. Trials are drawn on the CPU, so they are the same on any device.

    Attributes:
        objective: The column of its tables that a sweep minimises. A − before the name maximises it.
        other_objective: What takes its place where the tables lack that column.
        ignores: The settings of a detector that it has no use for, or that it sets itself.
        of_the_solver: Whether it measures the solver alone.
        joins_blocks: Whether a GPU may measure many blocks at once, which is so if `draw` makes all random numbers.
    """

    trials: int = 100
    seed: int = 0
    device: str = "cpu"

    kind: ClassVar[str]
    objective: ClassVar[str]
    other_objective: ClassVar[str | None] = None
    ignores: ClassVar[tuple[str, ...]] = ()
    of_the_solver: ClassVar[bool] = False
    joins_blocks: ClassVar[bool] = False
    _last_drawn = (None, [])  # type: tuple[Any, list[tuple[Simulation, Tensor]]]

    def __post_init__(self) -> None:
        check_count("trials", self.trials)
        check_count("seed", self.seed, 0)

    def adapt(self, case: Case) -> Case:
        """The case as this study runs it."""
        return case

    def build(self, method: Method, case: Case) -> tuple[Solver, Detector]:
        if self.of_the_solver and "solver" in method.detector.ignored:
            raise InputError(
                f"the study '{self.kind}' measures a solver, and '{method.name}' has none, as "
                f"{type(method.detector).__name__} works without; study=ranking compares any methods, in time too"
            )
        return method.build(case, self.device)

    def streams(self) -> dict[str, int]:
        """The number of trials in each stream."""
        return {"test": self.trials}

    def blocks(self, method: Method) -> list[Block]:
        counts = {stream: min(count, method.most_trials or count) for stream, count in self.streams().items()}
        return [Block(s, first, min(BLOCK, n - first)) for s, n in counts.items() for first in range(0, n, BLOCK)]

    def cells_under_test(self) -> int:
        """The most in one trial. A detector may solve each with its own copy of the training cells."""
        return 1

    def blocks_at_once(self, solver: Solver, detector: Detector) -> int:
        """One on the CPU. On a GPU, as many as its memory suits."""
        if torch.device(self.device).type == "cpu" or not self.joins_blocks:
            return 1
        samples = solver.dictionary.pulses * solver.dictionary.elements
        snapshots = self.cells_under_test() * (detector.training_cells + 1) + SIMULATED_TRAINING_CELLS
        numbers = snapshots * (samples if "solver" in detector.ignored else solver.dictionary.columns) + 2 * samples**2
        memory = torch.cuda.get_device_properties(self.device).total_memory
        return max(1, min(MOST_AT_ONCE, memory // (BYTES_FOR_A_NUMBER * numbers)) // BLOCK)

    def measure(self, case: Case, solver: Solver, detector: Detector, block: Block) -> Arrays:
        """Arrays whose first axis runs over the block's trials."""
        raise NotImplementedError

    def summarise(self, case: Case, results: Mapping[str, Arrays]) -> Rows:
        """(table, row) pairs from the arrays of each stream."""
        raise NotImplementedError

    def summarise_together(self, results: Sequence[tuple[Case, Mapping[str, Arrays]]]) -> Rows:
        """(table, row) pairs from one method's arrays in all the cases. Each row names its own `case`."""
        yield from ()

    def generator(self, block: Block) -> torch.Generator:
        return seeded_generator(self.seed, STREAMS[block.stream], block.first)

    def draw(self, case: Case, solver: Solver, detector: Detector, block: Block, cells: int = 1) -> "Trials":
        """`cells` target-free cells in the middle of each trial's cube, and the training cells nearest them.

        In a scene that changes along range, all the tested cells lie at the case's `range_cell`, and the training
        cells beyond the detector's guards.
        """
        side = (max(SIMULATED_TRAINING_CELLS, detector.training_cells) + 1) // 2
        tested, middle = slice(side, side + cells), side + (cells - 1) // 2
        scene = replace(case.scene.levelled(), targets=())
        nearest = [cell for step in range(side) for cell in (side - 1 - step, side + cells + step)]
        places = _places(case.tested_cell, nearest, cells, detector.guard_cells) if scene.tied_to_range else None
        wanted = (scene, block, self.seed, side, cells, None if places is None else places.tolist())
        if self._last_drawn[0] != wanted:  # The methods take turns on the same trials.
            parts = [self._simulate(scene, part, 2 * side + cells, tested, places) for part in block.parts or [block]]
            self._last_drawn = wanted, parts
        simulations, amplitudes = zip(*self._last_drawn[1], strict=True)
        truth = _joined(simulations).map(lambda part: part.to(self.device))
        known = detector.known_calibration(solver, None, truth)
        covariance = detector.true_covariance(truth, tested)
        training = nearest[: detector.training_cells]
        windows = Windows(truth.cube[:, tested], truth.cube[:, training], known, covariance)
        if places is not None:
            each = places.to(self.device).expand(block.size, -1)
            windows = windows._replace(places=Places(each[:, middle], each[:, training]))
        return Trials(windows, truth.gain_phase, torch.cat(amplitudes).to(self.device), flaws=truth.flaws)

    def _simulate(
        self, scene: Scene, block: Block, range_cells: int, tested: slice, places: Tensor | None
    ) -> tuple[Simulation, Tensor]:
        """The cubes of one stored block, and the `amplitudes` of its `Trials`."""
        generator = self.generator(block)
        drawn = scene.simulate(range_cells, BLOCK, generator=generator, quiet_cells=tested, places=places)
        phase = torch.exp(2j * torch.pi * torch.rand(BLOCK, generator=generator))
        amplitudes = torch.stack([phase, torch.randn(BLOCK, generator=generator, dtype=phase.dtype)], 1)
        return drawn.map(lambda part: part[: block.size]), amplitudes[: block.size]


def _joined(parts: Sequence[Simulation]) -> Simulation:
    """Batches of one scene as one, in memory of its own."""
    names = ("cube", "signal", "gain_phase", "levels")
    tensors: dict[str, Any] = {name: torch.cat([getattr(part, name) for part in parts]) for name in names}
    by_kind: Any = zip(*(part.flaws for part in parts), strict=True)
    flaws = Flaws(*(None if kind[0] is None else torch.cat(kind) for kind in by_kind))
    return replace(parts[0], flaws=flaws, **tensors)


def _places(tested: int, nearest: list[int], cells: int, guard_cells: int) -> Tensor:
    """The range cell of each snapshot of a trial, whose training cells are the snapshots `nearest`."""
    places = torch.full((len(nearest) + cells,), tested)
    places[nearest] = training_indices(tested + len(nearest) + guard_cells + 1, len(nearest), guard_cells)[tested]
    return places


class Trials(NamedTuple):
    """A block of trials.

    Attributes:
        windows: The data.
        gain_phase: (B, M), the true errors.
        amplitudes: (B, 2), of unit power, for a steady and for a fluctuating target.
        flaws: As drawn.
    """

    windows: Windows
    gain_phase: Tensor
    amplitudes: Tensor
    flaws: Flaws = FLAWLESS

    def steering(self, radar: Radar, doppler: Tensor, look: Tensor) -> Tensor:
        """The true steering vectors (B, D, N, M)."""
        return self.gain_phase[:, None, None] * self.flaws.steering(radar, doppler, look)


def as_arrays(**tensors: Tensor) -> Arrays:
    return {name: tensor.numpy(force=True) for name, tensor in tensors.items()}

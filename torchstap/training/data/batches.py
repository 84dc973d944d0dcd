"""Training data. A batch is a function of (seed, split, index), so splits, workers and ranks never overlap."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from lightning import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchstap.interference.training_cells import training_indices
from torchstap.model import Radar, frequency_grid
from torchstap.simulation import Scene, Simulation, seeded_generator
from torchstap.support.checks import InputError, check_complex, check_count, check_finite, check_flag, check_positive
from torchstap.training.data.batch import Batch, SteeredBatch, WindowBatch
from torchstap.training.data.scenes import SceneRanges

# Studies use the streams below 100.
STREAMS = {"train": 100, "validation": 101, "test": 102}
# A steered batch has targets at so many Dopplers, and looks up to this spatial frequency.
DOPPLERS, WIDEST_LOOK = 32, 0.3
# On a flight, the filter is judged in this range cell, which has up to so many guard cells.
TESTED_CELL, MOST_GUARDS = 10, 6
# So many measured cells under test may share their training cells.
MOST_TESTED = 4


class Batches(LightningDataModule):
    """Serves batches by index. A subclass implements `draw`.

    Args:
        batch_size: Problems in a batch.
        steps_per_epoch: Batches between validations, and so between checkpoints.
        held_out_batches: Batches in the validation set, and in the test set.
        workers: Loader processes.
        seed: Of all three splits.
    """

    def __init__(
        self,
        batch_size: int = 3,
        steps_per_epoch: int = 100,
        held_out_batches: int = 20,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.batch_size = check_count("batch_size", batch_size)
        self.steps_per_epoch = check_count("steps_per_epoch", steps_per_epoch)
        self.held_out_batches = check_count("held_out_batches", held_out_batches)
        self.workers = check_count("workers", workers, 0)
        self.seed = check_count("seed", seed, 0)

    def draw(self, split: str, generator: torch.Generator) -> tuple[Tensor, ...]:
        """x, and the truth of `Batch` if it is known."""
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        """What decides the batches: every attribute but Lightning's own, the workers and the length of an epoch."""
        apart = {*vars(LightningDataModule()), "workers", "steps_per_epoch"}
        own = {name: value for name, value in vars(self).items() if name not in apart and not name.startswith("_")}
        return {"kind": type(self).__name__} | own

    def batch(self, split: str, index: int) -> Batch:
        generator = seeded_generator(self.seed, STREAMS[split], index)
        x, *truth = self.draw(split, generator)
        return Batch(x, torch.randint(2**62, (), generator=generator), *truth)

    def train_dataloader(self) -> DataLoader:
        return self._loader("train", self.steps_per_epoch)

    def val_dataloader(self) -> DataLoader:
        return self._loader("validation", self.held_out_batches)

    def test_dataloader(self) -> DataLoader:
        return self._loader("test", self.held_out_batches)

    def _loader(self, split: str, length: int) -> DataLoader:
        indices = _Indices(self.trainer, length, advance=split == "train")
        source = copy.copy(self)
        source.trainer = None  # A spawned worker gets the dataset by pickle, which the trainer does not survive.
        return DataLoader(
            _Split(source, split, len(indices)), batch_size=None, sampler=indices, num_workers=self.workers
        )


@dataclass
class _Split(Dataset):
    source: Batches
    name: str
    length: int

    def __len__(self) -> int:
        """The length of an epoch, for Lightning's `overfit_batches`. Any index has a batch."""
        return self.length

    def __getitem__(self, index: int) -> Batch:
        return self.source.batch(self.name, index)


@dataclass
class _Indices(DistributedSampler):
    """This rank's batch indices for an epoch. Lightning would shuffle those of any other class by the epoch's number.

    With `advance` they follow on from the trainer's step, so that each epoch is new, after resuming too.
    """

    trainer: Trainer | None
    per_rank: int
    advance: bool

    def __len__(self) -> int:
        return self.per_rank

    def __iter__(self) -> Iterator[int]:
        rank, ranks = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        first = self.trainer.global_step * self.trainer.accumulate_grad_batches if self.advance and self.trainer else 0
        yield from range(first * ranks + rank, (first + self.per_rank) * ranks, ranks)


class SimulatedScenes(Batches):
    """Scenes simulated on the fly, with their truth.

    Args:
        radar: The paper's by default.
        ranges: What to draw from.
        covariance: Add the true covariance, which the `sinr` term of `SupervisedLoss` needs.
        steering: Add that and the true steering vectors, which `SinrLoss` needs. Batches are then `SteeredBatch`.
        **options: Those of `Batches`.
    """

    def __init__(
        self,
        radar: Radar | None = None,
        ranges: SceneRanges | None = None,
        *,
        covariance: bool = False,
        steering: bool = False,
        **options: int,
    ) -> None:
        super().__init__(**options)
        self.covariance, self.steering = covariance or steering, steering
        self.radar, self.ranges = radar or Radar(), ranges or SceneRanges()
        if self.ranges.shape_rate and not steering:
            raise InputError("only steered batches say which array they are of; use loss=sinr, or ranges.shape_rate=0")

    def batch(self, split: str, index: int) -> Any:
        if not self.steering:
            return super().batch(split, index)
        generator = seeded_generator(self.seed, STREAMS[split], index)
        radar, drawn = self._simulate(generator)
        x, *truth = self._truth(drawn)
        offset, side = torch.rand(2, generator=generator).double()
        doppler = frequency_grid(DOPPLERS) + offset / DOPPLERS
        spatial = (2 * side[None] - 1) ** 3 * min(WIDEST_LOOK, radar.antenna.spacing / 2)
        steering = torch.stack([one.steering(doppler, spatial) for one in drawn])
        seed = torch.randint(2**62, (), generator=generator)
        return SteeredBatch._make([x, seed, *truth, steering, doppler, spatial, radar.array])

    def draw(self, split: str, generator: torch.Generator) -> tuple[Tensor, ...]:
        return self._truth(self._simulate(generator)[1])

    def _simulate(self, generator: torch.Generator) -> tuple[Radar, list[Simulation]]:
        ranges = self.ranges.for_batch(generator)
        radar, snapshots = ranges.draw_sizes(self.radar, generator)
        scenes = [ranges.draw(radar, snapshots, generator) for _ in range(self.batch_size)]
        return radar, [
            scene.simulate(snapshots, generator=generator, places=_around_tested(scene, snapshots, generator))
            for scene in scenes
        ]

    def _truth(self, drawn: list[Simulation]) -> tuple[Tensor, ...]:
        snapshots = len(drawn[0].cube)
        doppler = torch.full((self.batch_size, snapshots), torch.nan)
        for row, one in zip(doppler, drawn, strict=True):
            for target in one.scene.targets:
                row[target.range_cell] = target.doppler
        names = ("cube", "signal", "gain_phase")
        truth = (torch.stack([getattr(one, name) for one in drawn]) for name in names)
        if not self.covariance:
            return *truth, doppler
        return *truth, doppler, torch.stack([_tested_covariance(one) for one in drawn])


def _around_tested(scene: Scene, snapshots: int, generator: torch.Generator) -> Tensor | None:
    """On a flight, the range cells of the snapshots. They lie beyond some guards, as those of a detector do."""
    if scene.flight is None:
        return None
    guards = 2 * int(torch.randint(MOST_GUARDS // 2 + 1, (), generator=generator))
    return training_indices(TESTED_CELL + snapshots + MOST_GUARDS + 1, snapshots, guards)[TESTED_CELL]


def _tested_covariance(drawn: Simulation) -> Tensor:
    """The covariance of the middle snapshot, or on a flight that of the cell which the snapshots lie around."""
    level = drawn.levels[len(drawn.cube) // 2]
    return drawn.scene.covariance(drawn.gain_phase.to(torch.complex128), level, drawn.flaws, TESTED_CELL)


class MeasuredCells(Batches):
    """Runs of neighbouring range cells from one cube, without truth.

    Args:
        cube: (range, N, M).
        noise_power: Per element and pulse, in the cube's units.
        snapshots: Cells in a run.
        exclude: (first, last) spans of cells to leave out, such as those around known targets.
        windows: Serve each run as a `WindowBatch`, around cells under test. `DetectionLoss` needs that.
        **options: Those of `Batches`.

    The cells that remain are cut into stretches of two runs' length. Of every five stretches, three go to
    training, one to validation and one to test.
    """

    def __init__(
        self,
        cube: Tensor,
        noise_power: float,
        snapshots: int = 10,
        exclude: Sequence[Sequence[int]] = (),
        *,
        windows: bool = False,
        **options: int,
    ) -> None:
        super().__init__(**options)
        check_finite("cube", check_complex("cube", cube, "(range, pulse, element)", (None, None, None)))
        self.snapshots = check_count("snapshots", snapshots)
        self.windows = check_flag("windows", windows)
        cube = cube.detach().cpu()  # A loader's workers cannot reach a GPU. Lightning moves each batch there.
        keep = cube.flatten(1).any(1)
        for span in exclude:
            if not isinstance(span, Sequence) or len(span) != 2:
                raise InputError(f"exclude must be a list of [first, last] range cells, got {exclude!r}")
            keep[check_count("exclude", span[0], 0) : check_count("exclude", span[1], span[0]) + 1] = False
        cells = (cube[keep] / math.sqrt(check_positive("noise_power", noise_power))).to(torch.complex64)
        if len(cells) < 10 * snapshots:
            raise InputError(f"fine-tuning on runs of {snapshots} needs {10 * snapshots} range cells, got {len(cells)}")
        stretches = cells[: len(cells) - len(cells) % (2 * snapshots)].unflatten(0, (-1, 2 * snapshots))
        role = torch.arange(len(stretches)) % 5
        self.stretches = {
            "train": stretches[role % 2 == 0],
            "validation": stretches[role == 1],
            "test": stretches[role == 3],
        }

    def draw(self, split: str, generator: torch.Generator) -> tuple[Tensor, ...]:
        stretches = self.stretches[split]
        which = torch.randint(len(stretches), (self.batch_size, 1), generator=generator)
        first = torch.randint(self.snapshots + 1, (self.batch_size, 1), generator=generator)
        return (stretches[which, first + torch.arange(self.snapshots)],)

    def batch(self, split: str, index: int) -> Any:
        if not self.windows:
            return super().batch(split, index)
        generator = seeded_generator(self.seed, STREAMS[split], index)
        stretches = self.stretches[split]
        training, tested = self._layout()
        which = torch.randint(len(stretches), (self.batch_size, 1), generator=generator)
        place = torch.randint(len(tested), (self.batch_size,), generator=generator)
        seed = torch.randint(2**62, (), generator=generator)
        return WindowBatch(stretches[which, training[place]], seed, stretches[which, tested[place]])

    def every_window(self, split: str) -> Iterator[WindowBatch]:
        """A batch for each stretch, in which all of its cells are tested."""
        training, tested = self._layout()
        for number, stretch in enumerate(self.stretches[split]):
            seed = torch.randint(2**62, (), generator=seeded_generator(self.seed, STREAMS[split], number))
            yield WindowBatch(stretch[training], seed, stretch[tested])

    def _layout(self) -> tuple[Tensor, Tensor]:
        """The training cells (W, L) and the cells under test (W, T) of the windows that fit in a stretch."""
        length = 2 * self.snapshots
        guards = min(MOST_GUARDS, (self.snapshots - 1) // 2 * 2)
        shared = min(MOST_TESTED, self.snapshots - guards)
        tested = torch.arange(length - length % shared).view(-1, shared)
        return training_indices(length, self.snapshots, guards, shared=shared)[: len(tested)], tested

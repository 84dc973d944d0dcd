"""Training data. A batch is a function of (seed, split, index), so splits, workers and ranks never overlap."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchstap.interference.training_cells import training_indices
from torchstap.model import Radar, frequency_grid
from torchstap.simulation import Scene, seeded_generator
from torchstap.simulation.draws import Draws
from torchstap.simulation.scene_batch import SceneBatch
from torchstap.support.checks import InputError, check_complex, check_count, check_finite, check_flag, check_positive
from torchstap.support.devices import uploaded
from torchstap.support.execution import HOST
from torchstap.training.data.batch import Batch, SteeredBatch, WindowBatch
from torchstap.training.data.one_scene import draw_problems
from torchstap.training.data.ranges import SceneRanges
from torchstap.training.data.scenes import MOST_GUARDS, draw_scenes

# Studies use the streams below 100.
STREAMS = {"train": 100, "validation": 101, "test": 102}
# A steered batch has targets at so many Dopplers, and looks up to this spatial frequency.
DOPPLERS, WIDEST_LOOK = 32, 0.3
# Samples of the patches' echoes to work on at once: enough to fill an accelerator, or to stay near a CPU's cache.
PATCH_SAMPLES = {False: 30_000_000, True: 600_000}
# So many measured cells under test may share their training cells.
MOST_TESTED = 4


class Batches(LightningDataModule):
    """Serves batches by index. A subclass implements `batch`.

    Args:
        batch_size: Problems in a batch.
        steps_per_epoch: Batches between validations, and so between checkpoints.
        held_out_batches: Batches in the validation set, and in the test set.
        workers: Loader processes. A GPU simulates its own scenes, and needs none.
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

    def settings(self) -> dict[str, Any]:
        """What decides the batches: every attribute but Lightning's own, the workers and the length of an epoch."""
        apart = {*vars(LightningDataModule()), "workers", "steps_per_epoch"}
        own = {name: value for name, value in vars(self).items() if name not in apart and not name.startswith("_")}
        return {"kind": type(self).__name__} | own

    def batch(self, split: str, index: int) -> Batch:
        raise NotImplementedError

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        # The seed stays on the host, where a loss reads it.
        mover: Any = self.trainer.lightning_module if self.trainer else super()
        moved = mover.transfer_batch_to_device(batch, device, dataloader_idx)
        if isinstance(moved, dict) and "seed" in moved:
            return moved | {"seed": batch["seed"]}
        return moved._replace(seed=batch.seed) if isinstance(moved, Batch | SteeredBatch | WindowBatch) else moved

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
        make, workers = source.maker(split, self.trainer.strategy.root_device if self.trainer else HOST)
        return DataLoader(_Split(make, len(indices)), batch_size=None, sampler=indices, num_workers=workers)

    def maker(self, split: str, device: torch.device) -> tuple[Callable[[int], Any], int]:
        """What makes the batch with an index for training on `device`, and the loader processes that call it."""
        return partial(self.batch, split), self.workers


@dataclass
class _Split(Dataset):
    make: Callable[[int], Any]
    length: int

    def __len__(self) -> int:
        """The length of an epoch, for Lightning's `overfit_batches`. Any index has a batch."""
        return self.length

    def __getitem__(self, index: int) -> Batch:
        return self.make(index)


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
        radar: The paper's by default. Or a `Scene`, of which each problem is then a new draw.
        ranges: What to draw from. Beside a `Scene`, only the snapshots and the targets are.
        covariance: Add the true covariance, which the `sinr` term of `SupervisedLoss` needs.
        steering: Add that and the true steering vectors, which `SinrLoss` needs. Batches are then `SteeredBatch`.
        scene: The `Scene`, if you would rather name it.
        **options: Those of `Batches`.
    """

    def __init__(
        self,
        radar: Radar | Scene | None = None,
        ranges: SceneRanges | None = None,
        *,
        covariance: bool = False,
        steering: bool = False,
        scene: Scene | None = None,
        **options: int,
    ) -> None:
        super().__init__(**options)
        self.covariance, self.steering = covariance or steering, steering
        if scene is not None and radar is not None:
            raise InputError("a scene has its own radar; give one of the two")
        self.scene = radar if isinstance(radar, Scene) else scene
        self.radar: Any = self.scene.radar if self.scene else radar or Radar()
        self.ranges = ranges or SceneRanges()
        if self.ranges.shape_rate and not steering and not self.scene:
            raise InputError("only steered batches say which array they are of; use loss=sinr, or ranges.shape_rate=0")

    def batch(self, split: str, index: int, device: torch.device | str = "cpu") -> Any:
        """The scenes are the same on every `device`. Their speckle and their noise are drawn there, and differ."""
        generator = seeded_generator(self.seed, STREAMS[split], index)
        if self.scene is not None:
            return self._of_scene(self.scene, generator, device)
        ranges = self.ranges.for_batch(generator)
        radar, snapshots = ranges.draw_sizes(self.radar, generator)
        seed, of_scenes, of_speckle = torch.randint(2**62, (3,), generator=generator)
        random = np.random.default_rng(int(of_scenes))
        scenes, target_doppler = draw_scenes(ranges, radar, snapshots, self.batch_size, random)

        upload = partial(uploaded, device=torch.device(device))
        scenes, target_doppler = scenes.map(upload), upload(target_doppler)
        draws = Draws(torch.Generator(device).manual_seed(int(of_speckle)), torch.complex64)
        x, signal, *covariance = self._simulate(scenes, draws)
        batch = Batch(x, seed, signal, draws.cast(scenes.gain_phase), target_doppler, *covariance)
        return _steered(batch, radar, random, scenes.steering) if self.steering else batch

    def _of_scene(self, scene: Scene, generator: torch.Generator, device: torch.device | str) -> Any:
        truth, target_doppler = draw_problems(scene, self.ranges, self.batch_size, generator, device)
        seed, of_looks = torch.randint(2**62, (2,), generator=generator)
        covariance = truth.covariance(truth.cube.shape[1] // 2, torch.complex128) if self.covariance else None
        batch = Batch(truth.cube, seed, truth.signal, truth.gain_phase, target_doppler, covariance)
        random = np.random.default_rng(int(of_looks))
        return _steered(batch, scene.radar, random, truth.steering) if self.steering else batch

    def maker(self, split: str, device: torch.device) -> tuple[Callable[[int], Any], int]:
        return super().maker(split, device) if device == HOST else (partial(self.batch, split, device=device), 0)

    def _simulate(self, scenes: SceneBatch, draws: Draws) -> list[Tensor]:
        """x, the signal, and the covariance if it is wanted."""
        samples = scenes.ground.levels.shape[1] * scenes.radar.pulses * scenes.most_patches
        size = max(1, PATCH_SAMPLES[draws.device.type == "cpu"] // samples)
        found = []
        for first in range(0, self.batch_size, size):
            some = scenes if size >= self.batch_size else scenes.map(itemgetter(slice(first, first + size)))
            found.append([*some.simulate(draws), some.covariance()] if self.covariance else [*some.simulate(draws)])
        return found[0] if len(found) == 1 else [torch.cat(parts) for parts in zip(*found, strict=True)]


def _steered(
    batch: Batch, radar: Radar, random: np.random.Generator, steering: Callable[[Tensor, Tensor], Tensor]
) -> SteeredBatch:
    """`steering` gives the true vectors at some Dopplers and a look."""
    upload = partial(uploaded, device=batch.x.device)
    offset, side = random.random(2)
    doppler = upload(frequency_grid(DOPPLERS) + offset / DOPPLERS)
    spatial = torch.tensor([(2 * side - 1) ** 3 * min(WIDEST_LOOK, radar.antenna.spacing / 2)], dtype=torch.float64)
    vectors = steering(doppler, upload(radar.antenna.sky.at(spatial)))
    return SteeredBatch._make([*batch, vectors, doppler, upload(spatial), radar.array])


def check_spans(exclude: Sequence[Sequence[int]]) -> list[tuple[int, int]]:
    """Return the (first, last) spans of range cells."""
    if not all(isinstance(span, Sequence) and len(span) == 2 for span in exclude):
        raise InputError(f"exclude must be a list of [first, last] range cells, got {exclude!r}")
    return [(check_count("exclude", first, 0), check_count("exclude", last, first)) for first, last in exclude]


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
        for first, last in check_spans(exclude):
            keep[first : last + 1] = False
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

    def batch(self, split: str, index: int) -> Any:
        generator = seeded_generator(self.seed, STREAMS[split], index)
        stretches = self.stretches[split]
        which = torch.randint(len(stretches), (self.batch_size, 1), generator=generator)
        if not self.windows:
            first = torch.randint(self.snapshots + 1, (self.batch_size, 1), generator=generator)
            seed = torch.randint(2**62, (), generator=generator)
            return Batch(stretches[which, first + torch.arange(self.snapshots)], seed)
        training, tested = self._layout()
        place = torch.randint(len(tested), (self.batch_size,), generator=generator)
        seed = torch.randint(2**62, (), generator=generator)
        return WindowBatch(stretches[which, training[place]], seed, stretches[which, tested[place]])

    def held_out_windows(self) -> Iterator[WindowBatch]:
        """`every_window` of the validation and of the test."""
        yield from self.every_window("validation")
        yield from self.every_window("test")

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

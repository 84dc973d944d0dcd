"""Training data. A batch is a function of (seed, split, index), so splits, workers and ranks never overlap."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from lightning import LightningDataModule, Trainer
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchstap.support.checks import check_count
from torchstap.support.execution import HOST
from torchstap.training.data.batch import Batch, SteeredBatch, WindowBatch

# Studies use the streams below 100.
STREAMS = {"train": 100, "validation": 101, "test": 102}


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

"""A user's own loaders, as `fit` needs to know them."""

from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.utils.data import DataLoader, IterableDataset

from torchstap.support.checks import InputError
from torchstap.training import recipe
from torchstap.training.data.batches import Batches


class Loaders(LightningDataModule):
    """A `training` loader, without any to validate."""

    def __init__(self, training: DataLoader) -> None:
        super().__init__()
        self.training = training

    def train_dataloader(self) -> DataLoader:
        return self.training


class ValidatedLoaders(Loaders):
    """Lightning tells by the class whether there is a `validation`."""

    def __init__(self, training: DataLoader, validation: DataLoader) -> None:
        super().__init__(training)
        self.validation = validation

    def val_dataloader(self) -> DataLoader:
        return self.validation


def as_module(data: Any, validation: Any) -> LightningDataModule:
    """The arguments of `fit`, checked."""
    if isinstance(data, LightningDataModule):
        if validation is not None:
            raise InputError(
                "a LightningDataModule brings its own validation; give validation only beside a DataLoader"
            )
        return data
    for name, loader in (("data", data), ("validation", data if validation is None else validation)):
        if not isinstance(loader, DataLoader):
            raise InputError(
                f"{name} must be a DataLoader or a LightningDataModule, got a {type(loader).__name__}; "
                "put a data set or a list of dicts into a DataLoader, and a Recording into RecordedCells"
            )
        if isinstance(loader.dataset, Sized) and not len(loader):
            raise InputError(f"{name} gives no batch; its data set has {len(loader.dataset)} items")
    return Loaders(data) if validation is None else ValidatedLoaders(data, validation)


def validates(data: LightningDataModule) -> bool:
    return is_overridden("val_dataloader", data, LightningDataModule)


def settings_of(data: LightningDataModule) -> dict[str, Any]:
    """What tells these data from others, as far as that can be known."""
    if isinstance(data, Batches):
        return data.settings()
    if isinstance(data, Loaders):
        return {name: _of_loader(one) for name, one in vars(data).items() if isinstance(one, DataLoader)}
    return {"kind": type(data).__name__, **data.hparams}


def _of_loader(loader: DataLoader) -> dict[str, Any]:
    """With the first item, unless that is drawn at random."""
    dataset: Any = loader.dataset
    known = {"kind": type(dataset).__name__, "batch_size": loader.batch_size}
    if isinstance(dataset, IterableDataset) or not isinstance(dataset, Sized):
        return known
    with torch.random.fork_rng([]):
        first, again = (_described(loader.dataset[0]) for _ in range(2))
    return known | {"items": len(dataset), "first": first if first == again else None}


def _described(item: Any) -> Any:
    x = item.get("x") if isinstance(item, Mapping) else None
    return recipe.described(torch.tensor(x) if isinstance(x, np.ndarray) else x)

"""A training run in a folder: logs, checkpoints and resuming."""

from pathlib import Path
from typing import Any

import pandas as pd
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchstap.model.checks import check_count, check_device_type
from torchstap.model.progress import on_terminal
from torchstap.model.storage import atomic_path
from torchstap.training.data import Batches
from torchstap.training.module import UnrolledTraining


class _AtomicCheckpoints(TorchCheckpointIO):
    """A kill while saving leaves the previous checkpoint whole."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_path(path) as partial:
            super().save_checkpoint(checkpoint, partial, storage_options)


def fit(module: UnrolledTraining, data: Batches, folder: str | Path, steps: int = 1500, **options: Any) -> Trainer:
    """Train up to `steps`, carrying on from `folder`/checkpoints/last.ckpt if it exists.

    After every epoch this writes that file, `best.ckpt` beside it, and a row of the log.

    Args:
        module: The model and its loss.
        data: The batches.
        folder: For the outputs.
        steps: Optimiser steps in all.
        **options: For `lightning.Trainer`. The accelerator is CUDA if there is one, or else the CPU.
    """
    checkpoints = Path(folder) / "checkpoints"
    common: dict[str, Any] = {"dirpath": checkpoints, "enable_version_counter": False, "save_on_train_epoch_end": True}
    data.steps_per_epoch = min(data.steps_per_epoch, check_count("steps", steps))
    if options.get("accelerator") in ("auto", "gpu") and not torch.cuda.is_available():  # On a Mac both mean MPS.
        options["accelerator"] = {"auto": "cpu", "gpu": "cuda"}[options["accelerator"]]
    check_device_type(options.get("accelerator"))
    defaults: dict[str, Any] = {
        "max_epochs": -1,  # Steps end the run: after resuming, Lightning counts one epoch that has no batches.
        "max_steps": steps,
        "accelerator": "cuda" if torch.cuda.is_available() else "cpu",
        "enable_progress_bar": on_terminal(),
        "gradient_clip_val": 1.0,
        "num_sanity_val_steps": 0,
        "log_every_n_steps": 1,
        "enable_model_summary": False,
        "logger": CSVLogger(folder, "logs", flush_logs_every_n_steps=1),
        "plugins": [_AtomicCheckpoints()],
        "callbacks": [
            ModelCheckpoint(filename="best", monitor="validation_loss", **common),
            ModelCheckpoint(filename="last", **common),
        ],
    }
    trainer, last = Trainer(**defaults | options), checkpoints / "last.ckpt"
    trainer.fit(module, datamodule=data, ckpt_path=last if last.exists() else None, weights_only=True)
    return trainer


def read_log(folder: str | Path) -> pd.DataFrame:
    """One row for each epoch of the run in `folder`, across all the times that it was resumed."""
    files = sorted(Path(folder).glob("logs/version_*/metrics.csv"), key=lambda path: int(path.parent.name[8:]))
    log = pd.concat(map(pd.read_csv, files)).drop(columns="epoch", errors="ignore")
    return log.groupby("step", as_index=False).last().dropna()

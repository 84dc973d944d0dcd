"""A training run in a folder: logs, checkpoints and resuming."""

import copy
import os
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from lightning import LightningDataModule, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging
from lightning.pytorch.loggers import CSVLogger, Logger
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.plugins.io import CheckpointIO
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.data import DataLoader

from torchstap.support.checks import InputError, check_count, check_device_type
from torchstap.support.folders import check_grows, flatten, is_further_rank, locked
from torchstap.support.progress import on_terminal
from torchstap.support.storage import load_torch
from torchstap.training import recipe
from torchstap.training.averaging import ValidateAverage
from torchstap.training.checkpoints import AtomicCheckpoints, JudgeBestAgain, RunCheckpoint, StayStopped
from torchstap.training.data.batches import Batches
from torchstap.training.data.loaders import as_module, settings_of, validates
from torchstap.training.data.measured import MeasuredCells
from torchstap.training.data.recorded import RecordedCells
from torchstap.training.data.simulated import SimulatedScenes
from torchstap.training.figures import LogFigures
from torchstap.training.fine_tuning import keep_the_better
from torchstap.training.losses.detection import DetectionLoss
from torchstap.training.module import UnrolledTraining

# These arguments of Lightning's change what is learned, or what the validation loss means.
DECISIVE = (
    *("accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm"),
    *("overfit_batches", "limit_val_batches"),
)


def fit(
    module: UnrolledTraining,
    data: DataLoader | LightningDataModule,
    folder: str | Path,
    steps: int = 1500,
    *,
    validation: DataLoader | None = None,
    judge: DetectionLoss | None = None,
    **options: Any,
) -> Trainer:
    """Train up to `steps`, carrying on from `folder`/checkpoints/last.ckpt if it exists.

    After every epoch, and after the last step, this writes that file, `best.ckpt` beside it, and a row of the log.
    Only `steps` may grow: another model, loss or data are refused, and so is a second run at the same time.

    A model from `pretrained` on `MeasuredCells` or `RecordedCells` is being fine-tuned. It ends with the weights of
    `best.ckpt` if they clearly detect better on the held-out cells, and else with those that it came with. Any other
    keeps its last.

    Args:
        module: The model and its loss.
        data: One of ours, or any whose items are dicts with the snapshots (L, N, M) under "x", and any labels.
        folder: For the outputs.
        steps: Optimiser steps in all.
        validation: Beside a `DataLoader`. Without any, there is no `best.ckpt` and no validation loss.
        judge: Of fine-tuning. By default it is the module's loss if that is a `DetectionLoss`, or else a plain one.
        **options: For `lightning.Trainer`. A `logger`, `callbacks` and `plugins` add to ours. It trains on one
            CUDA device if there is any, or else on the CPU; `devices` asks for more.
    """
    folder, last = Path(folder), Path(folder) / "checkpoints" / "last.ckpt"
    data, steps = as_module(data, validation), check_count("steps", steps)
    if isinstance(data, Batches):
        data.steps_per_epoch = min(data.steps_per_epoch, steps)
    if not validates(data) and getattr(module.make_scheduler, "func", module.make_scheduler) is ReduceLROnPlateau:
        raise InputError("ReduceLROnPlateau goes by the validation loss, and there is none; give validation=")
    start = copy.deepcopy(module.model) if is_fine_tuning(module, data) else None
    module.task = _task(module, data, options)
    writes = options.get("logger") is not False or options.get("enable_checkpointing", True)
    with locked(folder) if writes and not is_further_rank() else nullcontext():
        if last.exists():
            _check_resumes(module, folder, load_torch(last), steps)
            if not is_further_rank():
                print("Resuming from checkpoints/last.ckpt")
        elif not options.get("enable_checkpointing", True) and writes and len(read_log(folder)):
            raise InputError(f"{folder} holds the log of a run that cannot be resumed; use a new folder")
        trainer = Trainer(**_arguments(folder, data, steps, options))
        with warnings.catch_warnings():  # Our batches follow from the step, so they resume anywhere.
            warnings.filterwarnings("ignore", "You're resuming from a checkpoint that ended before the epoch ended")
            warnings.filterwarnings("ignore", "You defined a `validation_step` but have no")
            trainer.fit(module, datamodule=data, ckpt_path=last if last.exists() else None, weights_only=True)
        if start is not None and isinstance(data, MeasuredCells | RecordedCells):
            load_best(module, folder)
            judge = judge or (module.loss if isinstance(module.loss, DetectionLoss) else DetectionLoss())
            keep_the_better(module.model, start, data, judge)
    return trainer


def _task(module: UnrolledTraining, data: LightningDataModule, options: dict[str, Any]) -> dict[str, Any]:
    """What decides the weights beside the architecture and the optimiser, by dotted key."""
    model = module.model
    frozen = {name: term for name, term in model.dictionary.named_parameters() if not term.requires_grad}
    parts = {
        "init": model.loaded_digest,
        "dictionary": {"sizes": model.dictionary.sizes, "learning_rate": module.dictionary_rate, **frozen},
        "warmup": module.warmup,
        "loss": module.loss,
        "data": settings_of(data),
        "trainer": {key: options[key] for key in DECISIVE if key in options},
    }
    return dict(flatten(recipe.described(parts)))


def _check_resumes(module: UnrolledTraining, folder: Path, checkpoint: dict[str, Any], steps: int) -> None:
    """Before Lightning writes anything."""
    module.check_model(checkpoint)
    recipe.check_continues(saved := recipe.stored_in(checkpoint), module.recipe())
    recipe.check_same_task(folder, saved, module.recipe())
    check_grows(folder, "steps", checkpoint["global_step"], steps)


def is_fine_tuning(module: UnrolledTraining, data: LightningDataModule) -> bool:
    """Whether trained layers meet measured cells. A dictionary that is learned through them is an end in itself."""
    learns_dictionary = any(term.requires_grad for term in module.model.dictionary.parameters())
    return (
        isinstance(data, MeasuredCells | RecordedCells)
        and module.model.loaded_from is not None
        and not learns_dictionary
    )


def load_best(module: UnrolledTraining, folder: Path) -> None:
    """Give `module` the weights with the best validation loss, if any were saved."""
    if (best := folder / "checkpoints" / "best.ckpt").exists():
        module.load_state_dict(load_torch(best)["state_dict"])


def _arguments(folder: Path, data: LightningDataModule, steps: int, options: dict[str, Any]) -> dict[str, Any]:
    if "max_steps" in options:
        raise InputError("the trainer's max_steps would overrule steps; give steps alone")
    if options.get("accelerator") in ("auto", "gpu") and not torch.cuda.is_available():  # On a Mac both mean MPS.
        options["accelerator"] = {"auto": "cpu", "gpu": "cuda"}[options["accelerator"]]
    check_device_type(options.get("accelerator"))
    callbacks, plugins = _listed(options.get("callbacks")), _listed(options.get("plugins"))
    ours: list[Any] = [] if any(isinstance(callback, LogFigures) for callback in callbacks) else [LogFigures()]
    ours += [StayStopped(), *(ValidateAverage(one) for one in callbacks if isinstance(one, StochasticWeightAveraging))]
    if options.get("enable_checkpointing", True):
        place = folder / "checkpoints"
        best = RunCheckpoint(place, "best", "validation_loss")
        ours += [*([best] if validates(data) else []), RunCheckpoint(place, "last")]
        if isinstance(data, SimulatedScenes):
            ours.append(JudgeBestAgain(best, data))
    defaults: dict[str, Any] = {
        "default_root_dir": folder,  # Under Slurm, Lightning resumes from any hpc_ckpt that it finds there.
        "max_epochs": -1,
        "max_steps": steps,
        "devices": 1,
        "accelerator": "cuda" if torch.cuda.is_available() else "cpu",
        "enable_progress_bar": on_terminal(),
        "gradient_clip_val": 1.0,
        "num_sanity_val_steps": 0,
        "log_every_n_steps": 1,
        "enable_model_summary": False,
    }
    added = {
        "logger": options.get("logger") is not False and _with_our_log(_listed(options.get("logger")), folder),
        "callbacks": ours + callbacks,
        "plugins": plugins
        if any(isinstance(one, CheckpointIO) for one in plugins)
        else [AtomicCheckpoints(), *plugins],
    }
    return defaults | options | added


def _listed(given: Any) -> list[Any]:
    return [] if given is None or given is True else list(given) if isinstance(given, list | tuple) else [given]


def _with_our_log(loggers: list[Logger], folder: Path) -> list[Logger]:
    """Theirs come first, so that they are `trainer.logger`."""
    ours = CSVLogger(folder, "logs", flush_logs_every_n_steps=1)
    taken = any(isinstance(one, CSVLogger) and Path(one.root_dir) == Path(ours.root_dir) for one in loggers)
    return loggers if taken else [*loggers, ours]


def is_started_by_slurm() -> bool:
    """Whether `srun` has started this process as one of several, so that Lightning starts no others."""
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1 and SLURMEnvironment.detect()


def log_folders(folder: str | Path) -> list[Path]:
    """One for each time that the run in `folder` was started, in that order."""
    return sorted(Path(folder).glob("logs/version_[0-9]*"), key=lambda path: int(path.name.removeprefix("version_")))


def read_log(folder: str | Path) -> pd.DataFrame:
    """One row for each validation of the run in `folder`, across all the times that it was resumed.

    A run without validation has a row for each epoch, and no column for that loss.
    """
    files = [path / "metrics.csv" for path in log_folders(folder) if (path / "metrics.csv").exists()]
    empty = pd.DataFrame(columns=["step", "train_loss", "validation_loss"])
    log = pd.concat(map(pd.read_csv, files)) if files else empty
    judged_by = "validation_loss" if "validation_loss" in log else "train_loss"
    if log.empty or judged_by not in log:
        return empty
    log = log.drop(columns="epoch", errors="ignore").groupby("step", as_index=False).last()
    return log.dropna(subset=judged_by).dropna(axis=1, how="all").reset_index(drop=True)

"""The two checkpoints of a run, and resuming from the last."""

import copy
import itertools
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchstap.support.storage import atomic_path, load_torch
from torchstap.training import recipe
from torchstap.training.data.scenes import DRAWS_VERSION
from torchstap.training.data.simulated import SimulatedScenes


class RunCheckpoint(ModelCheckpoint):
    """Writes `name`.ckpt after each epoch, or only after the best validation by `monitor`.

    Lightning tells callbacks apart by their class, so this one leaves room for a user's own `ModelCheckpoint`.
    """

    def __init__(self, folder: Path, name: str, monitor: str | None = None) -> None:
        super().__init__(folder, name, monitor, enable_version_counter=False, save_on_train_epoch_end=monitor is None)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Lightning would forget the best loss of a run whose folder has been moved."""
        path = str(Path(str(self.dirpath)) / f"{self.filename}{self.FILE_EXTENSION}")
        if Path(path).exists():
            places = dict.fromkeys(("best_model_path", "kth_best_model_path"), path) | {"dirpath": self.dirpath}
            state_dict |= places | {"best_k_models": dict.fromkeys([path], state_dict["best_model_score"])}
            super().load_state_dict(state_dict)


class JudgeBestAgain(Callback):
    """Validates the `best` checkpoint again, where a run is resumed on other held-out batches.

    Simulated ones change with the kind of device and with the version of the draws. A best loss from before could
    otherwise outrank better weights by chance.
    """

    def __init__(self, best: RunCheckpoint, data: SimulatedScenes) -> None:
        self.best = best
        self.data = data
        self.draws: dict[str, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return self.draws

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.draws = state_dict

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        before, self.draws = self.draws, {"version": DRAWS_VERSION, "device": module.device.type}
        if before == self.draws or not self.best.best_model_path:
            return
        judged = copy.deepcopy(module.model).eval()
        state = load_torch(self.best.best_model_path)["state_dict"]
        judged.load_state_dict(weights_of_model(state))
        batches, limit = self.data.val_dataloader(), trainer.limit_val_batches
        count = limit if isinstance(limit, int) else int(limit * len(batches))
        with torch.no_grad():
            losses = [module.losses(judged, batch)["loss"] for batch in itertools.islice(batches, max(1, count))]
        score = trainer.strategy.reduce(torch.stack(losses).mean())
        self.best.best_model_score = self.best.kth_value = self.best.best_k_models[self.best.best_model_path] = score


def weights_of_model(state: dict[str, Any]) -> dict[str, Any]:
    """The solver's part of a module's `state`."""
    return {key.removeprefix("model."): value for key, value in state.items() if key.startswith("model.")}


class AtomicCheckpoints(TorchCheckpointIO):
    """A kill while saving leaves the previous checkpoint whole."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_path(path) as partial:
            super().save_checkpoint(checkpoint, partial, storage_options)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        checkpoint = load_torch(path)
        if recipe.KEY not in checkpoint:  # Those releases used `ModelCheckpoint` itself.
            states = checkpoint.get("callbacks", {}).items()
            checkpoint["callbacks"] = {key.replace("ModelCheckpoint{", "RunCheckpoint{"): one for key, one in states}
        _end_the_epoch(checkpoint["loops"]["fit_loop"])
        return checkpoint


def _end_the_epoch(loop: dict[str, Any]) -> None:
    """Lightning saves before it counts an epoch as over, and would resume with an empty one that has no metrics."""
    epochs, batches = loop["epoch_progress"], loop["epoch_loop.batch_progress"]
    if batches["is_last_batch"] and epochs["total"]["processed"] > epochs["total"]["completed"]:
        for counts in epochs.values():
            counts["completed"] = counts["processed"]
        batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)


class StayStopped(Callback):
    """A run that has stopped early takes no further step when it is resumed."""

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        trainer.should_stop |= any(callback.stopped_epoch for callback in trainer.early_stopping_callbacks)

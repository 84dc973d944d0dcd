"""The two checkpoints of a run."""

from pathlib import Path
from typing import Any

from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchstap.model.storage import atomic_path
from torchstap.training import recipe


class RunCheckpoint(ModelCheckpoint):
    """Writes `name`.ckpt after each epoch, or only after the best by `monitor`.

    Lightning tells callbacks apart by their class, so this one leaves room for a user's own `ModelCheckpoint`.
    """

    def __init__(self, folder: Path, name: str, monitor: str | None = None) -> None:
        super().__init__(folder, name, monitor, enable_version_counter=False, save_on_train_epoch_end=True)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Lightning would forget the best loss of a run whose folder has been moved."""
        path = str(Path(str(self.dirpath)) / f"{self.filename}{self.FILE_EXTENSION}")
        if Path(path).exists():
            places = dict.fromkeys(("best_model_path", "kth_best_model_path"), path) | {"dirpath": self.dirpath}
            state_dict |= places | {"best_k_models": dict.fromkeys([path], state_dict["best_model_score"])}
            super().load_state_dict(state_dict)


class AtomicCheckpoints(TorchCheckpointIO):
    """A kill while saving leaves the previous checkpoint whole."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_path(path) as partial:
            super().save_checkpoint(checkpoint, partial, storage_options)

    def load_checkpoint(self, *arguments: Any, **options: Any) -> dict[str, Any]:
        checkpoint = super().load_checkpoint(*arguments, **options)
        if recipe.KEY not in checkpoint:  # Those releases used `ModelCheckpoint` itself.
            states = checkpoint.get("callbacks", {}).items()
            checkpoint["callbacks"] = {key.replace("ModelCheckpoint{", "RunCheckpoint{"): one for key, one in states}
        return checkpoint

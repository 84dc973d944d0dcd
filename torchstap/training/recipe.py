"""How a run is trained. Its checkpoints hold this, so that it is not carried on as another."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from torchstap.model import DataWarning, InputError
from torchstap.model.storage import check_format
from torchstap.solvers.weights import settings as plain_only

KEY, FORMAT, VERSION = "torchstap_recipe", "torchstap-recipe", 1


def record(
    optimizer: Callable[..., Any],
    scheduler: Callable[..., Any] | None,
    learning_rate: float,
    settings: Mapping[str, Any],
) -> dict[str, Any]:
    """The names in it are for comparing alone."""
    makers = {"optimizer": optimizer, "scheduler": scheduler}
    names = {part: getattr(getattr(make, "func", make), "__name__", "none") for part, make in makers.items()}
    options = {"learning_rate": learning_rate} | {
        f"{part}.{key}": value for part, make in makers.items() for key, value in getattr(make, "keywords", {}).items()
    }
    content = {"options": plain_only(options), "settings": plain_only(settings)}
    return {"format": FORMAT, "version": VERSION, **names, **content}


def stored_in(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """A checkpoint without one comes from a release that had only Adam and cosine decay."""
    if KEY not in checkpoint:
        return {"optimizer": "Adam", "scheduler": "cosine_decay", "options": {}, "settings": {}}
    check_format(checkpoint[KEY], FORMAT, VERSION, "the checkpoint's recipe")
    return checkpoint[KEY]


def check_continues(saved: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """The state of one optimiser or scheduler means nothing to another, and it brings its own settings back."""
    cure = "for a change, start a new folder from these weights with init=FOLDER/checkpoints/best.ckpt"
    for part in ("optimizer", "scheduler"):
        if saved[part] != wanted[part]:
            raise InputError(f"the checkpoint has the {part} {saved[part]}, and not {wanted[part]}; {cure}")
    if kept := [f"{key}={value}" for key, value in saved["options"].items() if wanted["options"].get(key) != value]:
        warnings.warn(f"a resumed run keeps {', '.join(kept)}; {cure}", DataWarning, stacklevel=2)

"""How a run is trained. Its checkpoints hold this, so that it is not carried on as another."""

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchstap.model import Array
from torchstap.solvers.weights import settings as plain_only
from torchstap.support.checks import InputError
from torchstap.support.folders import check_same, flatten, telling_sums
from torchstap.support.storage import check_format

KEY, FORMAT, VERSION = "torchstap_recipe", "torchstap-recipe", 2
# Version 1 has only a command's settings to go by. A resumed run may differ in those that begin like this.
FREE_IN_VERSION_1 = ("steps", "trainer.", "callbacks.", "batches.workers", "model.backend", "model.checkpointing")
# A run from before `SceneRanges` had these keys drew its scenes as it does with these values.
LATER_RANGES = {"large_rate": 0.0, "large_pulses": [12, 128], "large_elements": [6, 24], "large_snapshots": [1, 4]}


def record(
    optimizer: Callable[..., Any],
    scheduler: Callable[..., Any] | None,
    learning_rate: float,
    settings: Mapping[str, Any],
    task: Mapping[str, Any],
) -> dict[str, Any]:
    """The names in it are for comparing alone.

    Args:
        optimizer: As for `UnrolledTraining`.
        scheduler: Likewise.
        learning_rate: Likewise.
        settings: What the loggers are told of the run.
        task: The rest of what decides the weights, by dotted key: the start, the loss and the data.
    """
    makers = {"optimizer": optimizer, "scheduler": scheduler}
    names = {part: getattr(getattr(make, "func", make), "__name__", "none") for part, make in makers.items()}
    options = {"learning_rate": learning_rate} | {
        f"{part}.{key}": value for part, make in makers.items() for key, value in getattr(make, "keywords", {}).items()
    }
    content = {"options": plain_only(options), "settings": plain_only(settings), "task": dict(task)}
    return {"format": FORMAT, "version": VERSION, **names, **content}


def stored_in(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """A checkpoint without one comes from a release that had only Adam and cosine decay."""
    if KEY not in checkpoint:
        return {"optimizer": "Adam", "scheduler": "cosine_decay", "options": {}, "settings": {}, "task": {}}
    check_format(checkpoint[KEY], FORMAT, VERSION, "the checkpoint's recipe")
    return {"task": {}} | checkpoint[KEY]


def check_continues(saved: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """The state of one optimiser or scheduler means nothing to another, and it brings its own settings back."""
    cure = "for a change, start a new folder from these weights with init=FOLDER/checkpoints/best.ckpt"
    for part in ("optimizer", "scheduler"):
        if saved[part] != wanted[part]:
            raise InputError(f"the checkpoint has the {part} {saved[part]}, and not {wanted[part]}; {cure}")
    if saved["options"] and saved["options"] != wanted["options"]:
        before, now = (", ".join(f"{key}={value}" for key, value in one["options"].items()) for one in (saved, wanted))
        raise InputError(f"the checkpoint has {before}, and not {now}; {cure}")


def check_same_task(folder: Path, saved: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """Refuse another start, loss or data than those of the run in `folder`."""
    if saved["task"]:
        check_same(folder, "a run", _with_later_ranges(saved["task"], "data.ranges."), wanted["task"])
        return
    before, now = (dict(flatten(one["settings"])) for one in (saved, wanted))
    if "seed" in before and "seed" in now:  # Both come from the command, and so have the same keys.
        before = _with_later_ranges(before, "ranges.")
        keys = [key for key in before | now if not key.startswith(FREE_IN_VERSION_1)]
        check_same(folder, "a run", *({key: one.get(key) for key in keys} for one in (before, now)))


def _with_later_ranges(saved: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    later = {prefix + key: value for key, value in LATER_RANGES.items()}
    return (later if f"{prefix}cnr_db" in saved else {}) | dict(saved)


def described(value: Any) -> Any:
    """Plain values that tell one loss, or one source of data, from another."""
    if value is None or isinstance(value, bool | int | float | str | np.generic):
        return value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Tensor):
        return _fingerprint(value)
    if isinstance(value, Mapping):
        return {str(key): described(entry) for key, entry in value.items()}
    if isinstance(value, range):
        return [value.start, value.stop]
    if isinstance(value, list | tuple):
        return [described(entry) for entry in value]
    if isinstance(value, Array):
        return described([value.positions, value.mixing])
    if isinstance(value, partial):
        return {"kind": described(value.func), "arguments": described(value.args), **described(value.keywords)}
    if is_dataclass(value) and not isinstance(value, type):
        return {"kind": type(value).__name__} | {one.name: described(getattr(value, one.name)) for one in fields(value)}
    # The other attributes of an unknown object may be its state, which changes as it runs.
    return getattr(value, "__name__", type(value).__name__)


def _fingerprint(values: Tensor) -> str:
    return "{} with sums {:.4g} and {:.4g}".format(list(values.shape), *telling_sums(values))

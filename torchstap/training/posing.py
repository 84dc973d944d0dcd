"""Bringing a model and a batch together: one size, one array and one noise power."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from torchstap.model import Dictionary
from torchstap.solvers import Solver
from torchstap.training.data.labels import at_noise, labelled


@contextmanager
def posed_for(model: Solver, batch: Any) -> Iterator[None]:
    """The model for the size, the array and the unit noise of `batch`. A fallback would hide a failure."""
    x = batch.x
    array = getattr(batch, "array", None)
    dictionary = model.dictionary
    changes: dict[str, Any] = {"validate": False, "noise_power": model.noise_power or 1.0}
    if getattr(model, "backend", None) == "compiled" and not torch.is_grad_enabled():
        changes["backend"] = "auto"  # Validation is too short to repay compiling.
    if array is not None and (dictionary.given_array is None or not dictionary.stands_for(array)):
        changes["dictionary"] = Dictionary(*x.shape[-2:], array=array).placed_like(dictionary)
    elif x.shape[-2:] != (dictionary.pulses, dictionary.elements):
        changes["dictionary"] = dictionary.resized(*x.shape[-2:])
    before = {name: getattr(model, name) for name in changes}
    try:
        for name, value in changes.items():
            setattr(model, name, value)
        yield
    finally:
        for name, value in before.items():
            setattr(model, name, value)


def as_batch(batch: Any, model: Solver, seed: int = 0) -> Any:
    """What a loader gives, as a loss takes it. A dict becomes `Labelled`, at the noise power of the `model`."""
    if hasattr(batch, "x"):
        return batch
    batch, wanted = labelled(batch, seed), model.noise_power
    with posed_for(model, batch):
        return at_noise(batch, wanted, model.noise_power_of)

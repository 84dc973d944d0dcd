"""How the learning rate changes over a run."""

import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau


def cosine_decay(optimizer: Optimizer, steps: int) -> LambdaLR:
    """From the full rate down to zero, over `steps`."""
    return LambdaLR(optimizer, lambda step: (1 + math.cos(math.pi * step / steps)) / 2)


def for_lightning(make: Callable[..., Any], optimizer: Optimizer, steps: float) -> dict[str, Any]:
    """The scheduler that `make` gives for a run of so many `steps`, and when to move it on."""
    open_to_steps = "steps" in inspect.signature(make).parameters and "steps" not in getattr(make, "keywords", {})
    scheduler = make(optimizer, steps=steps) if open_to_steps else make(optimizer)
    if isinstance(scheduler, ReduceLROnPlateau):
        return {"scheduler": scheduler, "interval": "epoch", "monitor": "validation_loss"}
    return {"scheduler": scheduler, "interval": "step"}


@contextmanager
def scaled_rates(optimizer: Optimizer, factor: float) -> Iterator[None]:
    """The rates times `factor`. They are put back, since some schedulers make each rate from the last."""
    rates = [(group, group["lr"]) for group in optimizer.param_groups]
    for group, rate in rates:
        group["lr"] = rate * factor
    try:
        yield
    finally:
        for group, rate in rates:
            group["lr"] = rate

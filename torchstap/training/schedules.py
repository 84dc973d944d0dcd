"""How the learning rate changes over a run."""

import inspect
import math
from collections.abc import Callable
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR


def cosine_decay(optimizer: Optimizer, steps: int) -> LambdaLR:
    """From the full rate down to zero, over `steps`."""
    return LambdaLR(optimizer, lambda step: (1 + math.cos(math.pi * step / steps)) / 2)


def made_for_run(make: Callable[..., Any], optimizer: Optimizer, steps: float) -> Any:
    """The scheduler that `make` gives for a run of so many `steps`."""
    open_to_steps = "steps" in inspect.signature(make).parameters and "steps" not in getattr(make, "keywords", {})
    return make(optimizer, steps=steps) if open_to_steps else make(optimizer)


def scale_rates(optimizer: Optimizer, factor: float) -> None:
    """Set the rates to `factor` times the scheduler's. Each group keeps its factor, so a checkpoint does too."""
    for group in optimizer.param_groups:
        group["lr"] = group["lr"] / group.get("warmup", 1) * factor
        group["warmup"] = factor

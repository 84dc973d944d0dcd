"""Batches that come as plain dicts, and the labels that a loss takes from any batch."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchstap.support.checks import InputError, check_complex, check_finite

# The axes of each known key, after that of the problems. A letter stands for one size throughout a batch.
AXES = {
    "x": "LNM",
    "signal": "LNM",
    "gain_phase": "M",
    "target_doppler": "L",
    "target_spatial": "L",
    "cells": "TNM",
    "cell_doppler": "T",
    "cell_spatial": "T",
    "covariance": "RR",
    "steering": "DNM",
    "doppler": "D",
    "spatial": "",
    "noise_power": "",
}
COMPLEX = ("x", "signal", "gain_phase", "cells", "covariance", "steering")
# The truth that a simulation has of targets to steer at.
STEERED = ("covariance", "steering", "doppler", "spatial")
# The power of the data's unit that each of these holds.
IN_UNITS = {"x": 1, "signal": 1, "cells": 1, "covariance": 2}


class Labelled(dict[str, Any]):
    """A user's batch as a loss gets it. Its keys are attributes too."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"the batch has no '{name}', only {', '.join(self)}") from None


def label(batch: Any, name: str) -> Any:
    """None if the `batch` lacks it."""
    return getattr(batch, name, None)


def require(batch: Any, names: tuple[str, ...], who: str, cure: str) -> None:
    """Say which of the labels `names` the `batch` lacks, `who` needs them, and how else to get on."""
    if lacking := [f"'{name}'" for name in names if label(batch, name) is None]:
        raise InputError(f"{who} needs the label{'s' * (len(lacking) > 1)} {', '.join(lacking)} in each item; {cure}")


def labelled(batch: Any, seed: int) -> Labelled:
    """The dict that torch's default collate makes of a user's items, checked and in one precision."""
    if not isinstance(batch, Mapping) or "x" not in batch:
        came = f"the keys {list(batch)}" if isinstance(batch, Mapping) else f"a {type(batch).__name__}"
        raise InputError(f"each item must be a dict with its snapshots under 'x', and the loader gives {came}")
    x = check_complex("a batch's x", batch["x"], "(problem, snapshot, pulse, element)", (None,) * 4)
    found = Labelled(batch, seed=torch.as_tensor(batch.get("seed", seed)).flatten()[0])
    sizes = {"B": len(x), "R": x.shape[-2:].numel()}
    for name in (name for name in AXES if name in batch):
        value = _shaped(name, batch[name], sizes)
        if name in COMPLEX:
            value = value.to(torch.complex128 if name == "covariance" else x.dtype)
        elif value.is_complex():
            raise InputError(f"'{name}' must be real, got {value.dtype}")
        else:
            value = value.double()
        if value.is_cpu:  # A GPU is not waited for.
            _check_values(name, value)
        found[name] = value
    if "doppler" in found:
        found["doppler"] = found["doppler"][0]
    if "spatial" in found:
        found["spatial"] = found["spatial"][:1]
    return found


def _shaped(name: str, value: Any, sizes: dict[str, int]) -> Tensor:
    """`sizes` holds those of the axes that are known by now, and gains the others."""
    axes = "B" + AXES[name]
    if not isinstance(value, Tensor):
        raise InputError(f"'{name}' must be a tensor or a NumPy array in each item, got a {type(value).__name__}")
    value = value[:, 0] if axes == "B" and value.shape[1:] == (1,) else value
    if value.ndim != len(axes) or any(sizes.setdefault(a, n) != n for a, n in zip(axes, value.shape, strict=True)):
        wanted = ", ".join(str(sizes.get(axis, axis)) for axis in axes[1:])
        raise InputError(f"'{name}' has the shape {tuple(value.shape[1:])} in each item; expected ({wanted})")
    return value


def _check_values(name: str, value: Tensor) -> None:
    if name.startswith(("target_", "cell_")):
        if (value.abs() > 0.5).any():
            raise InputError(f"'{name}' must hold normalised frequencies from −0.5 to 0.5, or NaN for no target")
        return
    check_finite(f"a batch's {name}", value)
    if name == "noise_power" and not (value > 0).all():
        raise InputError("'noise_power' must be above 0")
    if name in ("doppler", "spatial") and (value != value[0]).any():
        raise InputError(f"'{name}' must be the same in all the items of a batch")


@torch.no_grad()
def at_noise(batch: Labelled, wanted: float | None, estimate: Callable[[Tensor], Tensor]) -> Labelled:
    """`batch` at the `wanted` noise power of a model, or at 1. It gains the `scale` (B,) of its amplitudes.

    Its own is its `noise_power`, or else the wanted one, or else what the function `estimate` makes of its snapshots.
    """
    own = label(batch, "noise_power")
    if own is None:
        own = estimate(batch.x) if wanted is None else batch.x.real.new_full((len(batch.x),), wanted)
    scale = ((wanted or 1.0) / own.double()).sqrt()
    scaled = Labelled(batch, scale=scale)
    for name in IN_UNITS.keys() & batch.keys():
        factor = (scale ** IN_UNITS[name]).view(-1, *[1] * (batch[name].ndim - 1))
        scaled[name] = batch[name] * factor.to(batch[name].real.dtype)
    return scaled

"""Argument checks for the public boundary, and what they raise."""

import math
from collections.abc import Collection
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor


class InputError(ValueError):
    """Data or a parameter that cannot be used. The message names the cause."""


class DataWarning(UserWarning):
    """Something in the data that changes how far a result can be trusted."""


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """Return `value`, a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return int(value)


def check_shard(shard: object, shards: object) -> None:
    """Refuse a `shard` that is not one of so many `shards`, counted from 0."""
    if check_count("shard", shard, 0) >= check_count("shards", shards):
        raise InputError(f"shard must be below shards ({shards}), got {shard}")


def check_number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, strict: bool = False
) -> float:
    """Return `value`, a finite number from `low` to `high`; `strict` excludes both ends."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if math.isfinite(number) and (low < number < high if strict else low <= number <= high):
        return number
    words = ("above", "below") if strict else ("at least", "at most")
    limits = [f" {word} {end:g}" for word, end in zip(words, (low, high), strict=True) if math.isfinite(end)]
    raise InputError(f"{name} must be a finite number{' and'.join(limits)}, got {value!r}")


def check_positive(name: str, value: object) -> float:
    """Return `value`, a finite number above zero."""
    return check_number(name, value, 0, strict=True)


def check_frequency(name: str, value: object) -> float:
    """Return `value`, a normalised frequency."""
    return check_number(f"{name} (a normalised frequency)", value, -0.5, 0.5)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value`, one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, got {value!r}")
    return value


def check_flag(name: str, value: object) -> bool:
    """Return `value`, a boolean. A word such as "no" would otherwise count as true."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, got {value!r}")
    return value


def check_device_type(kind: object) -> None:
    """Refuse Apple's GPU, before it fails somewhere inside."""
    if kind == "mps":
        raise InputError("MPS has no float64, which covariances and frequency grids need; use the CPU or CUDA")


def check_complex(name: str, value: object, axes: str, trailing: tuple[int | None, ...]) -> Tensor:
    """Return `value`, a complex tensor whose last axes have the sizes `trailing` (None: any but 0)."""
    if not isinstance(value, Tensor):
        raise InputError(f"{name} must be a torch.Tensor, got {type(value).__name__}; use torch.as_tensor")
    if value.dtype not in (torch.complex64, torch.complex128):
        raise InputError(
            f"{name} must be complex64 or complex128, got {value.dtype}; "
            "real samples need joining first, with torch.complex(i, q)"
        )
    check_device_type(value.device.type)
    last = value.shape[-len(trailing) :]
    if len(last) < len(trailing) or any(
        got == 0 or want not in (None, got) for got, want in zip(last, trailing, strict=True)
    ):
        sizes = ", ".join("1 or more" if size is None else str(size) for size in trailing)
        raise InputError(f"{name} has shape {tuple(value.shape)}; expected {axes} ending in ({sizes})")
    return value


def check_finite(name: str, value: Tensor) -> None:
    """Refuse NaN and infinity, and say where the first one is."""
    finite = value.isfinite()
    if not finite.all():
        bad = (~finite).nonzero()
        raise InputError(
            f"{name} holds {len(bad)} NaN or infinite samples, the first at index {tuple(bad[0].tolist())}; "
            "remove them or set them to zero"
        )


def from_keys(kind: Any, values: Any) -> Any:
    """The dataclass `kind` from a mapping of its fields."""
    names = [entry.name for entry in fields(kind)]
    try:
        return kind(**values)
    except TypeError:
        raise InputError(f"a {kind.__name__} takes the keys {', '.join(names)}; got {values!r}") from None


def as_tensor(value: Any) -> Any:
    """A NumPy array of any strides or byte order as a tensor."""
    if isinstance(value, np.ma.MaskedArray):
        raise InputError("a masked array would lose its mask; pass array.filled(0), whose zeros are left out")
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.kind != "c":
        raise InputError(
            f"the array must be complex, got {value.dtype}; real samples need joining first, as i + 1j * q"
        )
    return torch.from_numpy(np.array(value, np.complex64 if value.itemsize == 8 else np.complex128, order="C"))

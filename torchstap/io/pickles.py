"""Files of `torch.save`, read without running any code of theirs."""

import pickle
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchstap.io.arrays import Entry, entry
from torchstap.model import InputError

# The format before torch 1.6 starts with this number, pickled.
LEGACY_MAGIC = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")


class _DType:
    """Stands in for `numpy.dtype`. NumPy's own classes would build object arrays from a file's bytes."""

    def __init__(self, code: str, *_: Any) -> None:
        self.code = code

    def __setstate__(self, state: tuple) -> None:
        self.code = state[1] + self.code


class _Array:
    """Stands in for a NumPy array or scalar, and keeps the values of a numeric array."""

    values: NDArray | None = None

    def __init__(self, *_: Any) -> None:
        pass

    def __setstate__(self, state: tuple) -> None:
        *_, shape, dtype, fortran, data = state
        if dtype.code[1] in "iufc" and isinstance(data, bytes):
            self.values = np.frombuffer(data, dtype.code).reshape(shape, order="F" if fortran else "C")


STAND_INS = [
    (_DType, "numpy.dtype"),
    (_Array, "numpy.ndarray"),
    *((_Array, f"numpy.{core}.multiarray.{name}") for core in ("core", "_core") for name in ("scalar", "_reconstruct")),
]


def list_tensors(path: Path) -> dict[str, Entry]:
    try:
        with path.open("rb") as file, torch.serialization.safe_globals(list(STAND_INS)):
            return dict(_walk("", torch.load(file, map_location="cpu", weights_only=True)))
    except pickle.UnpicklingError as error:
        raise InputError(f"{path} holds objects that could run code; save only tensors and plain containers") from error


def _walk(name: str, value: Any) -> Iterator[tuple[str, Entry]]:
    if isinstance(value, torch.Tensor) and value.dtype != torch.bool:
        yield name or "tensor", entry(tuple(value.shape), value.element_size(), partial(_load, value))
    elif isinstance(value, _Array) and value.values is not None:
        yield name or "array", entry(value.values.shape, value.values.itemsize, value.values.copy)
    elif isinstance(value, Mapping | list | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _walk(f"{name}/{key}" if name else str(key), item)


def _load(tensor: torch.Tensor) -> NDArray:
    widened = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}.get(tensor.dtype, tensor.dtype)
    return tensor.to(widened).numpy(force=True)

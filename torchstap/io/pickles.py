"""Files of `torch.save`, read without running any code of theirs."""

import pickle
import re
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchstap.io.arrays import Entry, at, entry
from torchstap.support.checks import InputError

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


class _Scalar(_Array):
    """Stands in for what makes a NumPy scalar."""

    def __init__(self, dtype: _DType, data: Any = None) -> None:
        self.__setstate__(((), dtype, False, data))


def _no_bytes() -> bytes:
    """Stands in for `bytes`, which an empty array is made of."""
    return b""


# What people save beside a cube, and is of no interest here.
NOTES = (
    "torch.torch_version.TorchVersion",
    *(f"datetime.{name}" for name in ("date", "datetime", "timedelta", "timezone")),
    *(f"{module}.{name}" for module in ("pathlib", "pathlib._local") for name in ("PosixPath", "WindowsPath")),
)
STAND_INS: list[Any] = [
    (_DType, "numpy.dtype"),
    (_no_bytes, "builtins.bytes"),
    *((_Array, name) for name in ("numpy.ndarray", *NOTES)),
    *((_Array, f"numpy.{core}.multiarray._reconstruct") for core in ("core", "_core")),
    *((_Scalar, f"numpy.{core}.multiarray.scalar") for core in ("core", "_core")),
]


def list_tensors(path: Path, mapped: bool = False) -> dict[str, Entry]:
    """With `mapped`, which needs an archive without compression, a tensor is read only when it is loaded."""
    entries = {}
    for name, value in _walk("", _content(path, mapped), set()):
        if isinstance(value, torch.Tensor):
            found = entry(tuple(value.shape), value.element_size(), partial(_load, value))
            entries[name or "tensor"] = found._replace(part=partial(_part, path, name) if mapped else None)
        else:
            entries[name or "array"] = entry(value.shape, value.itemsize, value.copy)
    return entries


def _content(path: Path, mapped: bool) -> Any:
    try:
        with torch.serialization.safe_globals(STAND_INS), warnings.catch_warnings(action="ignore"):
            return torch.load(path, map_location="cpu", weights_only=True, mmap=mapped)
    except pickle.UnpicklingError as error:
        if named := re.search(r"GLOBAL ([\w.]+)", str(error)):
            cause = f"holds objects that could run code ({named[1]}); save only tensors and plain containers"
        else:
            cause = "is damaged, or was saved with a pickle_protocol that torch cannot read safely; leave that at 2"
        raise InputError(f"{path} {cause}") from error


def _walk(name: str, value: Any, seen: set[int]) -> Iterator[tuple[str, torch.Tensor | NDArray]]:
    """A container may hold itself, or another any number of times. So it is listed again only at the top."""
    if isinstance(value, torch.Tensor) and value.dtype != torch.bool:
        yield name, value
    elif isinstance(value, _Array) and value.values is not None:
        yield name, value.values
    elif type(value) in (int, float):
        yield name, np.array(float(value))
    elif isinstance(value, Mapping | list | tuple) and (id(value) not in seen or "/" not in name):
        seen.add(id(value))
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _walk(f"{name}/{key}" if name else str(key), item, seen)


def _load(tensor: torch.Tensor) -> NDArray:
    widened = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}.get(tensor.dtype, tensor.dtype)
    return tensor.to(widened, copy=True).numpy(force=True)


def _part(path: Path, name: str, axis: int, index: int) -> NDArray:
    """From a map of its own, as the pages of a lasting one would add up."""
    tensor: Any = dict(_walk("", _content(path, True), set()))[name]
    return _load(tensor[at(axis, index)])

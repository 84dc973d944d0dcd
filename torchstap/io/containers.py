"""Lists the numeric arrays in a file without loading them. Nothing in a file can run code."""

import math
import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchstap.model import InputError

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
MATLAB_NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
# Field names of the compound types that hold complex numbers.
PART_NAMES = [("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q")]


class Entry(NamedTuple):
    """An array in a file: its shape, its size in memory at most, and how to load it."""

    shape: tuple[int, ...]
    nbytes: int
    load: Callable[[], NDArray]


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Report a reader's failure, whichever of its many exceptions that is, as a fault of the file."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: permission denied") from error
    except Exception as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0][:120]
        raise InputError(f"{path} is truncated or damaged ({reason})") from error


def existing_file(path: str | Path) -> Path:
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"{path} is a folder, not a file" if path.is_dir() else f"there is no file {path}")
    return path


def list_arrays(path: Path, limit: float) -> dict[str, Entry]:
    """The arrays in `path` by name. The format is told from the content, never from the extension."""
    with blaming(path):
        with path.open("rb") as file:
            head = file.read(4096)
        if head.startswith(b"\x93NUMPY"):
            return _numpy(path)
        if any(head[offset:].startswith(HDF5_MAGIC) for offset in (0, 512, 1024, 2048)):
            return _hdf5(path, matlab=head.startswith(b"MATLAB"))
        if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
            return _matlab(path, 128, 8, partial(_variable_length_v5, little=head[126:128] == b"IM"))
        if _variable_length_v4(head[:20]) is not None:
            return _matlab(path, 0, 20, _variable_length_v4)
        if head.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                members = archive.infolist()
            if any(member.filename.endswith("data.pkl") for member in members):
                check_size(path, sum(member.file_size for member in members), limit)
                return _torch(path)
            return _numpy_archive(path)
    raise InputError(
        f"{path} is {'not' if head else 'empty, not'} a NumPy, MATLAB, HDF5 or torch file; "
        "for raw I/Q give data.raw.shape, data.raw.dtype and data.raw.byte_order"
    )


def check_size(path: Path, nbytes: int, limit: float) -> None:
    if nbytes > limit:
        raise InputError(
            f"{path} would take {nbytes / 1e9:.3g} GB, over the limit of {limit / 1e9:g} GB; "
            "split it, or raise data.max_gb"
        )


def join_parts(array: NDArray) -> NDArray:
    """Turn a compound type of real and imaginary parts into a complex one."""
    if not array.dtype.names:
        return array
    real, imag = _part_fields(array.dtype) or ("", "")
    return join(array[real], array[imag])


def join(real: NDArray, imag: NDArray) -> NDArray:
    """Integers of up to 16 bits fit complex64 exactly; wider ones take complex128."""
    joined = np.empty(real.shape, np.result_type(real.dtype, imag.dtype, np.complex64))
    joined.real, joined.imag = real, imag
    return joined


def _part_fields(dtype: np.dtype) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or ()}
    return next(((names[real], names[imag]) for real, imag in PART_NAMES if set(names) == {real, imag}), None)


def _is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "iufc" or _part_fields(dtype) is not None


def _entry(shape: tuple[int, ...], itemsize: int, load: Callable[[], NDArray]) -> Entry:
    return Entry(tuple(shape), math.prod(shape) * max(itemsize, 8), load)


def _numpy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _numpy(path: Path) -> dict[str, Entry]:
    with path.open("rb") as file:
        shape, dtype = _numpy_header(file)
        held = path.stat().st_size - file.tell()
    if not _is_numeric(dtype):
        raise InputError(f"{path} holds {dtype} values, not numbers; pickled objects are never loaded")
    if held < (needed := math.prod(shape) * dtype.itemsize):
        raise InputError(f"{path} is truncated: its shape {shape} needs {needed:,} bytes and it holds {held:,}")
    return {"array": _entry(shape, dtype.itemsize, lambda: np.load(path, allow_pickle=False))}


def _numpy_archive(path: Path) -> dict[str, Entry]:
    def load(name: str) -> NDArray:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    entries = {}
    with zipfile.ZipFile(path) as archive:
        for name in (name[:-4] for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(f"{name}.npy") as file:
                shape, dtype = _numpy_header(file)
            if _is_numeric(dtype):
                entries[name] = _entry(shape, dtype.itemsize, partial(load, name))
    return entries


def _matlab(path: Path, start: int, tag_size: int, length: Callable[[bytes], int | None]) -> dict[str, Entry]:
    """Versions 4 and 5. From `start` on, each variable has a tag that gives its `length`."""
    from scipy import io

    def load(name: str) -> NDArray:
        return io.loadmat(path, variable_names=[name], appendmat=False)[name]

    def fields(prefix: str, record: NDArray) -> Iterator[tuple[str, Entry]]:
        for field in record.dtype.names or ():
            value = np.asarray(record.flat[0][field])
            if value.dtype.kind in "iufc":
                yield f"{prefix}/{field}", _entry(value.shape, value.itemsize, value.view)
            elif value.size == 1:
                yield from fields(f"{prefix}/{field}", value)

    size = path.stat().st_size
    with path.open("rb") as file:  # A cut shows before anything is allocated.
        file.seek(start)
        while len(tag := file.read(tag_size)) == tag_size:
            if (end := file.tell() + (length(tag) or 0)) > size:
                raise InputError(f"{path} is truncated: a variable ends at byte {end:,} of {size:,}")
            file.seek(end)
    entries = {}
    for name, shape, kind in io.whosmat(path, appendmat=False):
        if kind in MATLAB_NUMBERS:
            entries[name] = _entry(shape, 8 if kind == "single" else 16, partial(load, name))
        elif kind == "struct" and shape == (1, 1):  # Version 5 lists a struct's fields only by loading it.
            entries.update(fields(name, load(name)))
    return entries


def _variable_length_v5(tag: bytes, little: bool) -> int:
    return int.from_bytes(tag[4:], "little" if little else "big")


def _variable_length_v4(tag: bytes) -> int | None:
    """None if `tag` is not one. This version has no signature, so the plausibility of its fields must do."""
    for order, machine in (("<", 0), (">", 10)) if len(tag) == 20 else ():
        kind, rows, columns, is_complex, name = struct.unpack(f"{order}5I", tag)
        if kind // 100 == machine and kind % 100 < 53 and kind % 10 < 3 and is_complex < 2 and 1 < name < 256:
            return name + rows * columns * (1 + is_complex) * (8, 4, 4, 2, 2, 1)[kind % 100 // 10]
    return None


def _hdf5(path: Path, matlab: bool) -> dict[str, Entry]:
    import h5py

    def load(name: str) -> NDArray:
        with h5py.File(path, "r") as file:
            array = np.asarray(file[name][()])
        return array.T if matlab else array  # MATLAB stores its axes reversed; this gives them as it shows them.

    entries = {}

    def visit(name: str, node: Any) -> None:
        # External and virtual data sets would read other files.
        if not isinstance(node, h5py.Dataset) or node.shape is None or node.external or node.is_virtual:
            return
        if _is_numeric(node.dtype) and not name.startswith("#"):
            entries[name] = _entry(node.shape[::-1] if matlab else node.shape, node.dtype.itemsize, partial(load, name))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return entries


def _torch(path: Path) -> dict[str, Entry]:
    import pickle

    def load(tensor: torch.Tensor) -> NDArray:
        widened = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}.get(tensor.dtype, tensor.dtype)
        return tensor.to(widened).numpy(force=True)

    def walk(name: str, value: Any) -> Iterator[tuple[str, Entry]]:
        if isinstance(value, torch.Tensor) and value.dtype != torch.bool:
            yield name or "tensor", _entry(tuple(value.shape), value.element_size(), partial(load, value))
        elif isinstance(value, Mapping | list | tuple):
            for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
                yield from walk(f"{name}/{key}" if name else str(key), item)

    try:
        with path.open("rb") as file:
            return dict(walk("", torch.load(file, map_location="cpu", weights_only=True)))
    except pickle.UnpicklingError as error:
        raise InputError(f"{path} holds objects that could run code; save only tensors and plain containers") from error

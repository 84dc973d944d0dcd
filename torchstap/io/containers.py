"""Lists the numeric arrays in a file without loading them. Nothing in a file can run code."""

import io
import math
import struct
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from torchstap.io import hdf5, matlab, pickles
from torchstap.io.arrays import Entry, entry, full_shape, is_numeric, join, join_parts, mapped_part, unreadable
from torchstap.support.checks import InputError
from torchstap.support.limits import lacks_memory

__all__ = ["Entry", "blaming", "check_size", "existing_file", "join", "join_parts", "list_arrays"]

# The most bytes of a file that describes the radar.
SMALL_FILE = 1e9
# That of a NumPy header. NumPy itself reads all that a header claims before it applies this limit.
LONGEST_HEADER = 10_000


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
        if lacks_memory(error):
            raise InputError(f"there is not enough memory to read {path}; free some, or split the file") from error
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
        if matlab.is_version_5(head):
            return matlab.list_version_5(path)
        if hdf5.is_hdf5(path):
            return hdf5.list_datasets(path, matlab=head.startswith(b"MATLAB"))
        if matlab.is_version_4(head):
            return matlab.list_version_4(path)
        if pickles.LEGACY_MAGIC in head[:32]:
            check_size(path, path.stat().st_size, limit)
            return pickles.list_tensors(path)
        if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            raise InputError(f"{path} is netCDF-3, and only netCDF-4 is read; convert it with nccopy -k nc4")
        if head.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                members = archive.infolist()
            if any(member.filename.endswith("data.pkl") for member in members):
                mapped = all(member.compress_type == zipfile.ZIP_STORED for member in members)
                read = [member for member in members if not mapped or member.filename.endswith("data.pkl")]
                check_size(path, sum(member.file_size for member in read), limit)
                return pickles.list_tensors(path, mapped)
            return _numpy_archive(path)
    raise InputError(
        f"{path} is {'not' if head else 'empty, not'} a NumPy, MATLAB, HDF5 or torch file; "
        "for raw I/Q give data.raw.shape, data.raw.dtype and data.raw.byte_order"
    )


def load_one(
    path: Path, name: str | None, what: str, fits: Callable[[str, tuple[int, ...]], bool], key: str = "variable"
) -> NDArray:
    """The array of that `name`, or else the only one that `fits`."""
    entries = list_arrays(path, SMALL_FILE)
    fitting = [one for one, entry in entries.items() if fits(one, entry.shape) and not entry.alias]
    name = fitting[0] if name is None and len(fitting) == 1 else name
    if name not in entries:
        listing = ", ".join(f"'{one}' {entry.shape}" for one, entry in list(entries.items())[:10]) or "no numeric array"
        raise InputError(f"{path} holds {listing}; name the {what} with array.{key}=NAME")
    check_size(path, entries[name].nbytes, SMALL_FILE)
    with blaming(path):
        values = entries[name].load()
    if isinstance(values, np.ma.MaskedArray):
        raise InputError(f"some of the {what} in {path} are marked as missing")
    return join_parts(values)


def check_size(path: Path, nbytes: int, limit: float) -> None:
    if nbytes > limit:
        raise InputError(
            f"{path} would take {nbytes / 1e9:.3g} GB, over the limit of {limit / 1e9:g} GB; "
            "split it, or raise data.max_gb"
        )


def _numpy_entry(
    file: IO[bytes], size: int, where: str, load: Callable[[], NDArray], place: tuple[Path, int] | None
) -> Entry | None:
    """The entry of a NumPy `file` of so many bytes, or None if it holds no numbers. Its header is checked.

    `place` says at which byte of which file it begins, unless it is compressed.
    """
    major, _ = np.lib.format.read_magic(file)
    stated = file.read(2 if major == 1 else 4)
    if (length := int.from_bytes(stated, "little")) > LONGEST_HEADER:
        return unreadable((), f"{where} has a header of {length:,} bytes, over the limit of {LONGEST_HEADER:,}")
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read(io.BytesIO(stated + file.read(length)))
    if not is_numeric(dtype):
        return None
    if (held := size - file.tell()) < (needed := math.prod(shape) * dtype.itemsize):
        return unreadable(
            shape, f"{where} is truncated: its shape {shape} needs {needed:,} bytes and it holds {held:,}"
        )
    found = entry(full_shape(shape, dtype), dtype.itemsize, load)
    if place is None or found.shape != shape:
        return found
    return found._replace(part=partial(mapped_part, place[0], place[1] + file.tell(), dtype, shape, fortran))


def _numpy(path: Path) -> dict[str, Entry]:
    with path.open("rb") as file:
        found = _numpy_entry(
            file, path.stat().st_size, str(path), partial(np.load, path, allow_pickle=False), (path, 0)
        )
    if found is None:
        raise InputError(f"{path} holds text or objects, not numbers; pickled objects are never loaded")
    if found.obstacle:
        raise InputError(found.obstacle)
    return {"array": found}


def _numpy_archive(path: Path) -> dict[str, Entry]:
    def load(name: str) -> NDArray:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    entries = {}
    with zipfile.ZipFile(path) as archive:
        for member in (member for member in archive.infolist() if member.filename.endswith(".npy")):
            with archive.open(member) as file:
                name = member.filename[:-4]
                where, place = f"'{name}' in {path}", _place_of(path, member)
                entries[name] = _numpy_entry(file, member.file_size, where, partial(load, name), place)
    return {name: found for name, found in entries.items() if found}


def _place_of(path: Path, member: zipfile.ZipInfo) -> tuple[Path, int] | None:
    """A member follows a header of 30 bytes, which ends with the lengths of two more fields."""
    if member.compress_type != zipfile.ZIP_STORED:
        return None
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)
        return path, member.header_offset + 30 + sum(struct.unpack("<2H", file.read(4)))

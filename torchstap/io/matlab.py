"""MATLAB files of versions 4 and 5. Version 7.3 is HDF5.

Version 5 is walked here, because SciPy has to load a struct or a cell to list it, fails to list a file that holds
a `datetime`, `string` or `table`, and rounds complex integers to single precision.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from torchstap.io.arrays import MOST_MEMBERS, Entry, compound, entry, join, too_many
from torchstap.support.checks import InputError

# The classes of arrays, and the types that their values may be stored in, by code.
CLASSES = {6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4", 14: "i8", 15: "u8"}
STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
CELL, STRUCT, MATRIX, COMPRESSED = 1, 2, 14, 15
COMPLEX_FLAG, LOGICAL_FLAG = 0x800, 0x200
CHUNK = 1 << 20


def is_version_5(head: bytes) -> bool:
    return head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def is_version_4(head: bytes) -> bool:
    return _variable_length_v4(head[:20]) is not None


def list_version_5(path: Path) -> dict[str, Entry]:
    """Fields are named `struct/field`, and the members of a cell or a struct array `name/0`, `name/1`, …"""
    entries: dict[str, Entry] = {}
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        for start in _variables(path, 128, 8, lambda tag: struct.unpack(f"{order}2I", tag)[1]):
            entries.update(_walk(_Stream(file, start, order), None, partial(_load, path, start, order)))
    return {name: found._replace(squeezed=True) for name, found in entries.items()}


def list_version_4(path: Path) -> dict[str, Entry]:
    from scipy import io

    def load(name: str) -> NDArray:
        array = io.loadmat(path, variable_names=[name], appendmat=False)[name]
        return array if array.dtype.kind in "fc" else array.astype(np.float64)  # Every matrix is a double.

    _variables(path, 0, 20, _variable_length_v4)
    listed = io.whosmat(path, appendmat=False)
    doubles = ((name, shape) for name, shape, kind in listed if kind == "double" and all(shape))
    return {name: entry(shape, 16, partial(load, name))._replace(squeezed=True) for name, shape in doubles}


def _variables(path: Path, start: int, tag_size: int, length: Callable[[bytes], int | None]) -> list[int]:
    """Where each starts. Its tag gives its `length`, so a cut shows before anything is allocated."""
    size, starts = path.stat().st_size, []
    with path.open("rb") as file:
        file.seek(start)
        while len(tag := file.read(tag_size)) == tag_size:
            starts.append(file.tell() - tag_size)
            if (end := file.tell() + (length(tag) or 0)) > size:
                raise InputError(f"{path} is truncated: a variable ends at byte {end:,} of {size:,}")
            file.seek(end)
    return starts


def _variable_length_v4(tag: bytes) -> int | None:
    """None if `tag` is not one. This version has no signature, so the plausibility of its fields must do."""
    for order, machine in (("<", 0), (">", 10)) if len(tag) == 20 else ():
        kind, rows, columns, is_complex, name = struct.unpack(f"{order}5I", tag)
        if kind // 100 == machine and kind % 100 < 53 and kind % 10 < 3 and is_complex < 2 and 1 < name < 256:
            return name + rows * columns * (1 + is_complex) * (8, 4, 4, 2, 2, 1)[kind % 100 // 10]
    return None


class _Stream:
    """The bytes of the variable at `start`, inflated on the way if need be. It only goes forward."""

    def __init__(self, file: IO[bytes], start: int, order: str) -> None:
        file.seek(start)
        kind, self.left = struct.unpack(f"{order}2I", file.read(8))
        self.file, self.order, self.position = file, order, 0
        self.members_left = MOST_MEMBERS
        self.inflater = zlib.decompressobj() if kind == COMPRESSED else None
        if self.inflater is None:
            file.seek(start)

    def read(self, count: int) -> bytes:
        parts, wanted = [], count
        while wanted:
            if self.inflater is None:
                part = source = self.file.read(wanted)
            else:
                source = self.inflater.unconsumed_tail or self.file.read(min(CHUNK // 16, self.left))
                self.left -= 0 if self.inflater.unconsumed_tail else len(source)
                part = self.inflater.decompress(source, wanted)
            if not part and (not source or (self.inflater is not None and self.inflater.eof)):
                raise EOFError("a variable ends early")
            parts.append(part)
            wanted -= len(part)
        self.position += count
        return b"".join(parts)

    def skip_to(self, position: int) -> None:
        if self.inflater is None:
            self.file.seek(position - self.position, 1)
            self.position = position
        while self.position < position:
            self.read(min(CHUNK, position - self.position))

    def element(self, most: int = CHUNK) -> tuple[int, bytes]:
        """The type and the content of the next one, which may be packed into its tag."""
        (kind,) = struct.unpack(f"{self.order}I", self.read(4))
        if kind >> 16:
            return kind & 0xFFFF, self.read(4)[: kind >> 16]
        (count,) = struct.unpack(f"{self.order}I", self.read(4))
        if count > most:
            raise ValueError(f"an element claims {count:,} bytes")
        content = self.read(count)
        self.read(-count % 8)
        return kind, content

    def integers(self) -> list[int]:
        return np.frombuffer(self.element()[1], f"{self.order}i4").tolist()


def _walk(stream: _Stream, name: str | None, load: Callable[..., NDArray]) -> Iterator[tuple[str, Entry]]:
    """The numeric arrays of the next matrix. A variable, which has no `name` yet, states its own."""
    kind, count = struct.unpack(f"{stream.order}2I", stream.read(8))
    end, nested = stream.position + count, name is not None
    flags = stream.integers()[0] if kind == MATRIX and count else 0
    if (code := flags & 0xFF) in (CELL, STRUCT, *CLASSES) and not flags & LOGICAL_FLAG:
        shape = tuple(stream.integers())
        own = stream.element()[1].decode(errors="replace")
        name, size = name or own, math.prod(shape)
        if code in (CELL, STRUCT):
            fields = [""] if code == CELL else _fields(stream)
            if (members := size * len(fields)) > stream.members_left:
                yield name, too_many(name, Path(stream.file.name), members)
            elif members:
                stream.members_left -= members
                for index, field in product(range(size), fields):
                    number = f"/{index}" if code == CELL or size > 1 else ""
                    yield from _walk(stream, f"{name}{number}/{field}" if field else name + number, load)
        elif name and size:  # The variable without a name holds the objects' own data.
            dtype = np.dtype(CLASSES[code])
            parts = 2 if flags & COMPLEX_FLAG else 1
            itemsize = np.result_type(dtype, np.complex64).itemsize
            yield name, entry(shape, itemsize, partial(load, stream.position, shape, dtype, parts))
    if nested:
        stream.skip_to(end)


def _fields(stream: _Stream) -> list[str]:
    width, text = stream.integers()[0], stream.element()[1]
    return [text[i : i + width].split(b"\0")[0].decode(errors="replace") for i in range(0, len(text), width or 1)]


def _load(
    path: Path, start: int, order: str, position: int, shape: tuple[int, ...], dtype: np.dtype, count: int
) -> NDArray:
    """In the array's class: MATLAB stores a double in the smallest type that holds its values."""
    with path.open("rb") as file:
        stream = _Stream(file, start, order)
        stream.skip_to(position)
        stored = (stream.element(8 * math.prod(shape)) for _ in range(count))
        parts = [
            np.frombuffer(data, order + STORED[kind]).astype(dtype).reshape(shape, order="F") for kind, data in stored
        ]
    if count == 1:
        return parts[0]
    return join(*parts) if dtype.kind == "f" else compound(*parts)

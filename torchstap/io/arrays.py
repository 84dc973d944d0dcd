"""An array that a file holds, and the ways in which files spell complex numbers."""

import math
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchstap.support.checks import DataWarning, InputError

# Field names of the compound types that hold complex numbers.
PART_NAMES = [("real", "imag"), ("real", "imaginary"), ("r", "i"), ("re", "im"), ("i", "q"), ("inphase", "quadrature")]
# The most members of a file's MATLAB cells and struct arrays that are listed. Each has to be read for that.
MOST_MEMBERS = 20_000


class Entry(NamedTuple):
    """An array in a file.

    Attributes:
        shape: As the file's own tools show it.
        nbytes: Its size in memory at most.
        load: Reads it. Complex integers come as a compound type, for `split_parts`. Missing values are masked.
        alias: Whether it is a second name of another entry.
        obstacle: Why it cannot be read, if so.
        unsigned: Of packed samples that cannot be negative, their scale and their offset.
        squeezed: Whether it may have lost last axes of length 1, as MATLAB's arrays do.
        part: Reads one index of one axis alone, which it keeps with length 1. None if the format cannot.
    """

    shape: tuple[int, ...]
    nbytes: int
    load: Callable[[], NDArray]
    alias: bool = False
    obstacle: str = ""
    unsigned: tuple[float, float] | None = None
    squeezed: bool = False
    part: Callable[[int, int], NDArray] | None = None


def entry(shape: tuple[int, ...], itemsize: int, load: Callable[[], NDArray]) -> Entry:
    return Entry(tuple(shape), math.prod(shape) * max(itemsize, 8), load)


def at(axis: int, index: int) -> tuple[slice, ...]:
    """The subscript of an `Entry.part`."""
    return (*[slice(None)] * axis, slice(index, index + 1))


def mapped_part(
    path: Path, offset: int, dtype: np.dtype, shape: tuple[int, ...], fortran: bool, axis: int, index: int
) -> NDArray:
    """`Entry.part` of an array that lies plainly in a file. The map ends with the call, and so holds no memory."""
    whole = np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")
    return np.array(whole[at(axis, index)])


def unreadable(shape: tuple[int, ...], obstacle: str) -> Entry:
    def refuse() -> NDArray:
        raise InputError(obstacle)

    return Entry(tuple(shape), 0, refuse, obstacle=obstacle)


def too_many(name: str, path: Path, members: int) -> Entry:
    return unreadable(
        (),
        f"'{name}' in {path} has {members:,} members, and only {MOST_MEMBERS:,} of a file's cells and struct arrays "
        "are listed; save the cube as a variable of its own",
    )


def with_zeros(array: NDArray, name: str) -> NDArray:
    """`array` without its mask, and with zeros for what is missing. It warns if that changes any value."""
    if not isinstance(array, np.ma.MaskedArray):
        return array
    count = 0
    for part, absent in zip(split_parts(array.data), map(np.ma.getmaskarray, split_parts(array)), strict=True):
        count = max(count, int(absent.sum()) * bool(part[absent].any()))
        part[absent] = 0
    if count:
        warnings.warn(f"{count:,} values of {name} are missing, and are read as zeros", DataWarning, stacklevel=2)
    return array.data


def part_fields(dtype: np.dtype) -> tuple[str, str] | None:
    """The real and the imaginary field of a compound type, which may have others too."""
    numeric = [name for name in dtype.names or () if dtype[name].base.kind in "iuf"]
    names = {re.sub(r"[ _-]", "", name.lower()): name for name in numeric}
    pairs = ((names[real], names[imag]) for real, imag in PART_NAMES if {real, imag} <= set(names))
    return next((pair for pair in pairs if dtype[pair[0]].shape == dtype[pair[1]].shape), None)


def is_numeric(dtype: np.dtype) -> bool:
    return dtype.base.kind in "iufc" or part_fields(dtype.base) is not None


def full_shape(shape: tuple[int, ...], dtype: np.dtype) -> tuple[int, ...]:
    """`shape` with the axes that an array type hides in `dtype`."""
    fields = part_fields(dtype.base)
    return (*shape, *dtype.shape, *(dtype.base[fields[0]].shape if fields else ()))


def split_parts(array: NDArray) -> list[NDArray]:
    """The real and the imaginary part of a compound type, in their own types, or else `array` alone."""
    fields = part_fields(array.dtype)
    return [array[name] for name in fields] if fields else [array]


def compound(real: NDArray, imag: NDArray) -> NDArray:
    """The inverse of `split_parts`."""
    array = np.empty(real.shape, [("real", real.dtype), ("imag", imag.dtype)])
    array["real"], array["imag"] = real, imag
    return array


def join_parts(array: NDArray) -> NDArray:
    """Turn a compound type of real and imaginary parts into a complex one."""
    parts = split_parts(array)
    return join(*parts) if len(parts) == 2 else array


def join(real: NDArray, imag: NDArray) -> NDArray:
    """Integers of up to 16 bits fit complex64 exactly; wider ones take complex128."""
    joined = np.empty(real.shape, np.result_type(real.dtype, imag.dtype, np.complex64))
    joined.real, joined.imag = real, imag
    return joined

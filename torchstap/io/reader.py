"""Cubes from users' files. What a file leaves open has to be stated; nothing is guessed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchstap.io import cube as own
from torchstap.io import hdf5
from torchstap.io.arrays import Entry, at, join_parts, mapped_part, split_parts, with_zeros
from torchstap.io.axes import Axes
from torchstap.io.containers import blaming, check_size, existing_file, list_arrays
from torchstap.io.cube import Cube
from torchstap.support.checks import (
    InputError,
    check_choice,
    check_count,
    check_finite,
    check_flag,
    check_number,
    check_positive,
)

RAW_TYPES = ("int8", "int16", "int32", "uint8", "uint16", "uint32", "float16", "float32", "float64")


def read_cubes(
    path: str | Path,
    axes: Sequence[str] | None = None,
    variable: str | Sequence[str] | None = None,
    *,
    raw: Mapping[str, Any] | None = None,
    flip_doppler: bool = False,
    flip_spatial: bool = False,
    max_gb: float = 8.0,
    zero_level: float | None = None,
) -> list[Cube]:
    """Read every CPI of a .npy, .npz, MATLAB, HDF5, torch or raw I/Q file. A `Recording` reads one at a time.

    Args:
        path: The file.
        axes: The array's axes in order: "range", "pulse", "element", and if present "cpi" and "iq".
            For a MATLAB file, that is the order MATLAB shows. A spare axis of length 1 needs no name.
            "doppler" takes the place of "pulse" for Doppler bins with zero in the middle, and
            "unshifted_doppler" for those with zero first.
        variable: The array's name, or the names of separate I and Q arrays. It is not needed if the file
            holds only one array of three or more axes.
        raw: For a file of interleaved I and Q without header: `shape` in complex samples, last axis
            fastest; `dtype` of one part; `byte_order`, "little" or "big"; optionally `offset` in bytes.
        flip_doppler: Negate Doppler, by reversing the pulses.
        flip_spatial: Negate spatial frequency, by reversing the elements.
        max_gb: Refuse an array larger than this in memory.
        zero_level: The value that stands for zero in I and Q, such as 32768. Unsigned samples need it, also if
            they are packed without an offset that centres them.
    """
    options: dict[str, Any] = {"flip_doppler": flip_doppler, "flip_spatial": flip_spatial, "zero_level": zero_level}
    file = CubeFile(path, axes, variable, raw=raw, max_gb=max_gb, **options)
    check_size(file.path, file.nbytes, file.limit)
    return [file.read(index) for index in range(len(file))]


def read_cube(path: str | Path, *arguments: Any, **options: Any) -> Cube:
    """`read_cubes` for a file of one CPI."""
    file = CubeFile(path, *arguments, **options)
    if len(file) > 1:
        raise InputError(f"{path} holds {len(file)} CPIs; use read_cubes, or a Recording")
    return file.read(0)


class CubeFile:
    """The CPIs of one file, of which only the headers are read at first. The arguments are those of `read_cubes`."""

    def __init__(
        self,
        path: str | Path,
        axes: Sequence[str] | None = None,
        variable: str | Sequence[str] | None = None,
        *,
        raw: Mapping[str, Any] | None = None,
        flip_doppler: bool = False,
        flip_spatial: bool = False,
        max_gb: float = 8.0,
        zero_level: float | None = None,
    ) -> None:
        self.path = path = existing_file(path)
        self.limit = 1e9 * check_positive("max_gb", max_gb)
        self.zero_level = zero_level
        is_raw = raw is not None and any(value for value in raw.values())
        self.entries = {"samples": _raw_entry(path, raw or {})} if is_raw else list_arrays(path, self.limit)
        self.known = Cube(torch.empty(0))
        if own.HEADER in self.entries:
            with blaming(path):
                self.known, stated_axes = own.described(path, self.entries, self._load)
            axes, variable = axes or stated_axes, variable or "cube"

        self.names = _choose(path, self.entries, variable)
        first = self.entries[self.names[0]]
        self.nbytes = first.nbytes
        self.axes = Axes.of(path, self.names[0], first, axes)
        self.flips = [axis for axis, flip in ((1, flip_doppler), (2, flip_spatial)) if check_flag("a flip", flip)]
        array = self.known.array
        if flip_spatial and array is not None and not array.uniform:
            raise InputError(f"flip_spatial reverses a uniform line, and {path} holds {array}; leave it out")
        if self.flips:  # The truth of a simulated cube no longer describes it.
            self.known = Cube(self.known.samples, self.known.noise_power, self.known.radar, array=array)
        self._whole: dict[str, NDArray] = {}

    def __len__(self) -> int:
        return self.axes.cpis

    def read(self, index: int) -> Cube:
        """The CPI with this `index` in the file."""
        which = f"CPI {index} of " if len(self) > 1 else ""
        parts = []
        for name in self.names:
            stored = self._load(name) if len(self) == 1 else self._part(name, index)
            parts += _centred(stored, self.entries[name], f"{which}'{name}' in {self.path}", self.zero_level)
        samples = self.axes.arranged(self.path, parts)
        check_finite(f"{which}{self.path}, as (range, pulse, element),", samples)
        samples = self.axes.as_pulses(samples)
        return replace(self.known, samples=samples.flip(self.flips) if self.flips else samples)

    def number(self, name: str, index: int) -> float:
        """What the variable or HDF5 attribute `name` says of the CPI with this `index`."""
        with blaming(self.path):
            if name.strip("/") in self.entries:
                values: Any = self._load(name.strip("/"))
            else:
                values = hdf5.read_attribute(self.path, self.names[0], name) if hdf5.is_hdf5(self.path) else None
        if values is None:
            raise InputError(f"{self.path} has no variable '{name}'; it holds {_listing(self.entries)}")
        if values.dtype.kind not in "iuf" or values.size not in (1, len(self)):
            raise InputError(
                f"'{name}' in {self.path} is {values.dtype} of shape {values.shape}; "
                f"expected one real number, or one for each of its {len(self)} CPIs"
            )
        return float(np.ma.filled(values.astype(float), np.nan).flat[index % values.size])

    def _load(self, name: str) -> NDArray:
        check_size(self.path, self.entries[name].nbytes, self.limit)
        with blaming(self.path):
            return self.entries[name].load()

    def _part(self, name: str, index: int) -> NDArray:
        """A format that cannot be read in parts is read once, and kept."""
        entry, axis = self.entries[name], self.axes.names.index("cpi")
        if entry.part is None:
            if name not in self._whole:
                self._whole[name] = self._load(name)
            return self._whole[name][at(axis, index)].copy()
        check_size(self.path, entry.nbytes // len(self), self.limit)
        with blaming(self.path):
            return entry.part(axis, index)


def read_vector(path: str | Path, variable: str | None = None) -> Tensor:
    """The one vector in a file, or the one named, as complex128: a pulse replica or a calibration."""
    path = existing_file(path)
    entries = list_arrays(path, 1e9)
    vectors = [name for name, entry in entries.items() if sum(size > 1 for size in entry.shape) == 1]
    originals = [name for name in vectors if not entries[name].alias]
    if variable is None and len(originals) == 1:
        variable = originals[0]
    if variable not in vectors:
        raise InputError(f"{path} holds {_listing(entries)}; give the name of one vector as the variable")
    check_size(path, entries[variable].nbytes, 1e9)
    with blaming(path):
        stored = with_zeros(entries[variable].load(), f"'{variable}' in {path}")
    if stored.dtype.names and split_parts(stored)[0].dtype.kind == "u":
        raise InputError(f"{path} holds unsigned I and Q, whose zero level is unknown; subtract it first")
    vector = torch.as_tensor(join_parts(stored).astype(np.complex128).ravel())
    check_finite(str(path), vector)
    return vector


def _listing(entries: Mapping[str, Entry]) -> str:
    largest = sorted(entries, key=lambda name: -math.prod(entries[name].shape))
    shown = ", ".join(f"'{name}' {entries[name].shape}" for name in largest[:10])
    return (shown or "no numeric array") + (f" and {len(largest) - 10} smaller" if len(largest) > 10 else "")


def _choose(path: Path, entries: Mapping[str, Entry], variable: str | Sequence[str] | None) -> list[str]:
    if variable is None:
        cubes = [name for name, entry in entries.items() if len(entry.shape) >= 3 and not entry.alias]
        if len(cubes) == 1:
            return cubes
        flat = [name for name, entry in entries.items() if entry.squeezed and min(entry.shape, default=0) > 1]
        if not cubes and len(flat) == 1:  # MATLAB keeps a cube of one element as a matrix.
            return flat
        if obstacles := [entry.obstacle for entry in entries.values() if entry.obstacle and not (cubes or flat)]:
            raise InputError(obstacles[0])
        advice = "add data.variable=NAME, or data.variable=[I,Q] for separate parts"
        raise InputError(f"{path} holds {_listing(entries)}; {advice if cubes or flat else 'a cube needs three axes'}")
    names = [str(name).strip("/") for name in ([variable] if isinstance(variable, str | int) else variable)]
    if len(names) not in (1, 2) or any(name not in entries for name in names):
        raise InputError(f"data.variable={variable} is not one array or an [I,Q] pair of {path}: {_listing(entries)}")
    if obstacles := [entries[name].obstacle for name in names if entries[name].obstacle]:
        raise InputError(obstacles[0])
    if len({entries[name].shape for name in names}) > 1:
        raise InputError(f"I and Q differ in shape: {_listing({name: entries[name] for name in names})}")
    return names


def _centred(array: NDArray, entry: Entry, name: str, zero_level: float | None) -> list[NDArray]:
    """The `split_parts` of `array` less the `zero_level`, and only then with zeros for what is missing."""
    parts = split_parts(array)
    if zero_level is None and (entry.unsigned or parts[0].dtype.kind == "u"):
        middle = 32768 if entry.unsigned else 2 ** (8 * parts[0].itemsize - 1)
        raise InputError(
            f"{name} holds unsigned integers, whose zero level is unknown; add data.zero_level={middle} or the like"
        )
    if zero_level is not None:
        level = check_number("zero_level", zero_level)
        if entry.unsigned:  # It may be given as it is stored or as it is unpacked. The samples lie around it.
            level = min(
                level, level * entry.unsigned[0] + entry.unsigned[1], key=lambda one: abs(one - parts[0].mean())
            )
        parts = [part.astype(np.result_type(part.dtype, np.float32)) for part in parts]
        for part in parts:
            np.ma.getdata(part)[...] -= level * (1 + 1j) if part.dtype.kind == "c" else level
    return [with_zeros(part, name) for part in parts]


def _raw_entry(path: Path, raw: Mapping[str, Any]) -> Entry:
    if set(raw) - {"shape", "dtype", "byte_order", "offset"} or not isinstance(raw.get("shape"), Sequence):
        raise InputError(f"raw I/Q takes shape (a list), dtype, byte_order and offset; got {dict(raw)}")
    shape = tuple(check_count("each size in raw.shape", size) for size in raw["shape"])
    dtype = np.dtype(check_choice("raw.dtype", raw.get("dtype"), RAW_TYPES))
    little = check_choice("raw.byte_order", raw.get("byte_order"), ("little", "big")) == "little"
    offset = check_count("raw.offset", raw.get("offset") or 0, 0)
    needed = 2 * math.prod(shape) * dtype.itemsize
    held = path.stat().st_size - offset
    if held != needed:
        raise InputError(
            f"{path} holds {held:,} bytes of samples, but {shape} I/Q pairs of {dtype} are {needed:,}; "
            "it is truncated, or raw.shape or raw.dtype is wrong"
        )

    part = dtype.newbyteorder("<" if little else ">")
    pair = np.dtype([("i", part), ("q", part)])
    return Entry(
        shape,
        math.prod(shape) * np.result_type(dtype, np.complex64).itemsize,
        lambda: np.fromfile(path, pair, offset=offset).reshape(shape),
        part=partial(mapped_part, path, offset, pair, shape, False),
    )

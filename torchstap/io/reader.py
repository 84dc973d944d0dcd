"""Cubes from users' files. What a file leaves open has to be stated; nothing is guessed."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchstap.io import cube as own
from torchstap.io.arrays import Entry, join, join_parts, split_parts, with_zeros
from torchstap.io.containers import blaming, check_size, existing_file, list_arrays
from torchstap.io.cube import Cube
from torchstap.model import Array, Radar
from torchstap.support.checks import (
    InputError,
    check_choice,
    check_count,
    check_finite,
    check_flag,
    check_number,
    check_positive,
)
from torchstap.support.storage import check_format

ORDER = ("cpi", "range", "pulse", "element")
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
    """Read every CPI of a .npy, .npz, MATLAB, HDF5, torch or raw I/Q file.

    Args:
        path: The file.
        axes: The array's axes in order: "range", "pulse", "element", and if present "cpi" and "iq".
            For a MATLAB file, that is the order MATLAB shows.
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
    path = existing_file(path)
    limit = 1e9 * check_positive("max_gb", max_gb)
    is_raw = raw is not None and any(value for value in raw.values())
    entries = {"samples": _raw_entry(path, raw or {})} if is_raw else list_arrays(path, limit)

    def load(name: str) -> NDArray:
        check_size(path, entries[name].nbytes, limit)
        with blaming(path):
            return entries[name].load()

    known = Cube(torch.empty(0))
    if own.HEADER in entries:
        with blaming(path):
            header = json.loads(load(own.HEADER).tobytes())
            check_format(header, own.FORMAT, own.VERSION, path)
            truth = {name: torch.as_tensor(load(name)) for name in ("gain_phase", "levels") if name in entries}
            flaws = {name: torch.as_tensor(load(name)) for name in own.FLAWS if name in entries}
            radar = header["radar"] and Radar(**header["radar"])
            known = Cube(
                known.samples,
                header["noise_power"],
                radar,
                header["scene"],
                **truth,
                flaws=flaws or None,
                clipped=header.get("clipped"),
                array=Array.from_record(header["array"]) if header.get("array") else getattr(radar, "array", None),
            )
            axes, variable = axes or header["axes"], variable or "cube"

    names = _choose(path, entries, variable)
    shape = entries[names[0]].shape
    lost = (1,) * (len(axes or ()) - len(shape)) if entries[names[0]].squeezed and not isinstance(axes, str) else ()
    order = _check_axes(path, names[0], shape + lost, axes)
    parts = [part for name in names for part in _centred(load(name), entries[name], f"'{name}' in {path}", zero_level)]
    samples = _arrange(path, [part.reshape(shape + lost) for part in parts], order)
    flips = [axis for axis, flip in ((2, flip_doppler), (3, flip_spatial)) if check_flag("a flip", flip)]
    if flip_spatial and known.array is not None and not known.array.uniform:
        raise InputError(f"flip_spatial reverses a uniform line, and {path} holds {known.array}; leave it out")
    if flips:  # The truth of a simulated cube no longer describes it.
        samples = samples.flip(flips)
        known = Cube(known.samples, known.noise_power, known.radar, array=known.array)
    check_finite(f"{path}, as (cpi, range, pulse, element),", samples)
    return [replace(known, samples=cpi) for cpi in samples]


def read_cube(path: str | Path, *arguments: Any, **options: Any) -> Cube:
    """`read_cubes` for a file of one CPI."""
    cubes = read_cubes(path, *arguments, **options)
    if len(cubes) > 1:
        raise InputError(f"{path} holds {len(cubes)} CPIs; use read_cubes")
    return cubes[0]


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


def _check_axes(path: Path, name: str, shape: tuple[int, ...], axes: Sequence[str] | None) -> list[str]:
    example = {4: "cpi,range,pulse,element", 5: "cpi,range,pulse,element,iq"}.get(len(shape), "range,pulse,element")
    if axes is None:
        raise InputError(
            f"{path} holds '{name}' {shape} but does not name its axes; add data.axes=[{example}], in the file's order"
        )
    order = [str(axis).lower() for axis in ([axes] if isinstance(axes, str) else axes)]
    if len(set(order)) != len(order) or not set(ORDER[1:]) <= set(order) <= {*ORDER, "iq"}:
        raise InputError(f"data.axes must name range, pulse and element once each, and may add cpi and iq; got {axes}")
    if len(order) != len(shape) or 0 in shape:
        raise InputError(f"data.axes names {len(order)} axes, but '{name}' in {path} has the shape {shape}")
    if "iq" in order and shape[order.index("iq")] != 2:
        raise InputError(f"the iq axis must have size 2, but '{name}' in {path} has the shape {shape}")
    return order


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


def _arrange(path: Path, parts: list[NDArray], order: list[str]) -> Tensor:
    """(cpi, range, pulse, element), in native byte order and C order."""
    if "iq" in order:
        parts = [half for part in parts for half in np.moveaxis(part, order.index("iq"), 0)]
        order = [axis for axis in order if axis != "iq"]
    kinds = "".join(part.dtype.kind for part in parts)
    if len(parts) == 1 and kinds != "c":
        raise InputError(
            f"{path} holds real-valued data ({parts[0].dtype}), but I and Q are needed; "
            "add data.variable=[I,Q] for separate arrays, or name an iq axis in data.axes"
        )
    if len(parts) > 2 or (len(parts) == 2 and "c" in kinds):
        raise InputError(f"I and Q in {path} must be two real arrays; for a complex array, name no iq axis or pair")
    array = parts[0] if len(parts) == 1 else join(*parts)
    if "cpi" not in order:
        array, order = array[None], ["cpi", *order]
    dtype = np.complex64 if array.dtype.itemsize == 8 else np.complex128
    return torch.from_numpy(np.require(array.transpose([order.index(axis) for axis in ORDER]), dtype, ["C", "W"]))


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

    def load() -> NDArray:
        pairs = np.fromfile(path, dtype.newbyteorder("<" if little else ">"), offset=offset).reshape(*shape, 2)
        return pairs.view([("i", pairs.dtype), ("q", pairs.dtype)])[..., 0]

    return Entry(shape, math.prod(shape) * np.result_type(dtype, np.complex64).itemsize, load)

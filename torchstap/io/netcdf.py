"""The conventions by which netCDF's attributes pack values and mark them as missing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchstap.io.arrays import compound, part_fields, split_parts

PACKING = ("scale_factor", "add_offset")
ATTRIBUTES = (*PACKING, "_Unsigned", "_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
# What stands where nothing was written, unless a variable names its own. Bytes have none.
DEFAULT_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def unpacked(
    array: NDArray, attributes: Mapping[str, NDArray], is_netcdf: bool, holes: NDArray | None = None
) -> NDArray:
    """The values that the `attributes` make of the stored ones, masked if any are missing or lie in the `holes`.

    In any other HDF5 file than netCDF's, an integer's default fill is a sample like the rest.
    """
    holes = np.zeros((), bool) if holes is None else holes
    if array.dtype.names and (whole := attributes.get("_FillValue")) is not None and whole.dtype == array.dtype:
        holes = holes | (array == whole[0])
    parts, masks, (scale, offset) = [], [], _packing(attributes)
    for stored in split_parts(array):
        counts = stored.view(_counted(stored.dtype, attributes))
        parts.append(counts * scale + offset if any(key in attributes for key in PACKING) else counts)
        absent = _marked(stored, attributes, is_netcdf) | _invalid(stored, counts, parts[-1], attributes)
        masks.append(absent | holes.reshape(holes.shape + (1,) * (stored.ndim - holes.ndim)))
    values, mask = (both[0] if len(both) == 1 else compound(*both) for both in (parts, masks))
    return np.ma.masked_array(values, mask) if any(map(np.any, masks)) else values


def unsigned_packing(dtype: np.dtype, attributes: Mapping[str, NDArray]) -> tuple[float, float] | None:
    """The scale and the offset of packed samples that are unsigned, unless that offset brings some below zero."""
    fields = part_fields(dtype.base)
    scale, offset = _packing(attributes)
    counts = _counted(dtype.base[fields[0]].base if fields else dtype.base, attributes)
    packed = any(key in attributes for key in PACKING)
    return (float(scale), float(offset)) if packed and counts.kind == "u" and scale * offset >= 0 else None


def _packing(attributes: Mapping[str, NDArray]) -> tuple[np.float64, ...]:
    return tuple(np.float64(attributes.get(key, [default])[0]) for key, default in zip(PACKING, (1, 0), strict=True))


def _counted(dtype: np.dtype, attributes: Mapping[str, NDArray]) -> np.dtype:
    """`dtype`, or its unsigned twin, which netCDF-3 had no type for."""
    unsigned = "_Unsigned" in attributes and text(attributes["_Unsigned"][0]).lower() == "true"
    return np.dtype(dtype.str.replace("i", "u")) if unsigned else dtype


def _marked(stored: NDArray, attributes: Mapping[str, NDArray], is_netcdf: bool) -> NDArray:
    """Where the `stored` values equal a mark for missing ones."""
    marks = [attributes[key] for key in ("_FillValue", "missing_value") if key in attributes]
    default = DEFAULT_FILLS.get(stored.real.dtype.str[1:])
    if "_FillValue" not in attributes and default is not None and (is_netcdf or stored.dtype.kind in "fc"):
        marks.append(np.array([default], stored.real.dtype))
    absent = np.zeros(stored.shape, bool)
    for mark in (mark for some in marks if some.dtype.kind in "iufc" for mark in some):
        if stored.dtype.kind in "fc":  # A mark may be written in another precision than the samples.
            compared = stored if mark.dtype.kind == "c" else stored.real
            with np.errstate(over="ignore"):
                absent |= np.isnan(compared) if np.isnan(mark) else compared == mark.astype(compared.dtype)
        else:
            absent |= (stored == mark) | (stored.view(_counted(stored.dtype, attributes)) == mark)
    return absent


def _invalid(stored: NDArray, counts: NDArray, values: NDArray, attributes: Mapping[str, NDArray]) -> NDArray:
    """Where they lie outside the valid range. That is in counts, unless its type is that of the unpacked `values`."""
    ends = {key: attributes[key][:1] for key in ("valid_min", "valid_max") if key in attributes}
    if len(both := attributes.get("valid_range", np.empty(0))) == 2:
        ends = {"valid_min": both[:1], "valid_max": both[1:]}
    outside = np.zeros(stored.shape, bool)
    for key, end in ends.items():
        if end.dtype.kind in "iuf":
            compared = values if end.dtype.kind == "f" and stored.dtype.kind in "iu" else counts
            end = end.view(_counted(end.dtype, attributes)) if end.dtype.str[1:] == stored.dtype.str[1:] else end
            for part in (compared.real, compared.imag) if compared.dtype.kind == "c" else (compared,):
                outside |= part < end[0] if key == "valid_min" else part > end[0]
    return outside


def text(value: Any) -> str:
    """A name or an attribute, which older programs write in Latin-1."""
    if not isinstance(value, bytes):
        return str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")

"""An `Array` from a file of element positions, or from one of measured steering vectors."""

import re
from collections import defaultdict
from collections.abc import Callable
from itertools import permutations
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchstap.io import tables
from torchstap.io.containers import blaming, check_size, existing_file, join_parts, list_arrays
from torchstap.model import Array, InputError
from torchstap.model.checks import check_choice, check_positive

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
LARGEST_FILE = 1e9
# Metres in each unit, and its spellings in a header.
METRES = {"metres": 1.0, "centimetres": 1e-2, "millimetres": 1e-3, "inches": 0.0254}
UNITS = {
    "wavelengths": "wavelengths?|lambda|wl",
    "metres": "m|met(re|er)s?",
    "centimetres": "cm|centimet(re|er)s?",
    "millimetres": "mm|millimet(re|er)s?",
    "inches": "in|inch|inches",
    "": "",
}
POSITION_HEADERS = {
    f"{axis} {unit}": rf"(pos|position)?{axis}(pos|position|coord|coordinate)?{f'(in)?({spelling})' * bool(unit)}"
    for axis in "xyz"
    for unit, spelling in UNITS.items()
} | {f"{axis} ?": rf"{axis}(in)?(ft|feet|foot|um|km|dm)" for axis in "xyz"}
ANGLES = {"azimuth": "(azimuth|az)", "elevation": "(elevation|elev|el)"}
TABLE_HEADERS = (
    {f"{name}_deg": rf"{pattern}(angle)?(in)?(deg|degs|degrees?)" for name, pattern in ANGLES.items()}
    | {name: rf"{pattern}(angle)?((in)?(rad|radians?))?" for name, pattern in ANGLES.items()}
    | tables.GAIN_HEADERS
    | {"real": "real|re|i", "imag": "imag|imaginary|im|q", "element": tables.ELEMENT}
)


def read_positions(
    path: str | Path, unit: str | None = None, wavelength: float | None = None, variable: str | None = None
) -> NDArray:
    """The positions (M, 3) in wavelengths, for `Array`.

    Args:
        path: A text table with the columns x, y and z, of which those left out are zero; or any array file.
        unit: "wavelengths", "metres", "centimetres", "millimetres" or "inches", unless the table's header says it.
        wavelength: In metres. Any unit but wavelengths needs it.
        variable: The array's name, if the file holds several.
    """
    path = existing_file(path)
    values, stated = _from_text(path) if path.suffix.lower() in TEXT_SUFFIXES else (_from_file(path, variable), "")
    unit = {"meters": "metres", "m": "metres"}.get(unit or "", unit)
    if stated and unit not in (None, stated):
        raise InputError(f"{path} is in {stated}, and the unit was given as {unit}")
    if not (stated or unit):
        raise InputError(f"{path} does not state its unit; add array.unit=metres or array.unit=wavelengths")
    return values * in_wavelengths(stated or unit, wavelength)


def in_wavelengths(unit: object, wavelength: float | None) -> float:
    """The length of one `unit`."""
    unit = check_choice("the array's unit", "metres" if unit == "meters" else unit, ("wavelengths", *METRES))
    if unit != "wavelengths" and wavelength is None:
        raise InputError(f"positions in {unit} need the wavelength; add radar.carrier, in Hz")
    return 1.0 if unit == "wavelengths" else METRES[unit] / check_positive("wavelength", wavelength)


def _from_text(path: Path) -> tuple[NDArray, str]:
    """The positions, and the unit of the header if it has one."""
    headers = POSITION_HEADERS | {"element": tables.ELEMENT}
    rows = tables.read_rows(path, headers, lambda names, _: bool(names - {"element"}))
    if rows and len(set(rows[0][1]) - {"element"}) < 3 and (others := _other_numbers(path, rows[0])):
        raise InputError(
            f"line {rows[0][0]} of {path} has {others} numbers under other headers; name all of x, y and z"
        )
    if not rows:
        lines = [line for _, line in tables.text_lines(path) if not line.lstrip().startswith("#")]
        delimiter = tables.delimiter_of("".join(lines[-1:]))
        try:
            values = [[float(cell.replace(",", ".")) for cell in tables.split_cells(line, delimiter)] for line in lines]
            table = np.array(values).reshape(len(values), -1)
        except ValueError:
            raise InputError(f"{path} needs the columns x, y and z, and a row of numbers for each element") from None
        return _as_rows(path, table, by_rows=True), ""
    columns = {name[0]: name for name in rows[0][1] if name != "element"}
    units = {name[2:] for name in rows[0][1] if name != "element"}
    if len(units) > 1 or "?" in units:
        raise InputError(f"{path} must have all its columns in one unit, of {', '.join(filter(None, UNITS))}")
    ordered = tables.by_element(path, rows)
    return np.array([[row[columns[axis]] if axis in columns else 0 for axis in "xyz"] for row in ordered]), units.pop()


def _other_numbers(path: Path, row: tables.Row) -> int:
    """How many numbers of `row` were not read. Each might be a coordinate under a header that is not known."""
    line = dict(tables.text_lines(path))[row[0]]
    cells = tables.split_cells(line, tables.delimiter_of(line))
    return sum(bool(re.fullmatch(r"[-+.,\deE]*\d[.,]?", cell)) for cell in cells) - len(row[1])


def _from_file(path: Path, variable: str | None) -> NDArray:
    values = _load(path, variable, "positions", lambda _, shape: max(shape, default=1) > 1 and len(shape) <= 2)
    if values.dtype.kind == "c":
        raise InputError(f"{path} holds complex values, which are no positions; for steering vectors use array=table")
    return _as_rows(path, values)


def _as_rows(path: Path, values: NDArray, by_rows: bool = False) -> NDArray:
    """(M, 3) from that, from places along x, or unless it is known to go `by_rows` from its transpose."""
    values = np.squeeze(values).astype(np.float64)
    if values.ndim == 1 and values.size:
        return np.pad(values[:, None], ((0, 0), (0, 2)))
    if values.ndim != 2 or (values.shape[1] != 3 if by_rows else values.shape.count(3) != 1):
        raise InputError(
            f"the shape {values.shape} in {path} does not show which values are x, y and z; "
            "save a CSV with those three headers"
        )
    return values if values.shape[1] == 3 else values.T


def read_steering_table(
    path: str | Path,
    variable: str | None = None,
    azimuth: str | None = None,
    elevation: str | None = None,
    positions: NDArray | None = None,
) -> Array:
    """`Array.from_table` on a file.

    Args:
        path: A text table with a row for each direction and element; or any array file, with the steering vectors
            and their angles.
        variable: The name of the steering vectors. It is not needed if no other array has two axes.
        azimuth: The name of the azimuths, in degrees, unless that is azimuth_deg or the like.
        elevation: Likewise. Without any, the table is at elevation 0.
        positions: As for `Array.from_table`.
    """
    path = existing_file(path)
    if path.suffix.lower() in TEXT_SUFFIXES:
        return Array.from_table(*_table_from_text(path), positions)
    table = np.squeeze(_load(path, variable, "steering vectors", lambda _, shape: sum(size > 1 for size in shape) > 1))

    def named(kind: str) -> Callable[[str, tuple[int, ...]], bool]:
        return lambda name, _: bool(re.fullmatch(TABLE_HEADERS[kind], re.sub(r".*/|[^a-z]", "", name.lower())))

    names = list(list_arrays(path, LARGEST_FILE))
    level = elevation is None and not any(
        named(kind)(name, ()) for name in names for kind in ("elevation", "elevation_deg")
    )
    azimuths = _load(path, azimuth, "azimuths in degrees", named("azimuth_deg"), "azimuth").ravel()
    elevations = (
        np.zeros(1)
        if level
        else _load(path, elevation, "elevations in degrees", named("elevation_deg"), "elevation").ravel()
    )
    sizes = (len(azimuths), len(elevations))[: table.ndim - 1]
    orders = [order for order in permutations(range(table.ndim)) if table.transpose(order).shape[:-1] == sizes]
    if len(orders) != 1:
        raise InputError(
            f"the shape {table.shape} in {path} does not show which axis is which, for {len(azimuths)} azimuths and "
            f"{len(elevations)} elevations; expected (direction, element) or (azimuth, elevation, element), "
            "with sizes that differ"
        )
    if table.ndim == 3:
        azimuths, elevations = (grid.ravel() for grid in np.meshgrid(azimuths, elevations, indexing="ij"))
    table = table.transpose(orders[0]).reshape(len(azimuths), -1)
    return Array.from_table(table, azimuths, elevations if len(elevations) > 1 else elevations[0], positions)


def _table_from_text(path: Path) -> tuple[NDArray, NDArray, NDArray]:
    def is_header(names: set[str], where: str) -> bool:
        if not ({"real", "imag"} <= names or tables.has_gain_and_phase(names, where)):
            return False
        if bare := sorted(set(ANGLES) & names):
            raise InputError(f"{where} does not give the {bare[0]} in degrees; call the column {bare[0]}_deg")
        return "azimuth_deg" in names

    groups: dict[tuple[float, float], list[tables.Row]] = defaultdict(list)
    for line, row in tables.read_rows(path, TABLE_HEADERS, is_header):
        groups[row["azimuth_deg"], row.get("elevation_deg", 0.0)].append((line, row))
    if len({len(rows) for rows in groups.values()}) != 1:
        raise InputError(
            f"{path} needs the columns azimuth_deg, element, gain and phase_deg, with every element in each direction"
        )
    table = [
        [
            complex(row["real"], row["imag"]) if {"real", "imag"} <= set(row) else tables.complex_gain(row)
            for row in rows
        ]
        for rows in (tables.by_element(path, group) for group in groups.values())
    ]
    azimuths, elevations = np.array(list(groups)).T
    return np.array(table), azimuths, elevations


def _load(
    path: Path, name: str | None, what: str, fits: Callable[[str, tuple[int, ...]], bool], key: str = "variable"
) -> NDArray:
    """The array of that `name`, or else the only one that `fits`."""
    entries = list_arrays(path, LARGEST_FILE)
    fitting = [one for one, entry in entries.items() if fits(one, entry.shape) and not entry.alias]
    name = fitting[0] if name is None and len(fitting) == 1 else name
    if name not in entries:
        listing = ", ".join(f"'{one}' {entry.shape}" for one, entry in list(entries.items())[:10]) or "no numeric array"
        raise InputError(f"{path} holds {listing}; name the {what} with array.{key}=NAME")
    check_size(path, entries[name].nbytes, LARGEST_FILE)
    with blaming(path):
        return join_parts(entries[name].load())

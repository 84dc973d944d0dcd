"""Element positions from a file."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchstap.io import tables
from torchstap.io.containers import existing_file, load_one
from torchstap.support.checks import InputError, check_choice, check_positive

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
    values, stated = _from_text(path) if path.suffix.lower() in tables.SUFFIXES else (_from_file(path, variable), "")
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
    rows = tables.read_rows(path, headers, lambda names, _: bool(names - {"element"}), POSITION_HEADERS)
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
    values = load_one(path, variable, "positions", lambda _, shape: max(shape, default=1) > 1 and len(shape) <= 2)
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

"""An `Array` from a file of measured steering vectors."""

import re
from collections import defaultdict
from collections.abc import Callable
from itertools import permutations
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchstap.io import tables
from torchstap.io.containers import SMALL_FILE, existing_file, list_arrays, load_one
from torchstap.model import Array
from torchstap.support.checks import InputError

ANGLES = {"azimuth": "(azimuth|az)", "elevation": "(elevation|elev|el)"}
TABLE_HEADERS = (
    {f"{name}_deg": rf"{pattern}(angle)?(in)?(deg|degs|degrees?)" for name, pattern in ANGLES.items()}
    | {name: rf"{pattern}(angle)?((in)?(rad|radians?))?" for name, pattern in ANGLES.items()}
    | tables.GAIN_HEADERS
    | {"real": "real|re|i", "imag": "imag|imaginary|im|q", "element": tables.ELEMENT}
)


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
    if path.suffix.lower() in tables.SUFFIXES:
        return Array.from_table(*_table_from_text(path), positions)
    table = np.squeeze(
        load_one(path, variable, "steering vectors", lambda _, shape: sum(size > 1 for size in shape) > 1)
    )

    def named(kind: str) -> Callable[[str, tuple[int, ...]], bool]:
        return lambda name, _: bool(re.fullmatch(TABLE_HEADERS[kind], re.sub(r".*/|[^a-z]", "", name.lower())))

    names = list(list_arrays(path, SMALL_FILE))
    level = elevation is None and not any(
        named(kind)(name, ()) for name in names for kind in ("elevation", "elevation_deg")
    )
    azimuths = load_one(path, azimuth, "azimuths in degrees", named("azimuth_deg"), "azimuth").ravel()
    elevations = (
        np.zeros(1)
        if level
        else load_one(path, elevation, "elevations in degrees", named("elevation_deg"), "elevation").ravel()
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
    for line, row in tables.read_rows(path, TABLE_HEADERS, is_header, ["elevation_deg"]):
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

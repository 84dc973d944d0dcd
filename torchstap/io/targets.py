"""Tables of the targets that a recording is known to hold."""

from pathlib import Path
from typing import NamedTuple

from torchstap.io import tables
from torchstap.io.containers import existing_file
from torchstap.support.checks import InputError, check_count, check_frequency, check_number

HEADERS = {
    "cpi": tables.CPI,
    "range_cell": r"(range)?(cell|bin|gate)(no|nr|number|index)?",
    "doppler": r"(normali[sz]ed)?doppler(frequency)?(cyclesperpulse)?",
    "spatial": r"(normali[sz]ed)?spatial(frequency)?(cyclesperelement)?",
}
NEEDED = {"range_cell", "doppler", "spatial"}


class KnownTarget(NamedTuple):
    """A target as `detect` would list it. The `cpi` and the `range_cell` count from 0."""

    cpi: int
    range_cell: int
    doppler: float
    spatial: float


def known_target(cpi: float, range_cell: float, doppler: float, spatial: float, *, where: str) -> KnownTarget:
    """From numbers of any type. A fraction of a range cell goes to the nearest."""
    number = check_number(f"the cpi of {where}", cpi)
    return KnownTarget(
        check_count(f"the cpi of {where}", int(number) if number.is_integer() else number, 0),
        round(check_number(f"the range_cell of {where}", range_cell, 0)),
        check_frequency(f"the doppler of {where}", doppler),
        check_frequency(f"the spatial of {where}", spatial),
    )


def read_targets(path: str | Path, cpis: int = 1) -> list[KnownTarget]:
    """From a table with the columns range_cell, doppler and spatial, and for a recording of several `cpis` cpi too."""
    path = existing_file(path)
    needed = NEEDED if cpis == 1 else NEEDED | {"cpi"}
    rows = tables.read_rows(path, HEADERS, lambda names, _: needed <= names, zero_if_absent=["cpi"])
    if not rows:
        columns = ", ".join(name for name in HEADERS if name in needed)
        raise InputError(f"{path} needs the columns {columns}, with normalised frequencies, and a row for each target")
    return [known_target(**{"cpi": 0.0} | row, where=f"line {line} of {path}") for line, row in rows]

"""Known calibrations: a complex vector, or a table like the one that `torchstap detect` writes."""

import warnings
from collections import defaultdict
from pathlib import Path

import torch
from torch import Tensor

from torchstap.io import tables
from torchstap.io.containers import existing_file
from torchstap.io.reader import read_vector
from torchstap.support.checks import DataWarning, InputError

HEADERS = tables.GAIN_HEADERS | {"element": tables.ELEMENT, "cpi": tables.CPI}
# The channels of one receiver differ by less than this, which is 12 dB.
WIDEST_SPREAD = 4.0


def read_calibration(path: str | Path, variable: str | None = None, cpi: int | None = None) -> Tensor:
    """c (M,) from any array file, or from a .csv with a row for each element and columns for gain and phase.

    Of a table with several CPIs, `cpi` says which.
    """
    known = read_calibrations(path, variable)
    if (len(known) > 1) if cpi is None else (cpi not in known):
        raise InputError(f"{path} calibrates the CPIs {list(known)}; give one of them as the cpi")
    return next(iter(known.values())) if cpi is None else known[cpi]


def read_calibrations(path: str | Path, variable: str | None = None) -> dict[int, Tensor]:
    """`read_calibration` for each CPI that the file holds, by number."""
    path = existing_file(path)
    if path.suffix.lower() not in (".csv", ".tsv"):
        return {0: read_vector(path, variable)}
    groups: dict[int, list[tables.Row]] = defaultdict(list)
    for line, row in tables.read_rows(path, HEADERS, tables.has_gain_and_phase):
        groups[int(row.get("cpi", 0))].append((line, row))
    if not groups:
        raise InputError(f"{path} needs the columns gain and phase_deg, and a row for each element")
    _doubt_unit(path, [row["gain"] for rows in groups.values() for _, row in rows if "gain" in row])
    gains = {cpi: map(tables.complex_gain, tables.by_element(path, groups[cpi])) for cpi in sorted(groups)}
    return {cpi: torch.tensor(list(values), dtype=torch.complex128) for cpi, values in gains.items()}


def _doubt_unit(path: Path, gains: list[float]) -> None:
    """Gains in dB that are none of them negative show only by their spread."""
    live = [gain for gain in gains if gain]
    if live and max(live) > (WIDEST_SPREAD if gains[0] else WIDEST_SPREAD**0.5) * min(live):
        warnings.warn(
            f"the gains in {path} run from {min(gains):g} to {max(gains):g}, and are read as linear; "
            "if they are dB call the column gain_db, and if not gain_linear",
            DataWarning,
            stacklevel=3,
        )

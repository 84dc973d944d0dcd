"""Known calibrations: a complex vector, or a table like the one that `torchstap detect` writes."""

import cmath
import csv
import math
import re
import unicodedata
from collections import defaultdict
from pathlib import Path

import torch
from torch import Tensor

from torchstap.io.containers import existing_file
from torchstap.io.reader import read_vector
from torchstap.io.text import read_text
from torchstap.model import InputError

# Each column's header, in lower case and with only letters left. The first that matches counts.
HEADERS = {
    "gain_db": r"(gain|amplitude|magnitude)(in)?(db|decibels?)",
    "gain": r"(gain|amplitude|magnitude)(linear|lin|ratio|factor)?",
    "phase_deg": r"phase(in)?(deg|degs|degrees?)",
    "phase_rad": r"phase(in)?(rad|radians?)",
    "phase": r"phase",
    "element": r"(element|channel)(no|nr|number|index|id)?",
    "cpi": r"cpi(no|nr|number|index)?",
}
DASHES = str.maketrans("−–—‐‑", "-----")


def read_calibration(path: str | Path, variable: str | None = None, cpi: int | None = None) -> Tensor:
    """c (M,) from any array file, or from a .csv with a row for each element and columns for gain and phase.

    Of a table with several CPIs, `cpi` says which.
    """
    known = read_calibrations(path, variable)
    if (len(known) > 1) if cpi is None else (cpi not in known):
        raise InputError(f"{path} calibrates the CPIs {list(known)}; give one of them as the cpi")
    return next(iter(known.values())) if cpi is None else known[cpi]


def read_calibrations(path: str | Path, variable: str | None = None) -> dict[int, Tensor]:
    """The same for each CPI that the file holds, by number."""
    path = existing_file(path)
    if path.suffix.lower() not in (".csv", ".tsv"):
        return {0: read_vector(path, variable)}
    groups: dict[int, list[tuple[float, int, complex]]] = defaultdict(list)
    for line, row in _rows(path):
        gain = row["gain"] if "gain" in row else 10 ** (row["gain_db"] / 20)
        phase = math.radians(row["phase_deg"]) if "phase_deg" in row else row["phase_rad"]
        group = groups[int(row.get("cpi", 0))]
        group.append((row.get("element", len(group)), line, cmath.rect(gain, phase)))
    return {cpi: _in_order(path, groups[cpi]) for cpi in sorted(groups)}


def _in_order(path: Path, rows: list[tuple[float, int, complex]]) -> Tensor:
    rows = sorted(rows, key=lambda row: row[:2])
    for due, (element, line, _) in enumerate(rows, int(rows[0][0] == 1)):
        if element != due:
            raise InputError(
                f"line {line} of {path} has element {element:g} where {due} is due; list each element once"
            )
    return torch.tensor([value for _, _, value in rows], dtype=torch.complex128)


def _rows(path: Path) -> list[tuple[int, dict[str, float]]]:
    """The line number and the numbers of each row below the header. Lines above it are titles."""
    text = unicodedata.normalize("NFKC", read_text(path)).translate(DASHES)
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    for place, (number, line) in enumerate(lines):
        delimiter = max(",;\t|", key=line.count)
        names = [_column(cell) for cell in _cells(line, delimiter)]
        if not {"gain", "gain_db"} & set(names) or not {"phase", "phase_deg", "phase_rad"} & set(names):
            continue
        if not {"phase_deg", "phase_rad"} & set(names):
            raise InputError(f"line {number} of {path} gives the phase no unit; call the column phase_deg or phase_rad")
        if twice := [name for name in HEADERS if names.count(name) > 1]:
            raise InputError(f"line {number} of {path} has two columns for {twice[0]}")
        below = [(n, row) for n, row in lines[place + 1 :] if not row.lstrip().startswith("#")]
        if below:
            return [(n, _numbers(f"line {n} of {path}", names, _cells(row, delimiter))) for n, row in below]
    raise InputError(f"{path} needs the columns gain and phase_deg, and a row for each element")


def _cells(line: str, delimiter: str) -> list[str]:
    """Without the empty ones that a spreadsheet leaves at the end."""
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    return cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]


def _column(header: str) -> str | None:
    letters = re.sub(r"[^a-z]", "", header.lower().replace("°", "deg"))
    return next((name for name, pattern in HEADERS.items() if re.fullmatch(pattern, letters)), None)


def _numbers(where: str, names: list[str | None], cells: list[str]) -> dict[str, float]:
    if len(cells) > len(names) or any(names[len(cells) :]):
        raise InputError(f"{where} has {len(cells)} values for the header's {len(names)} columns")
    row = {}
    for name, cell in zip(names, cells, strict=False):
        if name is not None:
            try:
                row[name] = float(cell.replace(",", ".").removesuffix("°" if name == "phase_deg" else ""))
            except ValueError:
                row[name] = math.nan
            if not math.isfinite(row[name]):
                raise InputError(f"{where} has '{cell}' for {name}, which is no finite number")
    return row

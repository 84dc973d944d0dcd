"""Tables of numbers under a header, as people and spreadsheets save them."""

import csv
import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from pathlib import Path

from torchstap.io.text import read_text
from torchstap.model import InputError

SUFFIXES = (".csv", ".tsv", ".txt")
DASHES = str.maketrans("−–—‐‑", "-----")
ELEMENT = r"(element|channel)(no|nr|number|index|id)?"
# The ways to spell a complex gain.
GAIN_HEADERS = {
    "gain_db": r"(gain|amplitude|magnitude)(in)?(db|decibels?)",
    "gain": r"(gain|amplitude|magnitude)(linear|lin|ratio|factor)?",
    "phase_deg": r"phase(in)?(deg|degs|degrees?)",
    "phase_rad": r"phase(in)?(rad|radians?)",
    "phase": r"phase",
}

# The number of its line, and its values by column.
Row = tuple[int, dict[str, float]]


def text_lines(path: Path) -> list[tuple[int, str]]:
    """The lines that are not empty, with their numbers."""
    text = unicodedata.normalize("NFKC", read_text(path)).translate(DASHES)
    return [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]


def read_rows(path: Path, headers: Mapping[str, str], is_header: Callable[[set[str], str], bool]) -> list[Row]:
    """The rows below the first header, or none. Lines above it are titles.

    Args:
        path: The file.
        headers: For each column, a pattern for its header in lower case and with only letters left. The first that
            matches counts.
        is_header: Given a line's columns, and where it is for a message.
    """
    lines = text_lines(path)
    numbers = [line for _, line in lines if re.match(r"\s*[-+.\d]", line)]
    spaced = bool(numbers) and delimiter_of(numbers[-1]) == " "
    for place, (number, line) in enumerate(lines):
        delimiter = " " if spaced else max(",;\t|", key=line.count)
        names = [_column(cell, headers) for cell in split_cells(line, delimiter)]
        if not is_header({name for name in names if name}, f"line {number} of {path}"):
            continue
        if twice := [name for name in headers if names.count(name) > 1]:
            raise InputError(f"line {number} of {path} has two columns for {twice[0]}")
        below = [(n, row) for n, row in lines[place + 1 :] if not row.lstrip().startswith("#")]
        if below:
            return [(n, _numbers(f"line {n} of {path}", names, split_cells(row, delimiter))) for n, row in below]
    return []


def has_gain_and_phase(names: set[str], where: str) -> bool:
    if not {"gain", "gain_db"} & names or not {"phase", "phase_deg", "phase_rad"} & names:
        return False
    if not {"phase_deg", "phase_rad"} & names:
        raise InputError(f"{where} gives the phase no unit; call the column phase_deg or phase_rad")
    return True


def complex_gain(row: Mapping[str, float]) -> complex:
    gain = row["gain"] if "gain" in row else 10 ** (row["gain_db"] / 20)
    phase = math.radians(row["phase_deg"]) if "phase_deg" in row else row["phase_rad"]
    return complex(gain * math.cos(phase), gain * math.sin(phase))


def by_element(path: Path, rows: list[Row]) -> list[dict[str, float]]:
    """In the order of their column `element`, which counts from 0 or 1; or without one as they come."""
    numbered = sorted((row.get("element", place), line, row) for place, (line, row) in enumerate(rows))
    for due, (element, line, _) in enumerate(numbered, int(numbered[0][0] == 1)):
        if element != due:
            raise InputError(
                f"line {line} of {path} has element {element:g} where {due} is due; list each element once"
            )
    return [row for _, _, row in numbered]


def delimiter_of(numbers: str) -> str:
    """What stands between the values of a row. Beside any other mark, a comma is a decimal one."""
    return next((mark for mark in ";\t|," if mark in numbers), " " if len(numbers.split()) > 1 else ",")


def split_cells(line: str, delimiter: str) -> list[str]:
    """Without the empty ones that a spreadsheet leaves at the end."""
    if delimiter == " ":
        return line.split()
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    return cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]


def _column(header: str, headers: Mapping[str, str]) -> str | None:
    letters = re.sub(r"[^a-z]", "", header.lower().replace("°", "deg").replace("λ", "lambda"))
    return next((name for name, pattern in headers.items() if re.fullmatch(pattern, letters)), None)


def _numbers(where: str, names: list[str | None], cells: list[str]) -> dict[str, float]:
    if len(cells) > len(names) or any(names[len(cells) :]):
        raise InputError(f"{where} has {len(cells)} values for the header's {len(names)} columns")
    row = {}
    for name, cell in zip(names, cells, strict=False):
        if name is not None:
            try:
                row[name] = float(cell.replace(",", ".").removesuffix("°" if name.endswith("_deg") else ""))
            except ValueError:
                row[name] = math.nan
            if not math.isfinite(row[name]):
                raise InputError(f"{where} has '{cell}' for {name}, which is no finite number")
    return row

"""Tables of numbers under a header, as people and spreadsheets save them."""

import csv
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from itertools import chain, islice, zip_longest
from pathlib import Path

from torchstap.io.text import read_text
from torchstap.support.checks import InputError
from torchstap.support.limits import check_at_most

SUFFIXES = (".csv", ".tsv", ".txt")
DASHES = str.maketrans("−–—‐‑", "-----")
ELEMENT = r"(element|channel)(no|nr|number|index|id)?"
CPI = r"cpi(no|nr|number|index)?"
# The columns whose values may run into the thousands.
COUNTS = ("cpi", "range_cell")
# The ways to spell a complex gain.
GAIN_HEADERS = {
    "gain_db": r"(gain|amplitude|magnitude)(in)?(db|decibels?)",
    "gain_linear": r"(gain|amplitude|magnitude)(linear|lin|ratio|factor|vv)",
    "gain": r"gain|amplitude|magnitude",
    "phase_deg": r"phase(in)?(deg|degs|degrees?)",
    "phase_rad": r"phase(in)?(rad|radians?)",
    "phase": r"phase",
}
# No channel is so far from the others, and single precision could not hold the square of much more.
LARGEST_GAIN_DB = 150
# In characters.
LONGEST_LINE = 100_000
# A cell in quotes, which may go over several lines.
QUOTED = re.compile(r"""(?:^|(?<=[,;\t|])) *"(?:[^"]|"")*+"(?= *(?:[,;\t|]|$))""", re.MULTILINE)
# What a row of units says of a column that has none.
NO_UNIT = ("", "no", "nr", "index", "none", "na", "count")

# The number of its line, and its values by column.
Row = tuple[int, dict[str, float]]


def text_lines(path: Path) -> list[tuple[int, str]]:
    """The lines that are not empty, with their numbers. A line break within quotes becomes a space."""
    text = unicodedata.normalize("NFKC", read_text(path)).translate(DASHES)
    lines, number = [], 1
    for line in QUOTED.sub(lambda cell: cell[0].replace("\n", "\0"), text).split("\n"):
        check_at_most(f"the length of line {number} of {path}", len(line), LONGEST_LINE, "give each element a row")
        lines += [(number, line.replace("\0", " "))] * bool(line.strip(' \t,;|"'))
        number += 1 + line.count("\0")
    return lines


def read_rows(
    path: Path,
    headers: Mapping[str, str],
    is_header: Callable[[set[str], str], bool],
    zero_if_absent: Collection[str] = (),
) -> list[Row]:
    """The rows below the first header, or none. Lines above it are titles, and the line below it may give units.

    Args:
        path: The file.
        headers: For each column, a pattern for its header in lower case and with only letters left. The first that
            matches counts. A column without any value is passed over.
        is_header: Given a line's columns, and where it is for a message.
        zero_if_absent: Columns whose absence stands for a value. One that is named may therefore not be empty.
    """
    lines = text_lines(path)
    numbers = [line for _, line in lines if re.match(r"\s*[-+.\d]", line)]
    spaced = bool(numbers) and delimiter_of(numbers[-1]) == " "
    for place, (number, line) in enumerate(lines):
        delimiter = " " if spaced else max(",;\t|", key=line.count)
        where = f"line {number} of {path}"
        titles = split_cells(line, delimiter)
        if not any(names := [_column(title, headers) for title in titles]):
            continue
        rest = (pair for pair in islice(lines, place + 1, None) if not pair[1].lstrip().startswith("#"))
        first = list(islice(rest, 1))
        if first and (with_units := _with_units(where, titles, split_cells(first[0][1], delimiter), headers)):
            names, first = with_units, []
        if not is_header(set(filter(None, names)), where):
            continue
        below = [(n, split_cells(row, delimiter)) for n, row in chain(first, rest)]
        used = {column for _, cells in below for column, cell in enumerate(cells) if cell}
        names, named = [name if column in used else None for column, name in enumerate(names)], names
        if twice := [name for name in headers if names.count(name) > 1]:
            raise InputError(f"{where} has two columns for {twice[0]}")
        filled = set(filter(None, names))
        empty = set(filter(None, named)) - set(names)
        lacking = empty & set(zero_if_absent) if is_header(filled, where) else empty
        if below and lacking:
            raise InputError(f"{where} has no values under {min(lacking).split()[0]}; fill that column, or remove it")
        if below:
            return [(n, _numbers(f"line {n} of {path}", names, cells)) for n, cells in below]
    return []


def _with_units(where: str, titles: list[str], units: list[str], headers: Mapping[str, str]) -> list[str | None] | None:
    """The columns that `titles` name with the `units` under them, or None if those are no units."""
    names = []
    understood = {unit.strip("()[] ") for unit in units} - {""} == {"-"}
    for title, unit in zip_longest(titles, units[: len(titles)], fillvalue=""):
        name = _column(title, headers)
        if name is not None and re.search(r"\d", unit) and unit.strip("()[] ") != "1":
            return None
        if name is not None and _letters(unit) not in NO_UNIT:
            quantity = re.split(r"[_ ]", name)[0]
            if (stated := _column(quantity + unit, headers)) is None:
                return None
            if _column(quantity, headers) != name != stated:
                raise InputError(f"{where} calls a column '{title}', and the line below gives its unit as {unit}")
            name, understood = stated, True
        names.append(name)
    return names if understood else None


def has_gain_and_phase(names: set[str], where: str) -> bool:
    if not {"gain", "gain_db", "gain_linear"} & names or not {"phase", "phase_deg", "phase_rad"} & names:
        return False
    if not {"phase_deg", "phase_rad"} & names:
        raise InputError(f"{where} gives the phase no unit; call the column phase_deg or phase_rad")
    return True


def complex_gain(row: Mapping[str, float]) -> complex:
    gain = row["gain_linear"] if "gain_linear" in row else row["gain"] if "gain" in row else 10 ** (row["gain_db"] / 20)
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
    letters = _letters(header)
    return next((name for name, pattern in headers.items() if re.fullmatch(pattern, letters)), None)


def _letters(header: str) -> str:
    return re.sub(r"[^a-z]", "", header.lower().replace("°", "deg").replace("λ", "lambda").replace("μ", "u"))


def _numbers(where: str, names: list[str | None], cells: list[str]) -> dict[str, float]:
    if len(cells) > len(names) or any(names[len(cells) :]):
        raise InputError(f"{where} has {len(cells)} values for the header's {len(names)} columns")
    row = {}
    for name, cell in zip(names, cells, strict=False):
        if name in COUNTS and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell):
            raise InputError(
                f"{where} has '{cell}' for {name}, which may be a fraction or thousands; write digits alone"
            )
        if name is not None:
            try:
                row[name] = float(cell.replace(",", ".").removesuffix("°" if name.endswith("_deg") else ""))
            except ValueError:
                row[name] = math.nan
            if not math.isfinite(row[name]):
                raise InputError(f"{where} has '{cell}' for {name}, which is no finite number")
            _check_gain(where, name, row[name])
    return row


def _check_gain(where: str, name: str, value: float) -> None:
    if name == "gain" and value < 0:
        raise InputError(f"{where} has the gain {value:g}, which looks like dB; call the column gain_db or gain_linear")
    if name.startswith("gain") and abs(value) > (
        LARGEST_GAIN_DB if name == "gain_db" else 10 ** (LARGEST_GAIN_DB / 20)
    ):
        raise InputError(
            f"{where} has {value:g} for {name}, beyond the limit of ±{LARGEST_GAIN_DB} dB; "
            "for a dead channel give a linear gain of 0"
        )

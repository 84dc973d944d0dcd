"""Tables for a paper."""

import math
import re
import unicodedata
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import pandas as pd

from torchstap.plots.style import name_of

# The signs that LaTeX would obey, or set as another. A row must not begin with [ or *, which \\ takes for its own.
SIGNS = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "'": r"\textquotesingle{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "−": "$-$",
    **{sign: f"{{{sign}}}" for sign in "[]*"},
}
# The Greek letters that LaTeX has commands for, which pdfLaTeX does not take as text.
SMALL_GREEK, CAPITAL_GREEK = "αβγδεζηθικλμνξπρστυφχψω", "ΓΔΘΛΞΠΣΥΦΨΩ"
HEADINGS = {"sinr": "SINR", "snr": "SNR", "pd": "Pd", "pfa": "Pfa", "mdv": "MDV", "cpis": "CPIs", "half": "Pd 0.5"}
UNITS = {"db": "(dB)", "mps": "(m/s)"}


def latex_table(table: pd.DataFrame, digits: int = 3) -> str:
    """A `tabular` for the package booktabs. Text stays text, and numbers keep so many significant `digits`.

    The columns NAME_low and NAME_high become an interval behind the value of NAME. Our own methods have the names
    that they have in the figures.
    """
    ends = {f"{name}_{end}" for name in table for end in ("low", "high") if {f"{name}_low", f"{name}_high"} <= {*table}}
    names = [name for name in table if name not in ends]
    alignment = "".join("r" if pd.api.types.is_numeric_dtype(table[name]) else "l" for name in names)
    lines = ["% It needs \\usepackage{booktabs}.", f"\\begin{{tabular}}{{{alignment}}}", "\\toprule"]
    lines += [_row(escaped(_heading(str(name))) for name in names), "\\midrule"]
    if "method" in table:
        table = table.assign(method=[name_of(str(method)) for method in table.method])
    for row in table.to_dict("records"):
        cells = {name: _cell(row[name], digits) for name in names}
        for name in (name for name in names if f"{name}_low" in ends and cells[name]):
            low, high = (_cell(row[f"{name}_{end}"], digits) for end in ("low", "high"))
            cells[name] += f" [{low}, {high}]" if low and high else ""
        lines.append(_row(cells.values()))
    return "\n".join([*lines, "\\bottomrule", "\\end{tabular}", ""])


def escaped(text: str) -> str:
    """`text` on one line, so that LaTeX sets it as it stands."""
    printable = (sign if sign.isprintable() else " " for sign in unicodedata.normalize("NFC", text))
    signs = "".join(SIGNS.get(sign) or _greek(sign) or sign for sign in printable)
    return re.sub(r"-(?=-)", "-{}", signs)  # Two would become a dash.


def _greek(sign: str) -> str | None:
    if sign not in SMALL_GREEK + CAPITAL_GREEK:
        return None
    name = unicodedata.name(sign).split()[-1].lower().replace("lamda", "lambda")
    return f"$\\{name if sign in SMALL_GREEK else name.capitalize()}$"


def _heading(column: str) -> str:
    """One of our columns in words. A user's key or name is left as it is."""
    if not column.replace("_", "").isalpha() or not column.islower():
        return column
    *words, last = column.split("_")
    text = " ".join(HEADINGS.get(word, word) for word in (*words, UNITS.get(last, last)))
    return text[0].upper() + text[1:]


def _row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, bool) or not isinstance(value, Real):
        return "" if value is None else escaped(str(value))
    number = float(value)
    if math.isnan(number):
        return ""
    if math.isinf(number):
        return "$\\infty$" if number > 0 else "$-\\infty$"
    if isinstance(value, Integral) or abs(number) >= 10**digits - 0.5:
        return f"${round(number)}$"
    text = f"{number:.{digits}g}"
    # The last zeros of a number that was rounded are significant.
    mantissa, _, exponent = (text if float(text) == number else f"{number:#.{digits}g}").partition("e")
    mantissa = mantissa.removesuffix(".")
    return f"${mantissa} \\times 10^{{{int(exponent)}}}$" if exponent else f"${mantissa}$"

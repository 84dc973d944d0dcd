"""The API reference: a page for each public name, from docstrings that are written to be read in the source."""

import importlib
import re
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import torchstap

PACKAGES = {
    "detection": "Detecting targets",
    "solvers": "Sparse solvers",
    "solvers.jie_adm": "JIE-ADM step by step",
    "model": "Radar, array and dictionary",
    "simulation": "Simulation",
    "io": "Files",
    "recordings": "Whole recordings",
    "training": "Training",
    "evaluation": "Studies",
    "plots": "Figures",
}
INTRODUCTION = """\
Python API
==========

Shapes use N for pulses, M for elements and L for snapshots. Nd and Ns count the grid's Doppler and angle bins.
Tensors are complex64 or complex128, and results follow the precision and the device of the input.

The packages ``recordings``, ``training``, ``evaluation`` and ``plots`` need their own import.
"""


def write_index(app: Sphinx, _: Any) -> None:
    """List each package's `__all__`, by the shortest path to each name."""
    parts, listed = [INTRODUCTION], set()
    for package, title in PACKAGES.items():
        names = [name for name in importlib.import_module(f"torchstap.{package}").__all__ if name not in listed]
        paths = [f"torchstap.{name}" for name in names if name in torchstap.__all__]
        paths += [f"torchstap.{package}.{name}" for name in names if name not in torchstap.__all__]
        parts.append(f"{title}\n{'-' * len(title)}\n\n.. autosummary::\n   :toctree:\n   :nosignatures:\n")
        parts.append("".join(f"   {path}\n" for path in paths))
        listed.update(names)
    parts.append("Errors\n------\n\n.. autosummary::\n   :toctree:\n   :nosignatures:\n")
    parts.append("".join(f"   torchstap.{name}\n" for name in torchstap.__all__ if name not in listed))
    (folder := Path(app.srcdir) / "api").mkdir(exist_ok=True)
    (folder / "index.rst").write_text("\n".join(parts), encoding="utf-8")


def as_rst(app: Sphinx, what: str, name: str, documented: Any, options: Any, lines: list[str]) -> None:
    """Keep an indented equation as it is typed, and the signs | and * from being read as markup."""
    result, verbatim = [], False
    for before, line in zip(["text", *lines], lines, strict=False):
        if line and not before:
            verbatim = line.startswith(" ") and (verbatim or not _in_section(result))
            result += ["::", ""] * verbatim
        result.append(line if verbatim else re.sub(r"(`.*?`)|([|*])", lambda m: m[1] or f"\\{m[2]}", line))
    lines[:] = result


def _in_section(lines: list[str]) -> bool:
    return any(line in ("Args:", "Attributes:", "Returns:") for line in lines)


def setup(app: Sphinx) -> None:
    app.connect("config-inited", write_index)
    app.connect("autodoc-process-docstring", as_rst, priority=400)  # before Napoleon

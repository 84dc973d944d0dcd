"""Known calibrations: a complex vector, or the table that `torchstap detect` writes."""

import csv
from pathlib import Path

import torch
from torch import Tensor

from torchstap.io.containers import existing_file
from torchstap.io.reader import read_vector
from torchstap.io.text import read_text
from torchstap.model import InputError
from torchstap.model.checks import check_finite


def read_calibration(path: str | Path, variable: str | None = None) -> Tensor:
    """c (M,) from any array file, or from a .csv with the columns `gain` and `phase_deg` and a row for each element."""
    path = existing_file(path)
    if path.suffix.lower() != ".csv":
        return read_vector(path, variable)
    lines = [line for line in read_text(path).lower().splitlines() if line.strip(' \t,;"')]
    start = next((number for number, line in enumerate(lines) if "phase_deg" in line), 0)
    delimiter = max(",;\t", key="".join(lines[start : start + 1]).count)
    header, *rows = [*csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)] or [[]]
    header = [name.strip() for name in header]
    if not rows or not {"gain", "phase_deg"} <= set(header):
        raise InputError(f"{path} needs the columns gain and phase_deg, and a row for each element")

    def column(name: str) -> Tensor:
        try:
            values = [float(dict(zip(header, row, strict=True))[name].replace(",", ".")) for row in rows]
        except ValueError as error:
            raise InputError(f"{path} has a row of the wrong length, or a {name} that is no number: {error}") from None
        return torch.tensor(values, dtype=torch.float64)

    gain_phase = column("gain") * torch.exp(1j * column("phase_deg").deg2rad())
    check_finite(str(path), gain_phase)
    if "element" not in header:
        return gain_phase
    numbers, order = column("element").sort()
    if numbers[0] not in (0, 1) or (numbers.diff() != 1).any():
        raise InputError(f"{path} must list each element once, but lists {numbers.long().tolist()}")
    return gain_phase[order]

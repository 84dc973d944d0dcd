"""Writing tables and records, all or nothing."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchstap.support.storage import atomic_path, plain_value


def write_table(path: Path, table: pd.DataFrame, digits: int = 7) -> None:
    with atomic_path(path) as partial:
        words = table.select_dtypes(exclude=["number", "bool"])
        table = table.assign(**{str(name): words[name].map(_as_text) for name in words})
        table.to_csv(partial, index=False, float_format=f"%.{digits}g")


def _as_text(value: Any) -> Any:
    """A spreadsheet runs a cell that starts with = + - or @ as a formula, unless an apostrophe comes first."""
    is_formula = isinstance(value, str) and re.match(r"\s*[=+@-]|[\t\r]", value)
    return f"'{value}" if is_formula and not re.fullmatch(r"[+-]\d+\.?\d*", value) else value


def write_arrays(path: Path, name: str, version: int, **tensors: Tensor) -> None:
    """An .npz with its format and version among the arrays."""
    arrays: dict[str, Any] = {key: tensor.numpy(force=True) for key, tensor in tensors.items()}
    with atomic_path(path) as partial, partial.open("wb") as file:
        np.savez(file, format=name, version=version, **arrays)


def write_record(path: Path, name: str, version: int, **content: Any) -> None:
    """The JSON file that gives the format and version of the tables beside it."""
    with atomic_path(path) as partial:
        partial.write_text(
            json.dumps({"format": name, "version": version, **content}, indent=1, default=plain_value) + "\n"
        )

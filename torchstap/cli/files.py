"""Writing tables and records, all or nothing."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from torchstap.model.storage import atomic_path, plain_value


def write_table(path: Path, table: pd.DataFrame, digits: int = 7) -> None:
    with atomic_path(path) as partial:
        table.to_csv(partial, index=False, float_format=f"%.{digits}g")


def write_record(path: Path, name: str, version: int, **content: Any) -> None:
    """The JSON file that gives the format and version of the tables beside it."""
    with atomic_path(path) as partial:
        partial.write_text(
            json.dumps({"format": name, "version": version, **content}, indent=1, default=plain_value) + "\n"
        )

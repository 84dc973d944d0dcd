"""The tables of `torchstap report`. They are apart from `files`, which every command loads, as they need `plots`."""

from pathlib import Path

import pandas as pd

from torchstap import plots
from torchstap.cli.files import write_table
from torchstap.support.storage import atomic_path


def write_report_table(stem: Path, table: pd.DataFrame, digits: int = 7) -> None:
    """`stem`.csv, and the same for LaTeX in `stem`.tex."""
    write_table(stem.with_suffix(".csv"), table, digits)
    with atomic_path(stem.with_suffix(".tex")) as partial:
        partial.write_text(plots.latex_table(table), encoding="utf-8")

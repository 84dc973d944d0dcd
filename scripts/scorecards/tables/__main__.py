"""`python -m scorecards.tables NAME [TABLE ...]` writes the tables of experiments/NAME, for `scripts/reproduce`."""

import sys
import warnings
from importlib import import_module
from pathlib import Path

import pandas as pd

import torchstap as ts


def main(name: str, *wanted: str) -> None:
    warnings.simplefilter("ignore", ts.DataWarning)
    tables, folder = import_module(f"scorecards.tables.{name}").TABLES, Path("experiments") / name
    folder.mkdir(parents=True, exist_ok=True)
    for table in wanted or tables:
        rows = pd.DataFrame(tables[table]())
        rows.to_csv(folder / f"{table}.csv", index=False, float_format="%.3g")
        print(rows.round(2).to_string(index=False), flush=True)


main(*sys.argv[1:])

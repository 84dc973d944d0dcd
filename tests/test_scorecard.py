"""How `scripts/scorecard` marks a result, and its command."""

import os
from importlib import import_module

import pandas as pd
import pytest
import torch
from scorecards.cubes import Case, Target
from scorecards.marks import marks, summary

from tests.helpers import ROOT, python


def test_each_target_excuses_one_row():
    look = torch.zeros(()).double()
    case = Case(torch.zeros(40, 10, 8), [Target(10.4, 0.3, look), Target(30, -0.2, look)])
    rows = torch.tensor([[10.3, 1, 0.31], [11.0, 1, 0.3], [30.0, 1, 0.2], [30.0, 1, -0.2]]).double()
    found = {"rows": rows, "row_looks": torch.tensor([0, 0, 0, 0.3]), "weights": None, "warnings": [], "seconds": 1}
    assert marks(case, found) == {"pd": 0.5, "false_rows": 3, "warned": 0, "warnings": "", "seconds": 1}


def test_a_change_counts_beyond_the_interval_of_the_same_cubes():
    cubes = [
        {"scene": "a", "seed": seed, "commit": commit, "false_rows": 10 * seed + more, "pd": (seed + more) % 2}
        for seed in range(6)
        for commit, more in (("now", 1), ("then", 0))
    ]
    rows = {row["mark"]: row for row in summary(pd.DataFrame(cubes), ["scene"], "now") if row["commit"] == "then"}
    assert (rows["false_rows"]["change"], rows["false_rows"]["now_is"], rows["pd"]["now_is"]) == (1, "worse", "")


@pytest.mark.slow
def test_the_command(tmp_path):
    arguments = ("-m", "scorecards", "--groups", "crowds", "--cubes", 1, "--folder", tmp_path)
    assert "crowds" in python(*arguments, env=os.environ | {"PYTHONPATH": str(ROOT / "scripts")})
    assert pd.read_csv(tmp_path / "summary.csv").set_index("mark")["mean"]["pd"] > 0.8


@pytest.mark.parametrize("path", sorted(ROOT.glob("scripts/scorecards/tables/[a-z]*.py")), ids=lambda path: path.stem)
def test_each_module_of_tables_makes_the_files_of_its_folder(path):
    tables = import_module(f"scorecards.tables.{path.stem}").TABLES
    assert set(tables) == {file.stem for file in (ROOT / "experiments" / path.stem).iterdir()}

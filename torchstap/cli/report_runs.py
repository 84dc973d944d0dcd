"""`torchstap report` on training runs."""

from pathlib import Path

import pandas as pd

from torchstap import plots
from torchstap.cli.files import write_record, write_table
from torchstap.cli.report_tables import write_report_table

MOST_SETTINGS_DRAWN = 9
# Runs that differ in these keys have validation losses that do not compare.
OF_THE_LOSS = (
    "loss.",
    "data.",
    "ranges.",
    "scene.",
    "radar.",
    "array.",
    "cells.",
    "seed",
    "batches.batch_size",
    "batches.held_out",
)


def write_runs(folder: Path, out: Path) -> list[str]:
    """Compare the training runs below `folder`, and return a line for each that is unfinished."""
    from torchstap.training import compare_runs  # Lightning takes seconds to import.

    runs = compare_runs(folder)
    write_report_table(out / "runs", runs.table, digits=5)
    write_record(out / "report.json", "torchstap-report", 1, kind="training", missing=runs.unfinished)
    if runs.logs:
        curves = [log.assign(run=name)[["run", *log]] for name, log in runs.logs.items()]
        write_table(out / "curves.csv", pd.concat(curves), digits=5)
        shown = runs.table[["run", *runs.varied, "validation_loss", "best_step"]]
        labels = [_label(row, runs.varied) for row in shown.to_dict("records")]
        plots.save(plots.learning_curves_figure(dict(zip(labels, runs.logs.values(), strict=True))), out / "curves")
        if runs.varied:
            plots.save(plots.sweep_figure(runs.table, runs.varied[:MOST_SETTINGS_DRAWN]), out / "settings")
        print(shown.to_string(index=False, float_format="{:.4g}".format, na_rep=""))
        if any(name.startswith(OF_THE_LOSS) for name in runs.varied):
            print("Note: the runs differ in their loss or their validation data, so rank them by torchstap benchmark")
        if (best := folder / runs.table.run[0] / "weights.pt").exists():
            print(f"The best weights are {best}")
    for line in runs.unfinished:
        print(f"Incomplete: {line}")
    print(f"Tables and figures are in {out}")
    return runs.unfinished


def _label(row: dict, varied: list[str]) -> str:
    values = (f"{key}={row[key]:.3g}" if isinstance(row[key], float) else f"{key}={row[key]}" for key in varied[:2])
    return ": ".join(filter(None, (row["run"], ", ".join(values))))

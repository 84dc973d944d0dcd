"""`torchstap report`."""

import sys
from pathlib import Path

import pandas as pd
from omegaconf import DictConfig

from torchstap import plots
from torchstap.cli.files import write_record, write_table
from torchstap.cli.report_flights import write_flights
from torchstap.cli.report_jobs import plain_jobs, unfinished_jobs, write_jobs
from torchstap.cli.report_runs import write_runs
from torchstap.cli.report_tables import write_report_table
from torchstap.evaluation import Report, merge
from torchstap.evaluation.store import MANIFEST
from torchstap.support.checks import InputError

SHOWN = (
    "case", "method", "doppler", "pfa", "textbook_pfa", "achieved_pfa", "snr_for_half_db", "calibration_db",
    "sinr_loss_db", "worst_cell_db", "mdv_mps", "false_peak_db", "pd", "slow_pd", "false_rows", "announced_rows",
    "warned", "iterations", "columns", "seconds",
)  # fmt: skip
# The column, its title, its scale and its decimals.
BENCHMARK_BLOCKS = (
    ("sinr_loss_db", "SINR loss (dB)", 1, 2),
    ("pd", "Pd at a Pfa of {pfa:g}", 1, 3),
    ("calibration_db", "Calibration error (dB)", 1, 1),
    ("seconds", "Time for a problem (ms)", 1000, 1),
)
# These tables hold the pixels of figures, and are not for print.
MAPS = ("pattern", "spectrum", "profile", "range_doppler")
TRAINING_LOGS = "logs/version_[0-9]*"


def run(config: DictConfig, _: Path) -> None:
    folder = Path(str(config.folder)).expanduser()
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder")
    unfinished = unfinished_jobs(folder)
    for line in unfinished:
        print(line)
    out = folder / "report" if config.out is None else Path(str(config.out))
    has_study, missing = any(folder.rglob(MANIFEST)), []
    if not has_study and any(folder.rglob(TRAINING_LOGS)):
        missing = write_runs(folder, out)
    elif not has_study and (jobs := plain_jobs(folder)):
        missing = write_flights(jobs, out, all_ended=not unfinished)
        write_jobs(folder, jobs, out, unfinished + missing)
    else:
        report = merge(folder)
        write(report, out)
        missing = report.missing
    if unfinished or missing:
        sys.exit(1)


def write(report: Report, out: Path) -> None:
    """Write the tables and the figures, and print the summary."""
    for name, table in report.tables.items():
        if name in MAPS:
            write_table(out / f"{name}.csv", table, digits=4)
        else:
            write_report_table(out / name, table, digits=4)
    write_record(out / "report.json", "torchstap-report", 1, kind=report.kind, missing=report.missing)
    if report.tables:
        for name, figure in plots.study_figures(report.kind, report.tables):
            plots.save(figure, out / name)
    summary = report.tables.get("summary")
    if summary is not None and report.kind == "benchmark":
        print_benchmark(summary)
    elif summary is not None:
        if report.kind == "measured":
            print(f"Planted targets, at a Pfa of {summary.pfa.iloc[0]:g}; 95% intervals:")
            _print_intervals(summary, ("doppler", "achieved_pfa", "snr_for_half_db"))
        else:
            shown = (*SHOWN[:2], "training_cells", *SHOWN[2:]) if report.kind == "few_cells" else SHOWN
            _print(summary[[name for name in shown if name in summary]])
        for note, rows in summary[summary.note != ""].groupby("note") if "note" in summary else ():
            dopplers = ", ".join(f"{doppler:g}" for doppler in rows.doppler.unique())
            print(f"Note, for {', '.join(rows.method.unique())} at Doppler {dopplers}: {note}")
    if "margin" in report.tables:
        print("Known targets:")
        _print_intervals(report.tables["margin"], ("cpis", "known_pd", "margin_db", "lowest_db"))
    for line in report.missing:
        print(f"Incomplete: {line}")
    print(f"Tables and figures are in {out}")


def _print(table: pd.DataFrame) -> None:
    print(table.to_string(index=False, float_format="{:.3g}".format, na_rep=""))


def _print_intervals(table: pd.DataFrame, names: tuple[str, ...]) -> None:
    shown = table[["case", "method", *(name for name in names if name in table)]]
    for name in (name for name in names if f"{name}_low" in table):
        ends = table[[name, f"{name}_low", f"{name}_high"]].to_numpy()
        cells = ["{:.3g} [{:.3g}, {:.3g}]".format(*three).removesuffix(" [nan, nan]") for three in ends]
        shown = shown.assign(**{name: cells})
    _print(shown)


def print_benchmark(summary: pd.DataFrame) -> None:
    """A block for each measure, with the solvers down and the training cells across."""
    version, trials = summary.version.iloc[0], summary.trials.min()
    print(f"torchstap benchmark {version}, {trials} trials a scene; 95% intervals; columns are training cells")
    for column, title, scale, digits in BENCHMARK_BLOCKS:
        half = (summary[f"{column}_high"] - summary[f"{column}_low"]) / 2
        cells = [f"{scale * a:.{digits}f} ± {scale * b:.{digits}f}" for a, b in zip(summary[column], half, strict=True)]
        block = summary.assign(cell=cells).pivot(index="method", columns="training_cells", values="cell")
        print(f"\n{title.format(pfa=summary.pfa.iloc[0])}")
        print(block.loc[summary.method.unique()].rename_axis(index=None, columns=None).to_string())
    counts = summary.groupby("method", sort=False).parameters.first()
    print("\nLearned real numbers:", ", ".join(f"{name} {count}" for name, count in counts.items()))

"""`torchstap report`."""

import sys
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from torchstap import plots
from torchstap.cli.errors import FAILURE_FILE
from torchstap.cli.files import write_record, write_table
from torchstap.evaluation import Report, merge
from torchstap.evaluation.store import MANIFEST
from torchstap.model import InputError

SHOWN = (
    "case", "method", "doppler", "pfa", "textbook_pfa", "achieved_pfa", "snr_for_half_db", "calibration_db",
    "sinr_loss_db", "worst_cell_db", "mdv_mps", "false_peak_db", "pd", "slow_pd", "false_rows", "announced_rows",
    "warned", "columns", "seconds",
)  # fmt: skip


def run(config: DictConfig, _: Path) -> None:
    folder = Path(str(config.folder)).expanduser()
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder")
    unfinished = unfinished_jobs(folder)
    for line in unfinished:
        print(line)
    report = merge(folder)
    write(report, folder / "report" if config.out is None else Path(str(config.out)))
    if unfinished or report.missing:
        sys.exit(1)


def write(report: Report, out: Path) -> None:
    """Write the tables and the figures, and print the summary."""
    for name, table in report.tables.items():
        write_table(out / f"{name}.csv", table, digits=4)
    write_record(out / "report.json", "torchstap-report", 1, kind=report.kind, missing=report.missing)
    if report.tables:
        for name, figure in plots.study_figures(report.kind, report.tables):
            plots.save(figure, out / name)
    if (summary := report.tables.get("summary")) is not None:
        shown = (*SHOWN[:2], "training_cells", *SHOWN[2:]) if report.kind == "few_cells" else SHOWN
        print(
            summary[[name for name in shown if name in summary]].to_string(
                index=False, float_format="{:.3g}".format, na_rep=""
            )
        )
        for note, rows in summary[summary.note != ""].groupby("note") if "note" in summary else ():
            dopplers = ", ".join(f"{doppler:g}" for doppler in rows.doppler.unique())
            print(f"Note, for {', '.join(rows.method.unique())} at Doppler {dopplers}: {note}")
    for line in report.missing:
        print(f"Incomplete: {line}")
    print(f"Tables and figures are in {out}")


def unfinished_jobs(folder: Path) -> list[str]:
    """A line for each job that failed, and for each job of a sweep that never started."""
    failures = sorted(folder.rglob(FAILURE_FILE))
    lines = [f"Failed: job {path.parent}: {path.read_text(encoding='utf-8').strip()}" for path in failures]
    for record in sorted(folder.rglob("multirun.yaml")):
        sweep: Any = OmegaConf.to_container(OmegaConf.load(record))
        overrides = OverridesParser.create().parse_overrides(sweep["hydra"]["overrides"]["task"])
        numbered = sweep["hydra"]["sweep"]["subdir"] == "${hydra.job.num}"
        for number, job in enumerate(BasicSweeper.split_arguments(overrides, None)[0] if numbered else []):
            path = record.parent / str(number)
            if not (path / MANIFEST).exists() and not (path / FAILURE_FILE).exists():
                lines.append(f"Missing: job {path} ({' '.join(job)}) did not start")
    return lines

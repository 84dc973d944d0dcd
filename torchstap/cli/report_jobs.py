"""How the jobs of a sweep have ended, and `torchstap report` on jobs that are neither studies nor training."""

from pathlib import Path

import pandas as pd
import yaml

from torchstap.cli.errors import FAILURE_FILE
from torchstap.cli.files import write_record
from torchstap.cli.folders import RESULTS, RESUMED_FROM, TABLE, read_record, results_in
from torchstap.cli.report_tables import write_report_table
from torchstap.cli.sweeps import planned_jobs
from torchstap.io.containers import blaming


def unfinished_jobs(folder: Path) -> list[str]:
    """A line for each job that failed or was stopped, and for each job of a sweep that never started.

    A study and a training run say themselves how far they have come.
    """
    failures = sorted(folder.rglob(FAILURE_FILE))
    lines = [f"Failed: job {path.parent}: {path.read_text(encoding='utf-8').strip()}" for path in failures]
    for path, job in planned_jobs(folder):
        record = read_record(path)
        if (path / FAILURE_FILE).exists():
            continue
        if record is None and not any(results_in(path, command) for command in RESULTS):
            lines.append(f"Missing: job {path} ({' '.join(job)}) did not start")
        elif record and not record["finished"] and not _reports_itself(path, record["command"]):
            lines.append(f"Incomplete: job {path} ({' '.join(job)}) has not ended")
    return lines


def _reports_itself(job: Path, command: str) -> bool:
    return command in RESUMED_FROM and (job / RESUMED_FROM[command]).exists()


def plain_jobs(folder: Path) -> list[Path]:
    """The folders at or below `folder` with results of `detect`, `calibrate`, `simulate` or `check`."""
    jobs = sorted({path.parent for path in folder.rglob(".hydra")}, key=lambda path: (len(str(path)), path))
    return [job for job in jobs if any(results_in(job, command) for command in RESULTS.keys() - RESUMED_FROM)]


def write_jobs(folder: Path, jobs: list[Path], out: Path, unfinished: list[str]) -> None:
    """List the `jobs`, each with its overrides, and with its number of detections if it has any table of them."""
    rows = []
    for job in jobs:
        with blaming(job):
            overrides = yaml.safe_load((job / ".hydra" / "overrides.yaml").read_bytes())
            found = {"detections": len(pd.read_csv(table))} if (table := job / TABLE).exists() else {}
        rows.append({"job": job.relative_to(folder).as_posix(), "overrides": " ".join(overrides), **found})
    write_report_table(out / "jobs", pd.DataFrame(rows))
    write_record(out / "report.json", "torchstap-report", 1, kind="jobs", missing=unfinished)
    print(pd.DataFrame(rows).to_string(index=False))
    print(f"The table is in {out}")

"""Comparing the training runs of a sweep."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from torchstap.io.containers import blaming
from torchstap.support.folders import differences, flatten
from torchstap.training.fit import log_folders, read_log


@dataclass(frozen=True)
class Comparison:
    """Some training runs, with the best first.

    Attributes:
        table: A row for each run: the settings that differ, and the losses of its best epoch.
        varied: The columns that are settings.
        logs: Each run's `read_log`, by its name in the table.
        unfinished: A line for each run that has not reached its steps.
    """

    table: pd.DataFrame
    varied: list[str]
    logs: dict[str, pd.DataFrame]
    unfinished: list[str]


def find_runs(folder: str | Path) -> list[Path]:
    """The folders at or below `folder` in which training has begun."""
    runs = {path.parents[1] for path in Path(folder).rglob("logs/version_[0-9]*")}
    return sorted(runs, key=lambda path: (len(str(path)), path))


def compare_runs(folder: str | Path) -> Comparison:
    """Of all the runs below `folder`, from `fit` or from the command. A run is named by its path from there."""
    runs = {path.relative_to(folder).as_posix(): path for path in find_runs(folder)}
    logs = {name: read_log(path) for name, path in runs.items()}
    settings = {name: _settings(path) for name, path in runs.items()}
    varied = differences(list(settings.values()))
    rows = []
    unfinished = []
    for name, log in logs.items():
        done = int(log.step.max()) if len(log) else 0
        wanted = settings[name].get("steps", 0)
        if (done < wanted or not done) and not (runs[name] / "weights.pt").exists():  # A callback may stop it early.
            unfinished.append(f"run {runs[name]} has reached step {done}{f' of {wanted}' * bool(wanted)}")
        if done:
            validated = "validation_loss" in log
            best = log.loc[log.validation_loss.idxmin()] if validated else log.assign(validation_loss=math.nan).iloc[-1]
            losses = best.filter(regex="^validation_")
            result = {"validation_loss": best.validation_loss, "best_step": int(best.step), "last_step": done}
            rows.append({"run": name, **{key: _cell(settings[name].get(key)) for key in varied}, **result, **losses})
    table = pd.DataFrame(rows or None, columns=None if rows else ["run", "validation_loss"])
    table = table.sort_values("validation_loss", kind="stable", ignore_index=True)
    return Comparison(table, varied if rows else [], {name: logs[name] for name in table.run}, unfinished)


def _settings(run: Path) -> dict[str, Any]:
    """By dotted key. Earlier releases logged none, but Hydra kept those of their commands."""
    for path in (*(logs / "hparams.yaml" for logs in log_folders(run)[::-1]), run / ".hydra" / "config.yaml"):
        with blaming(path):
            if path.exists() and (content := yaml.safe_load(path.read_text(encoding="utf-8"))):
                return dict(flatten(content))
    return {}


def _cell(value: Any) -> Any:
    return str(value) if isinstance(value, list) else value

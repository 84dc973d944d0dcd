"""What the commands need to know of Hydra's sweeps, and the folder of one."""

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import zip_longest
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchstap.cli.errors import exit_with_one_line
from torchstap.cli.folders import INCIDENTAL, results_in
from torchstap.support.checks import InputError
from torchstap.support.folders import check_same, locked

GRID_SWEEPER = f"{BasicSweeper.__module__}.{BasicSweeper.__name__}"
PLAN = "multirun.yaml"
# The keys by which a sweep may grow, or run in another way.
MAY_CHANGE = (
    *INCIDENTAL,
    *("steps", "trainer", "callbacks", "batches.workers", "model.backend", "model.checkpointing"),
    *("size", "sizes", "study.trials", "study.threshold_trials", "study.draws", "compare", "cases", "device"),
    "data.cpis",
)


def is_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN


def is_optimising() -> bool:
    """Whether a sweeper chooses the next jobs by this one's objective."""
    return is_sweep() and HydraConfig.get().sweeper._target_ != GRID_SWEEPER


def planned_jobs(folder: Path) -> Iterator[tuple[Path, list[str]]]:
    """The folder and the overrides of each job of the sweeps below `folder`."""
    for record in sorted(folder.rglob(PLAN)):
        hydra = _hydra_of(OmegaConf.load(record))
        # An optimiser writes its results when it has ended, which with a small space may be early.
        if not (record.parent / "optimization_results.yaml").exists():
            yield from ((record.parent / str(number), job) for number, job in enumerate(_jobs(hydra)))


def _hydra_of(config: Any) -> dict[str, Any]:
    content: Any = OmegaConf.to_container(config)
    return content["hydra"]


def _jobs(hydra: dict[str, Any]) -> list[list[str]]:
    """The overrides of each job that goes to a numbered folder. The trials of an optimiser have those of the search."""
    overrides = hydra["overrides"]["task"]
    if hydra["sweep"]["subdir"] != "${hydra.job.num}":
        return []
    if hydra["sweeper"]["_target_"] != GRID_SWEEPER:
        return [overrides] * hydra["sweeper"].get("n_trials", 0)
    return BasicSweeper.split_arguments(OverridesParser.create().parse_overrides(overrides), None)[0]


class SweepFolder(Callback):
    """Locks and checks the folder of a sweep, before Hydra writes its plan there.

    Attributes:
        locks: `main` closes it, as Hydra calls nothing back when a sweep fails.
    """

    locks = ExitStack()

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        try:
            folder = Path(config.hydra.sweep.dir)
            self.locks.enter_context(locked(folder))
            if (folder / PLAN).exists():
                _check_same_jobs(folder, OmegaConf.load(folder / PLAN), config)
        except Exception as error:  # Hydra would turn it into a warning, and go on.
            exit_with_one_line(error, config.command, [])


def _check_same_jobs(folder: Path, earlier: Any, wanted: DictConfig) -> None:
    """Every sweep numbers its jobs from 0. It may add jobs at the end, and each job checks its own folder too."""
    for number, (old, new) in enumerate(zip_longest(_jobs(_hydra_of(earlier)), _jobs(_hydra_of(wanted)))):
        if old is None or not results_in(folder / str(number), earlier.command):
            continue
        if new is None:
            raise InputError(f"{folder} holds a sweep of more than {number} jobs; use a new folder")
        settings = (_fixed(old) | {"command": earlier.command}, _fixed(new) | {"command": wanted.command})
        check_same(folder / str(number), "a job", *settings)


def _fixed(overrides: list[str]) -> dict[str, str]:
    pairs = (override.lstrip("+").partition("=")[::2] for override in overrides)
    return {key: value for key, value in pairs if not f"{key}.".startswith(tuple(f"{free}." for free in MAY_CHANGE))}

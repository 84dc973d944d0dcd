"""What the commands need to know of Hydra's sweeps."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import OmegaConf

GRID_SWEEPER = f"{BasicSweeper.__module__}.{BasicSweeper.__name__}"


def is_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN


def is_optimising() -> bool:
    """Whether a sweeper chooses the next jobs by this one's objective."""
    return is_sweep() and HydraConfig.get().sweeper._target_ != GRID_SWEEPER


def planned_jobs(folder: Path) -> Iterator[tuple[Path, str]]:
    """The folder and the overrides of each job of the sweeps below `folder`."""
    for record in sorted(folder.rglob("multirun.yaml")):
        content: Any = OmegaConf.to_container(OmegaConf.load(record))
        hydra = content["hydra"]
        if hydra["sweep"]["subdir"] != "${hydra.job.num}":
            continue
        if hydra["sweeper"]["_target_"] == GRID_SWEEPER:
            overrides = OverridesParser.create().parse_overrides(hydra["overrides"]["task"])
            jobs = [" ".join(job) for job in BasicSweeper.split_arguments(overrides, None)[0]]
        else:  # It writes its results when it has ended, which with a small space may be early.
            ended = (record.parent / "optimization_results.yaml").exists()
            jobs = [] if ended else ["a trial"] * hydra["sweeper"].get("n_trials", 0)
        yield from ((record.parent / str(number), job) for number, job in enumerate(jobs))

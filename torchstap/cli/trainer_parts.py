"""From the config groups of `torchstap train` to Lightning's and torch's objects."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.utils import instantiate
from omegaconf import DictConfig

from torchstap.cli import build
from torchstap.support.checks import InputError
from torchstap.support.progress import on_terminal


def optimisation(config: DictConfig) -> dict[str, Any]:
    """The `optimizer` and the `scheduler` of `UnrolledTraining`."""
    if "lr" in config.optimizer:
        raise InputError("optimizer.lr is not read; set learning_rate")
    scheduler = build.factory(config.scheduler, "scheduler") if config.scheduler else None
    return {"optimizer": build.factory(config.optimizer, "optimizer"), "scheduler": scheduler}


def options(config: DictConfig, folder: Path) -> dict[str, Any]:
    """The arguments for `fit`."""
    found = {"enable_progress_bar": config.progress and on_terminal()} | instantiate(config.trainer, _convert_="all")
    for key in {"logger", "callbacks"} & set(found):
        raise InputError(f"trainer.{key} is not read; use the group {key}=, which adds to the run's own")
    if config.logger:
        make: Any = build.factory(config.logger, "logger")
        placed = "save_dir" in inspect.signature(make).parameters and "save_dir" not in make.keywords
        found["logger"] = _made(make, "logger", **({"save_dir": str(folder)} if placed else {}))
    sections = {f"callbacks.{name}": section for name, section in build.plain(config.callbacks).items() if section}
    return found | {"callbacks": [_made(build.factory(section, name), name) for name, section in sections.items()]}


def _made(make: Callable[..., Any], name: str, **arguments: Any) -> Any:
    try:
        inspect.signature(make).bind(**arguments)
    except TypeError as error:
        raise InputError(f"{name} cannot be made: {error}; add it as +{name}.KEY=VALUE") from None
    try:
        return make(**arguments)
    except ModuleNotFoundError as error:  # Lightning's loggers look for their packages when they are made.
        cure = "install torchstap's extra [tensorboard]" if "tensorboard" in str(error) else str(error).splitlines()[0]
        raise InputError(f"{name} needs a package that is missing: {cure}") from error

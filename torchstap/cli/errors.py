"""One line for each way that a user's input can be wrong."""

import os
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NoReturn

import yaml
from hydra.errors import HydraException, InstantiationException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from torchstap.cli.arguments import CONFIG_FOLDER, suggestion
from torchstap.support.checks import InputError
from torchstap.support.limits import lacks_memory

FAILURE_FILE = "failed.txt"
# Hydra's plugins, by the extra that installs each.
EXTRAS = {"optuna": "optuna", "joblib": "joblib", "submitit_local": "submitit", "submitit_slurm": "submitit"}
# These sections hold names of the user's choice, or the arguments of a class, which checks them itself.
OPEN_ENDED = (
    "methods", "solvers", "detectors", "scenes", "sizes", "cases",
    "solver", "detector", "model", "loss", "study", "trainer", "logger", "callbacks", "optimizer", "scheduler",
)  # fmt: skip


def describe(error: BaseException, command: str, arguments: list[str]) -> str | None:
    """The cause in one line, or None if `error` is a fault of the program."""
    if isinstance(error, InstantiationException) and isinstance(error.__cause__, InputError):
        error = error.__cause__
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is needed; add {error.full_key}=..."
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        options = error.options or []
        if group.startswith("hydra/") and choice in EXTRAS:
            return f"{group}={choice} needs torchstap's extra [{EXTRAS[choice]}]; install it with pip"
        return f"there is no {group} '{choice}'" + (
            suggestion(choice, options) or f"; choose from {', '.join(options)}"
        )
    if isinstance(error, HydraException) and (match := re.match(r"Could not override '(.+?)'", str(error))):
        return _unknown_key(match[1], command, arguments)
    if isinstance(error, HydraException | OmegaConfBaseException):
        return re.split(r"\n\s*(?:full_key|See https|Config search)", str(error))[0].strip().replace("\n", " ")
    if lacks_memory(error):
        return "there is not enough memory for this run; use a smaller cube, grid or batch"
    from_lightning = type(error).__name__ == "MisconfigurationException"  # It takes seconds to import.
    if from_lightning or isinstance(error, InputError | OSError | yaml.YAMLError):
        return " ".join(str(error).split())
    return None


def exit_with_one_line(error: Exception, command: str, arguments: list[str]) -> NoReturn:
    """A fault of the program, and not of its input, keeps its traceback."""
    message = describe(error, command, arguments)
    if message is None or os.environ.get("TORCHSTAP_TRACEBACK") == "1":
        raise error
    print(f"torchstap: error: {message}", file=sys.stderr)
    sys.exit(2)


def is_divergence(error: BaseException) -> bool:
    """Without importing Lightning, which takes seconds."""
    training = sys.modules.get("torchstap.training")
    return training is not None and isinstance(error, training.DivergenceError)


def check_keys(config: DictConfig) -> None:
    """Refuse keys that nothing reads. A preset may add any key, so Hydra lets a misspelt one through."""
    known = _own_keys(config.command) | {"methods", "solvers", "detectors", "scenes", "sizes"}
    for group in _groups():
        known |= {group} | (set() if group == "experiment" else _group_keys(group))
    content: Any = OmegaConf.to_container(config)
    for name in (*_groups(), "dictionary", "calibration", "batches", "ranges", "cells", "fit", "trainer"):
        if not isinstance(content.get(name, {}), dict):
            raise InputError(f"the section '{name}' must hold keys, got {content[name]!r}; check its indentation")
    for key in _keys(content):
        section = key.split(".")[0]
        if key not in known and section not in OPEN_ENDED:
            raise InputError(f"unknown key '{key}'{suggestion(key, known)}")


def _unknown_key(key: str, command: str, arguments: list[str]) -> str:
    section = key.split(".")[0]
    if section in _groups():
        choice = next((a.partition("=")[2] for a in reversed(arguments) if a.startswith(f"{section}=")), None)
        owners = [path.stem for path in _options(section) if key in _option_keys(path) and path.stem != choice]
        if owners:
            return f"the key '{key}' belongs to {' or '.join(f'{section}={owner}' for owner in owners[:3])}"
    known = _own_keys(command).union(_groups(), *map(_group_keys, set(_groups()) - {"experiment"}))
    hint = suggestion(key, known - {key}) or f"; `torchstap {command} --cfg job` lists the keys"
    return f"unknown key '{key}'{hint}"


def _own_keys(command: str) -> set[str]:
    return {key for name in ("common", command) for key in _keys(_load(CONFIG_FOLDER / f"{name}.yaml"))}


def _groups() -> list[str]:
    return [path.name for path in CONFIG_FOLDER.iterdir() if path.is_dir()]


def _options(group: str) -> list[Path]:
    return sorted((CONFIG_FOLDER / group).glob("*.yaml"))


def _option_keys(path: Path) -> set[str]:
    return set(_keys(_load(path), f"{path.parent.name}."))


def _group_keys(group: str) -> set[str]:
    return set().union(*map(_option_keys, _options(group)))


def _load(path: Path) -> dict[str, Any]:
    # Every run reads all the groups, and OmegaConf's loader is ten times slower.
    content = yaml.load(path.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader)) or {}
    return {key: value for key, value in content.items() if key not in ("defaults", "hydra")}


def _keys(values: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in values.items():
        yield f"{prefix}{key}"
        if isinstance(value, Mapping):
            yield from _keys(value, f"{prefix}{key}.")

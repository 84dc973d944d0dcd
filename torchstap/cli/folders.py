"""The folder of a command, under the rule of `torchstap.support.folders`."""

import json
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torchstap import __version__
from torchstap.cli import build
from torchstap.cli.errors import FAILURE_FILE, describe
from torchstap.cli.files import write_record
from torchstap.io.containers import blaming
from torchstap.io.paths import list_files
from torchstap.support.checks import InputError
from torchstap.support.folders import check_same, file_digest, files_digest, flatten, locked
from torchstap.support.storage import check_format

RECORD, FORMAT, VERSION = "run.json", "torchstap-run", 1
CPI_FILES, TABLE, UNFINISHED_TABLE = "cpis/*.json", "detections.csv", "detections_unfinished.csv"
_FIGURES = ("profile", "range_doppler", "gain_phase", "pattern", "sinr_loss", "sensitivity", "directions", "overview")
# What each command writes.
RESULTS = {
    "simulate": ("cube.npz",),
    "detect": (
        *("detections.json", TABLE, "gain_phase.csv", "pulse_phase.csv", "sensitivity*.npz"),
        *(CPI_FILES, UNFINISHED_TABLE, "flight.png"),
        *(f"{name}{cpi}.png" for name in _FIGURES for cpi in ("", "_cpi*")),
    ),
    "calibrate": ("dictionary.pt", "dictionary.png"),
    "train": ("checkpoints/*.ckpt", "weights.pt", "metrics.csv", "training.png", "training.pdf", "dictionary.png"),
    "evaluate": ("study.json", "report/report.json"),
    "benchmark": ("study.json", "report/report.json"),
    "check": ("check.csv", "triton.csv"),
}
# These files hold the settings of a run that can be resumed, and `fit` or `run_study` compares them.
RESUMED_FROM = {"train": "checkpoints/last.ckpt", "evaluate": "study.json", "benchmark": "study.json"}
# These keys change only what is shown, or where it runs. A logger's may also hold a key to its service.
INCIDENTAL = ("progress", "figures", "overview", "each_cpi", "logger")
# These keys say which CPIs `detect` takes. It holds each that its folder has to the recording's own.
WHICH_CPIS = ("data.path", "data.cpis", "shard", "shards")
# The last part of a key that may name a file to read.
FILE_KEYS = ("path", "name", "init", "targets")


@contextmanager
def claimed(config: DictConfig, folder: Path) -> Iterator[None]:
    """Hold `folder` while a command runs in it, and record what ran and how it ended."""
    with locked(folder):
        command, settings = config.command, _settings(config)
        resumes = _check(folder, command, settings)
        if not resumes:  # Otherwise the command may yet be refused, and the folder must then be as it was.
            _record(folder, config, settings, finished=False)
        try:
            yield
        except Exception as error:
            if not resumes:
                (folder / FAILURE_FILE).write_text(f"{describe(error, command, []) or repr(error)}\n", encoding="utf-8")
            raise
        _record(folder, config, settings, finished=True)


def _check(folder: Path, command: str, settings: dict[str, Any]) -> bool:
    """Refuse a folder that holds anything to lose. Returns whether the command resumes from what is there."""
    earlier = read_record(folder)
    if earlier and earlier["command"] != command and results_in(folder, earlier["command"]):
        raise InputError(f"{folder} holds the results of torchstap {earlier['command']}; use a new folder")
    if command in RESUMED_FROM and (folder / RESUMED_FROM[command]).exists():
        return True
    if results := results_in(folder, command):
        if not earlier or earlier["command"] != command:
            raise InputError(f"{results[0]} is there already, and this run would replace it; use a new folder")
        if any(folder.glob(CPI_FILES)):
            check_same(folder, "results", without(earlier["settings"], WHICH_CPIS), without(settings, WHICH_CPIS))
            return True
        check_same(folder, "results", earlier["settings"], settings)
    return False


def without(settings: dict[str, Any], keys: Collection[str]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key not in keys}


def results_in(folder: Path, command: str) -> list[Path]:
    return [path for pattern in RESULTS[command] for path in sorted(folder.glob(pattern))]


def read_record(folder: Path) -> dict[str, Any] | None:
    if not (path := folder / RECORD).exists():
        return None
    with blaming(path):
        record = json.loads(path.read_bytes())
    check_format(record, FORMAT, VERSION, path)
    return record


def _settings(config: DictConfig) -> dict[str, Any]:
    """By dotted key, with the content of each input file in place of its name."""
    settings = dict(flatten({str(key): build.plain(config[key]) for key in config if key not in INCIDENTAL}))
    for key, value in settings.items():
        if key == "data.path" and config.command != "detect":
            with suppress(InputError):  # The command says what is wrong.
                files = list_files(map(str, value if isinstance(value, list) else [value]))
                settings[key] = f"the files {files_digest(files)}"
        elif key != "data.path" and key.rpartition(".")[2] in FILE_KEYS and _is_file(value):
            settings[key] = f"the file {file_digest(Path(str(value)).expanduser())}"
    return json.loads(json.dumps(settings | {"release": __version__}, default=str))


def _is_file(value: Any) -> bool:
    return not isinstance(value, list | None) and Path(str(value)).expanduser().is_file()


def _record(folder: Path, config: DictConfig, settings: dict[str, Any], finished: bool) -> None:
    """It includes Hydra's own record, which Hydra would write before the folder could be checked."""
    write_record(folder / RECORD, FORMAT, VERSION, command=config.command, finished=finished, settings=settings)
    hydra: Any = HydraConfig.instance().cfg
    (folder / ".hydra").mkdir(exist_ok=True)
    for name, content in (("config", config), ("hydra", hydra), ("overrides", hydra.hydra.overrides.task)):
        OmegaConf.save(content, folder / ".hydra" / f"{name}.yaml")
    (folder / FAILURE_FILE).unlink(missing_ok=True)

"""A study's folder: `study.json` says what is to be measured, and each finished block is one .npz file."""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from torchstap.detection import AutoAMF
from torchstap.evaluation.study import Arrays
from torchstap.io.containers import blaming
from torchstap.simulation import Scene
from torchstap.support.folders import flatten
from torchstap.support.storage import atomic_path, check_format, plain_value

FORMAT, VERSION = "torchstap-study", 1
MANIFEST = "study.json"
# Settings that change how many trials are run, or where, but not what any of them is.
EXTENT = ("trials", "threshold_trials", "draws", "device")
LATER_DEFAULTS = (
    "flight=None", "radar=None", "follow_range=True", "following_cells=None", "following_cells=96",
    "following_guard_cells=0", "directions=None", "learn_dictionary=True", f"candidates={AutoAMF.candidates}",
    "solver.pooled=False", "arguments.pooled=False",
)  # fmt: skip


def write_manifest(folder: Path, manifest: Mapping[str, Any]) -> None:
    with atomic_path(folder / MANIFEST) as partial:
        partial.write_text(json.dumps({"format": FORMAT, "version": VERSION, **manifest}, indent=1))


def read_manifest(folder: Path) -> dict[str, Any]:
    with blaming(folder / MANIFEST):
        manifest = json.loads((folder / MANIFEST).read_text())
    check_format(manifest, FORMAT, VERSION, folder / MANIFEST)
    for case in manifest["cases"].values():  # Keys that scenes have gained since take their defaults.
        case["scene"] = json.loads(json.dumps(asdict(Scene.from_dict(case["scene"])), default=plain_value))
    study = manifest["study"]
    if manifest["kind"] == "measured" and "recording" not in study:  # Up to 0.3.0 that was always Mountaintop.
        study["recording"] = {key: study.pop(key) for key in ("path", "target_cell", "target_doppler")}
    return manifest


def block_path(folder: Path, case: str, method: str, block: object) -> Path:
    def portable(name: str) -> str:
        plain = re.sub(r"[^a-z0-9_]+", "-", name.lower())
        return plain if plain == name else f"{plain}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"

    return folder / "trials" / portable(case) / portable(method) / f"{block}.npz"


def write_block(path: Path, arrays: Arrays) -> None:
    named: dict[str, Any] = arrays
    with atomic_path(path) as partial, partial.open("wb") as file:
        np.savez_compressed(file, **named)


def read_block(path: Path) -> Arrays:
    with blaming(path), np.load(path, allow_pickle=False) as archive:
        return dict(archive)


def case_settings(manifest: Mapping[str, Any], case: str) -> dict[str, Any]:
    """Everything that defines a case's trials, by dotted key."""
    study = {key: value for key, value in manifest["study"].items() if key not in EXTENT}
    return dict(flatten({**manifest["cases"][case], "study": study, "kind": manifest["kind"]}))


def method_settings(manifest: Mapping[str, Any], method: str, with_solver: bool = True) -> dict[str, Any]:
    """Without the options that only some releases have, wherever they have their defaults.

    `with_solver` adds the arguments and the weights of a solver from Python, which 0.3.0 did not store.
    """
    entry = manifest["methods"][method]
    settings = dict(flatten(entry["settings"])) | dict(flatten(entry.get("solver", {}) if with_solver else {}))
    if "detector" in settings:  # A method from Python is known by its `repr`.
        later = "|".join(map(re.escape, LATER_DEFAULTS))
        stored = str(settings["detector"]).replace(", unseen=", ", clutter_scale=")  # As 0.3.0 stored it.
        settings["detector"] = re.sub(rf", ({later})(?=[,)])", "", stored)
    return {
        key: value
        for key, value in settings.items()
        if f"{key.removeprefix('detector.')}={value}" not in LATER_DEFAULTS
    }

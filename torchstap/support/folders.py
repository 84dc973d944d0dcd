"""The one rule for a run's folder.

A run locks its folder and stores its settings there. The same settings go on, and only the amount of work may grow.
Other settings are refused before anything is written.
"""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from torch import Tensor

from torchstap.support.checks import InputError

LOCK = ".lock"
# A launcher of distributed training numbers its processes in some of these.
RANKS = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
CHANGES_NAMED = 4


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of `folder`. A run may lock it again, and the lock ends with a process that is killed."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(folder.resolve() / LOCK, timeout=0, is_singleton=True).acquire()
    except Timeout:
        raise InputError(f"another run is using {folder}; wait until it ends, or use another folder") from None
    with held:
        yield


def is_further_rank() -> bool:
    """Whether this process helps to train, and so leaves the run's folder to the first."""
    return any(os.environ.get(name, "0") != "0" for name in RANKS)


def check_same(folder: Path, held: str, stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """Refuse `wanted` settings that are not those `stored` with what the folder has `held`. Both go by dotted key."""
    if changed := differences([stored, wanted])[:CHANGES_NAMED]:
        named = "; ".join(f"{key} ({_brief(stored.get(key))}, not {_brief(wanted.get(key))})" for key in changed)
        raise InputError(f"{folder} holds {held} with another {named}; use a new folder")


def check_grows(folder: Path, unit: str, done: int, wanted: int) -> None:
    if wanted < done:
        raise InputError(f"{folder} holds a run of {done} {unit}, and cannot go back to {wanted}; use a new folder")


def _brief(value: Any) -> str:
    words = " ".join(str(value).split())
    return words if len(words) <= 160 else f"{words[:160]}…"


def differences(settings: list[Any]) -> list[str]:
    """The keys on which the mappings in `settings` disagree."""
    keys = dict.fromkeys(key for one in settings for key in one)
    return [key for key in keys if any(one.get(key) != settings[0].get(key) for one in settings)]


def flatten(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def file_digest(path: Path) -> str:
    """A file counts by its content, so it may be moved and may not be replaced."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:12]


def files_digest(paths: Sequence[Path]) -> str:
    """Of all their content, which takes far less time than any run on them."""
    return digest_of([file_digest(path) for path in paths])


def digest_of(values: Any) -> str:
    """Of plain numbers, text and lists."""
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()[:12]


def telling_sums(values: Tensor) -> list[float]:
    """Two numbers that tell one tensor from another. A digest would change with the rounding of another processor."""
    flat = values.detach().cpu().flatten()
    chirp = torch.arange(len(flat), dtype=torch.float64).square().sin()
    return [torch.linalg.vector_norm(flat.to(torch.complex128)).item(), (flat * chirp).sum().abs().item()]

"""What every stored format shares: a name, a version, and a write that is all or nothing."""

import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from torchstap.support.checks import InputError


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """A temporary path that replaces `path` only if the block ends without an error."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{os.getpid()}-{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def plain_value(value: Any) -> Any:
    """For `json.dumps(default=…)`: an `Array`, or a NumPy or torch number or array, as Python's own."""
    if hasattr(value, "record"):
        return value.record()
    if not hasattr(value, "tolist"):
        raise InputError(f"a {type(value).__name__} cannot be stored; use numbers, text, lists and dicts")
    return value.tolist()


def load_torch(path: str | Path) -> Any:
    """A torch file that cannot run code."""
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch.load has no exception of its own for a foreign file.
        raise InputError(f"{path} is truncated, is not a torch file, or holds more than plain data") from error


def load_plain(path: Path) -> Any:
    """`load_torch`, but of a training checkpoint only the record under the key "torchstap"."""
    content = load_torch(path)
    return content.get("torchstap", content) if isinstance(content, dict) else content


def save_plain(path: str | Path, content: Mapping[str, Any]) -> None:
    with atomic_path(path) as partial, partial.open("wb") as file:
        torch.save(content, file)


def check_format(header: Any, name: str, newest: int, path: str | Path) -> None:
    """Refuse a `header` of another format, or of a version after `newest`."""
    if not isinstance(header, Mapping) or header.get("format") != name or not isinstance(header.get("version"), int):
        raise InputError(f"{path} is not a {name} file")
    if header["version"] > newest:
        raise InputError(
            f"{path} has {name} version {header['version']} and this release reads up to {newest}; upgrade torchstap"
        )

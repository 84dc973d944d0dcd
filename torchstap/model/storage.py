"""What every stored format shares: a name, a version, and a write that is all or nothing."""

import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchstap.model.checks import InputError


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
    """For `json.dumps(default=…)`: a NumPy or torch number or array as Python's own."""
    if not hasattr(value, "tolist"):
        raise InputError(f"a {type(value).__name__} cannot be stored; use numbers, text, lists and dicts")
    return value.tolist()


def check_format(header: Any, name: str, newest: int, path: str | Path) -> None:
    """Refuse a `header` of another format, or of a version after `newest`."""
    if not isinstance(header, Mapping) or header.get("format") != name or not isinstance(header.get("version"), int):
        raise InputError(f"{path} is not a {name} file")
    if header["version"] > newest:
        raise InputError(
            f"{path} has {name} version {header['version']} and this release reads up to {newest}; upgrade torchstap"
        )

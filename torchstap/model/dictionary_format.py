"""The dictionary format. Weights and checkpoints hold the same record under the key "dictionary"."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchstap.support.checks import InputError
from torchstap.support.storage import load_plain

FORMAT, VERSION = "torchstap-dictionary", 1


def with_format(record: Mapping[str, Any]) -> dict[str, Any]:
    return {"format": FORMAT, "version": VERSION, **record}


def read_record(path: Path) -> Any:
    """The dictionary's record, from its own file, from weights or from a checkpoint."""
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    content = load_plain(path)
    weights = isinstance(content, Mapping) and "architecture" in content
    if weights and (content := content.get("dictionary")) is None:
        raise InputError(f"the weights in {path} were saved without a dictionary")
    return content

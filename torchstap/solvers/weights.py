"""The weights format. A training checkpoint holds the same record under the key "torchstap"."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchstap.model import InputError
from torchstap.model.storage import atomic_path, check_format

FORMAT, VERSION = "torchstap-weights", 1
SHIPPED = Path(__file__).parent / "pretrained"


def record(architecture: dict[str, Any], offsets: dict[str, Tensor]) -> dict[str, Any]:
    """Plain containers only, so that the file loads with `weights_only=True`."""
    offsets = {name: offset.detach().cpu().clone() for name, offset in offsets.items()}
    return {"format": FORMAT, "version": VERSION, "architecture": architecture, "offsets": offsets}


def write(path: str | Path, architecture: dict[str, Any], offsets: dict[str, Tensor]) -> None:
    with atomic_path(path) as partial, partial.open("wb") as file:
        torch.save(record(architecture, offsets), file)


def read(name: str | Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The architecture and offsets of a shipped model, a weights file or a checkpoint."""
    shipped = {path.stem: path for path in sorted(SHIPPED.glob("*.pt"))}
    path = shipped.get(str(name), Path(name).expanduser())
    if not path.is_file():
        raise InputError(f"'{name}' is neither a shipped model ({', '.join(shipped)}) nor a file")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch.load has no exception of its own for a foreign file.
        raise InputError(f"{path} is truncated, is not a torch file, or holds more than plain data") from error
    if isinstance(content, dict):
        content = content.get("torchstap", content)
    check_format(content, FORMAT, VERSION, path)
    return content["architecture"], content["offsets"]

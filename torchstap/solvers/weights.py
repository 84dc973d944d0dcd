"""The weights format. A training checkpoint holds the same record under the key "torchstap"."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from torchstap.model import Dictionary, InputError
from torchstap.model.dictionary_file import stamped
from torchstap.model.storage import check_format, load_plain, save_plain

FORMAT, VERSION = "torchstap-weights", 3
SHIPPED = Path(__file__).parent / "pretrained"


def record(
    architecture: dict[str, Any],
    offsets: dict[str, Tensor],
    shrinkage: Mapping[str, Tensor] | None = None,
    dictionary: Dictionary | None = None,
) -> dict[str, Any]:
    """Plain containers only, so that the file loads with `weights_only=True`."""

    def plain(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {name: tensor.detach().cpu().clone() for name, tensor in tensors.items()}

    parts = {"offsets": plain(offsets), "shrinkage": None if shrinkage is None else plain(shrinkage)}
    parts["dictionary"] = None if dictionary is None else stamped(dictionary)
    return {"format": FORMAT, "version": VERSION, "architecture": architecture, **parts}


def migrate(content: dict[str, Any]) -> dict[str, Any]:
    """A record of any version as one of the newest. Version 1 was trained without the cap, and stays so."""
    architecture = {"capped": False, "adaptive": False} | content["architecture"]
    return {"shrinkage": None, "dictionary": None} | content | {"version": VERSION, "architecture": architecture}


def write(path: str | Path, architecture: dict[str, Any], offsets: dict[str, Tensor]) -> None:
    write_record(path, record(architecture, offsets))


def write_record(path: str | Path, content: dict[str, Any]) -> None:
    save_plain(path, content)


def locate(name: str | Path) -> Path:
    """The file of a shipped model, or `name` itself."""
    shipped = {path.stem: path for path in sorted(SHIPPED.glob("*.pt"))}
    path = shipped.get(str(name), Path(name).expanduser())
    if not path.is_file():
        current = ", ".join(model for model in shipped if "_v" not in model)
        raise InputError(f"'{name}' is neither a shipped model ({current}) nor a file")
    return path


def read(name: str | Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The architecture and offsets of a shipped model, a weights file or a checkpoint."""
    content = read_record(name)
    return content["architecture"], content["offsets"]


def read_record(name: str | Path) -> dict[str, Any]:
    """The whole record of the same, migrated."""
    return migrate(_load(name))


def stored_version(name: str | Path) -> int:
    return _load(name)["version"]


def _load(name: str | Path) -> dict[str, Any]:
    path = locate(name)
    content = load_plain(path)
    check_format(content, FORMAT, VERSION, path)
    return content

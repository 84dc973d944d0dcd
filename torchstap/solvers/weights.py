"""The weights format. A training checkpoint holds the same record under the key "torchstap"."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchstap.model import Dictionary, LearnedDictionary
from torchstap.model.dictionary_file import stamped
from torchstap.support.checks import DataWarning, InputError
from torchstap.support.storage import check_format, load_plain

FORMAT, VERSION = "torchstap-weights", 6
SHIPPED = Path(__file__).parent / "pretrained"
# The only one that had weights before version 4.
FIRST_SOLVER = "UnrolledJIEADM"


def record(
    architecture: dict[str, Any],
    offsets: dict[str, Tensor],
    shrinkage: Mapping[str, Tensor] | None = None,
    dictionary: Dictionary | None = None,
    *,
    solver: str = FIRST_SOLVER,
    state: Mapping[str, Tensor] | None = None,
    arguments: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Plain containers only, so that the file loads with `weights_only=True`.

    Args:
        architecture: The constructor's arguments.
        offsets: Those of an `UnrolledJIEADM`.
        shrinkage: Likewise, the state of its own shrinkage.
        dictionary: What the solver was trained with.
        solver: The name of its class, which is for messages alone.
        state: The rest of its `state_dict`.
        arguments: Those of the constructor of a subclass of `UnrolledJIEADM`, if it has its own.
    """

    def plain(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {name: v.detach().cpu().clone() if isinstance(v, Tensor) else v for name, v in tensors.items()}

    parts = {"offsets": plain(offsets), "shrinkage": None if shrinkage is None else plain(shrinkage)}
    parts |= {"state": plain(state or {}), "dictionary": None if dictionary is None else stamped(dictionary)}
    made = {"solver": solver, "architecture": architecture, "arguments": arguments}
    return {"format": FORMAT, "version": VERSION, **made, **parts}


def settings(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The constructor's `arguments` that a file can hold: numbers, text, and lists and dicts of them."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {plain(key): plain(entry) for key, entry in value.items()}
        if isinstance(value, Sequence) and not isinstance(value, str):
            return [plain(entry) for entry in value]
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or type(value) in (bool, int, float, complex, str):
            return value
        raise TypeError

    found = {}
    for name, value in arguments.items():
        with suppress(TypeError):
            found[name] = plain(value)
    return found


def migrate(content: dict[str, Any]) -> dict[str, Any]:
    """A record of any version as one of the newest. Version 1 was trained without the cap, and stays so."""
    content = {"solver": FIRST_SOLVER, "shrinkage": None, "dictionary": None, "state": {}, "arguments": None} | content
    since = {"capped": False, "adaptive": False} if content.get("version", 1) < 4 else {}
    architecture = since | content["architecture"]
    if content["solver"] == "SBL":  # It has lost this option.
        architecture.pop("pooled", None)
    return content | {"version": VERSION, "architecture": architecture}


def locate(name: str | Path) -> Path:
    """The file of a shipped model, or `name` itself."""
    shipped = {path.stem: path for path in sorted(SHIPPED.glob("*.pt"))}
    path = shipped.get(str(name), Path(name).expanduser())
    if not path.is_file():
        current = ", ".join(model for model in shipped if "_v" not in model)
        raise InputError(f"'{name}' is neither a shipped model ({current}) nor a file")
    return path


def read_record(name: str | Path) -> dict[str, Any]:
    """The migrated record of a shipped model, a weights file or a checkpoint."""
    return migrate(_load(name))


def dictionary_for(content: dict[str, Any], name: str | Path, given: Dictionary | None) -> Dictionary:
    """The one that is `given`, or else the one in the `content` of the file `name`."""
    if given is None:
        return Dictionary.load(locate(name))
    if (content["dictionary"] or {}).get("learned") and not isinstance(given, LearnedDictionary):
        message = f"{name} holds a learned dictionary, which is not used; pass None, or add dictionary.path={name}"
        warnings.warn(message, DataWarning, stacklevel=3)
    return given


def stored_version(name: str | Path) -> int:
    return _load(name)["version"]


def _load(name: str | Path) -> dict[str, Any]:
    path = locate(name)
    content = load_plain(path)
    check_format(content, FORMAT, VERSION, path)
    return content

"""A `Solution` as torch's tracers take it: its tensors, and a layout from which to put it together again."""

import base64
import io
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch.utils._pytree import GetAttrKey, register_pytree_node

from torchstap.model import ArrayFlaws, Dictionary
from torchstap.model.dictionary_file import from_record, stamped
from torchstap.solvers.sbl.grids import OpenGrid
from torchstap.solvers.solution import FinePower, History, Solution

# The fields that are tuples. Their tensors are named `field.part`.
GROUPS: dict[str, Any] = {"history": History, "fine": FinePower, "flaws": ArrayFlaws}


@dataclass(frozen=True)
class Layout:
    """The `names` of the tensors, and the grids, which hold no result."""

    names: tuple[str, ...]
    dictionary: Dictionary
    fine: Dictionary | None

    def to_text(self) -> str:
        """For `torch.export.save`."""
        grids = {"dictionary": stamped(self.dictionary), "fine": self.fine and stamped(self.fine)}
        torch.save({"names": self.names, "open": isinstance(self.fine, OpenGrid), **grids}, file := io.BytesIO())
        return base64.b64encode(file.getvalue()).decode()

    @classmethod
    def from_text(cls, text: str) -> "Layout":
        content = torch.load(io.BytesIO(base64.b64decode(text)), weights_only=True)
        dictionary, fine = (content[key] and from_record(content[key], "the program") for key in ("dictionary", "fine"))
        fine = OpenGrid(*fine.sizes, array=fine.given_array) if content["open"] else fine
        return cls(content["names"], dictionary, fine)


def _flatten(solution: Solution) -> tuple[list[Any], Layout]:
    parts = {field.name: getattr(solution, field.name) for field in fields(solution)}
    for group in GROUPS:
        if (values := parts.pop(group)) is not None:
            parts |= {f"{group}.{name}": value for name, value in values._asdict().items()}
    grids = parts.pop("dictionary"), parts.pop("fine.dictionary", None)
    tensors = {name: value for name, value in parts.items() if value is not None}
    return list(tensors.values()), Layout(tuple(tensors), *grids)


def _flatten_with_names(solution: Solution) -> tuple[list[Any], Layout]:
    tensors, layout = _flatten(solution)
    return list(zip(map(GetAttrKey, layout.names), tensors, strict=True)), layout


def _unflatten(tensors: Any, layout: Layout) -> Solution:
    parts: dict[str, Any] = dict(zip(layout.names, tensors, strict=True))
    parts |= {"fine.dictionary": layout.fine} if layout.fine else {}
    for group, kind in GROUPS.items():
        own = {name: parts.pop(f"{group}.{name}") for name in kind._fields if f"{group}.{name}" in parts}
        parts[group] = kind(**own) if own else None
    return Solution(dictionary=layout.dictionary, **parts)


def register() -> None:
    """Let `torch.export` and `torch.func` return a `Solution`."""
    register_pytree_node(
        Solution,
        _flatten,
        _unflatten,
        serialized_type_name="torchstap.Solution",
        to_dumpable_context=Layout.to_text,
        from_dumpable_context=Layout.from_text,
        flatten_with_keys_fn=_flatten_with_names,
    )

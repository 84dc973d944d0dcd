"""Moving the work of `detect` between the host and a GPU.

The inspection, the choice of a model, the threshold and the list of targets decide at every step what to do next, and
on a GPU each decision would wait for the device. So they work on the host, and the GPU scores the cells.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import is_dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

HOST = torch.device("cpu")

Value = TypeVar("Value")


def moved(value: Value, device: torch.device) -> Value:
    """`value` with the tensors in its tuples, lists and dataclasses on `device`. Those of one type travel together."""
    kinds: dict[Any, dict[int, Tensor]] = defaultdict(dict)
    _mapped(value, lambda one: one if one.device == device else kinds[one.device, one.dtype].setdefault(id(one), one))
    arrived: dict[int, Tensor] = {}
    for tensors in kinds.values():
        if device != HOST:  # Results go this way, and should not share their memory.
            arrived |= {key: one.to(device) for key, one in tensors.items()}
            continue
        joined = torch.cat([one.flatten() for one in tensors.values()]).to(device)
        parts = joined.split([one.numel() for one in tensors.values()])
        arrived |= {key: part.view(one.shape) for (key, one), part in zip(tensors.items(), parts, strict=True)}
    return _mapped(value, lambda one: arrived.get(id(one), one)) if arrived else value


def _mapped(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """Whatever holds no changed tensor stays the object that it was."""
    if isinstance(value, Tensor):
        return change(value)
    if isinstance(value, tuple | list):
        new = _changes(parts := dict(enumerate(value)), change)
        return getattr(value, "_make", type(value))((parts | new).values()) if new else value
    if is_dataclass(value) and (new := _changes(vars(value), change)):
        vars(value := copy.copy(value)).update(new)
    return value


def _changes(parts: Mapping[Any, Any], change: Callable[[Tensor], Tensor]) -> dict[Any, Any]:
    return {key: new for key, part in parts.items() if (new := _mapped(part, change)) is not part}

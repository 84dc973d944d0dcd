"""The parameters of all iterations as one tensor, which is how the compiled graph and the kernel take them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import repeat
from operator import is_
from typing import Any

import torch
from torch import Tensor

from torchstap.solvers.jie_adm.real_step import Parameters
from torchstap.support.execution import lasting

# What a parameter that is left out amounts to.
NEUTRAL = {"dual_step": 1.0, "relaxation": 1.0, "momentum": 0.0}


@dataclass(frozen=True)
class Schedule(Sequence):
    """A sequence of `Parameters`.

    Attributes:
        table: (iterations, 6, problems or 1), with the fields of `Parameters` along the middle axis.
        momentum: Whether there is any. Without it, an iteration is cheaper.
    """

    table: Tensor
    momentum: bool

    @classmethod
    def of(cls, entries: Sequence[Parameters], like: Tensor) -> "Schedule":
        """`entries` in the precision and on the device of the tensor `like`."""
        if isinstance(entries, cls):
            return entries
        first, kind = entries[0], (like.dtype.to_real(), like.device)
        if all(map(is_, entries, repeat(first))):
            repeated = _repeated if any(isinstance(value, Tensor) for value in first) else _repeated_numbers
            return cls(repeated(first, len(entries), *kind), first.momentum is not None)
        table = torch.stack(torch.broadcast_tensors(*(_row(entry, *kind) for entry in entries)))
        return cls(table, any(entry.momentum is not None for entry in entries))

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Schedule(self.table[index], self.momentum)
        beta, rho, tau, dual_step, relaxation, momentum = self.table[index, :, :, None, None, None].unbind()
        return Parameters(beta, rho, tau, dual_step, relaxation, momentum if self.momentum else None)


def _row(parameters: Parameters, dtype: torch.dtype, device: torch.device) -> Tensor:
    values = [NEUTRAL[name] if value is None else value for name, value in parameters._asdict().items()]
    if not any(isinstance(value, Tensor) for value in values):
        return torch.tensor(values, dtype=dtype, device=device)[:, None]
    tensors = [torch.as_tensor(value, dtype=dtype).to(device).reshape(-1) for value in values]
    return torch.stack(torch.broadcast_tensors(*tensors))


def _repeated(parameters: Parameters, count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return _row(parameters, dtype, device).expand(count, -1, -1)


_repeated_numbers = lru_cache(maxsize=32)(lasting()(_repeated))

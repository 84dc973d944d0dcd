"""The parameters of all iterations as one tensor, which is how the compiled graph and the kernel take them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchstap.solvers.step import Parameters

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
        real = like.dtype.to_real()

        def row(parameters: Parameters) -> Tensor:
            values = [NEUTRAL[name] if value is None else value for name, value in parameters._asdict().items()]
            if not any(isinstance(value, Tensor) for value in values):
                return torch.tensor(values, dtype=real, device=like.device)[:, None]
            tensors = [torch.as_tensor(value, dtype=real).to(like.device).reshape(-1) for value in values]
            return torch.stack(torch.broadcast_tensors(*tensors))

        if len(set(map(id, entries))) == 1:
            return cls(row(entries[0]).expand(len(entries), -1, -1), entries[0].momentum is not None)
        table = torch.stack(torch.broadcast_tensors(*map(row, entries)))
        return cls(table, any(entry.momentum is not None for entry in entries))

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Schedule(self.table[index], self.momentum)
        beta, rho, tau, dual_step, relaxation, momentum = self.table[index, :, :, None, None, None].unbind()
        return Parameters(beta, rho, tau, dual_step, relaxation, momentum if self.momentum else None)

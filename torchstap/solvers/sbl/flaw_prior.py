"""The prior of the flaws. The evidence sets one variance for each kind, so an absent kind switches itself off."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.solvers.sbl.step import Step
from torchstap.solvers.sbl.unknowns import KINDS, Unknowns
from torchstap.support.devices import resident

# Of each real number of a kind: the deviation to start from, and the widest that it may become.
DEVIATIONS = {
    "gains": (0.3, 1.0),
    "near": (0.05, 0.2),
    "near_skew": (0.02, 0.2),
    "far": (0.01, 0.1),
    "far_skew": (0.005, 0.1),
    "positions": (0.1, 1.0),
    "pulse_phases": (0.03, 1.0),
}
# The variance so far counts as this many values, so that it stays where the data say nothing.
INERTIA = 1.0


class FlawPrior(NamedTuple):
    """The `variance` (B, kinds) of each of the `KINDS`, and the `first` and the `widest` (kinds,)."""

    variance: Tensor
    first: Tensor
    widest: Tensor

    @classmethod
    def start(cls, problems: int, device: torch.device) -> "FlawPrior":
        deviations = torch.tensor([DEVIATIONS[kind] for kind in KINDS], dtype=torch.float64)
        first, widest = resident(deviations.T**2, device)
        return cls(first.expand(problems, -1), first, widest)

    def precision(self, unknowns: Unknowns, widening: Tensor) -> Tensor:
        """(B, P, P), with each variance raised by the share `widening` (B, kinds) of its first."""
        return torch.tensordot(1 / (self.variance + widening * self.first), unknowns.kinds, 1)

    def after(self, found: Step, unknowns: Unknowns, trust: Tensor) -> "FlawPrior":
        """Half way, in its logarithm, to MacKay's estimate. That is taken `trust` (B, kinds) times as large."""
        if found.resolution is None:
            return self
        free, kinds = unknowns.free(found.flaws), unknowns.kinds.flatten(1).T
        squares = (free[:, :, None] * free[:, None]).flatten(1) @ kinds
        determined = (found.resolution.flatten(1) @ kinds).clamp_min(0)
        estimate = (trust * squares + INERTIA * self.variance) / (determined + INERTIA) + 1e-10
        return self._replace(variance=torch.minimum((self.variance * estimate).sqrt(), self.widest))

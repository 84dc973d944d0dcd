"""Noticing that training has diverged, without waiting for a GPU in every step."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.utils import get_total_norm

from torchstap.support.checks import InputError

# No useful parameter lies this many nepers from its initial value.
RUNAWAY_OFFSET = 50.0
SYMPTOMS = ("the gradient is not finite", "the parameters have run away")


class DivergenceError(InputError):
    """Training left the range where the iteration is stable."""


class Watch:
    """Keeps the first step at which each of the `SYMPTOMS` showed, on the device of the weights."""

    def __init__(self) -> None:
        self.first_steps: Tensor | None = None

    @torch.no_grad()
    def note(self, step: int, gradients: Sequence[Tensor], offsets: Sequence[Tensor]) -> None:
        """Capped layers stay finite whatever their weights, so their divergence shows only in the `offsets`."""
        size = get_total_norm(gradients, 1)
        reach = get_total_norm(offsets, math.inf) if offsets else torch.zeros_like(size)
        shown = torch.stack([~size.isfinite(), reach > RUNAWAY_OFFSET])
        steps = torch.full_like(shown, math.inf, dtype=torch.float64).masked_fill(shown, step)
        self.first_steps = steps if self.first_steps is None else self.first_steps.minimum(steps)

    def read(self) -> tuple[int, str] | None:
        """The earliest step with a symptom since the last reading, and that symptom."""
        if self.first_steps is None:
            return None
        step, symptom = min(zip(self.first_steps.tolist(), SYMPTOMS, strict=True))
        self.first_steps = None
        return (int(step), symptom) if step < math.inf else None

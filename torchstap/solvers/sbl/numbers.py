"""The numbers that each layer of `UnrolledSBL` learns."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.solvers.sbl.unknowns import KINDS
from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.devices import resident

# A layer's weights count so many times, which lets one learning rate serve them and the network's.
LEVERAGE = 3.0
# Each of its numbers has a constant, a slope in the level of the cells, and one in their count.
CONDITIONS = 3
# The slopes are about this level over the noise and this count. Beyond the second of each they have not been trained.
LEVELS_DB, COUNTS = (43.0, 80.0), (2, 16)
# Below this caution, rounding in single precision could leave the Hessian indefinite.
LEAST_CAUTION = 5e-6


class Numbers(NamedTuple):
    """Of one layer, for B problems. Each is (B, 1), but the last three are (B, kinds).

    Attributes:
        exponent: Of MacKay's factor on the powers.
        sparsity: As for `SBL`.
        floor: Added to that factor, so that one layer cannot put out a grid point.
        inertia: The share of the last move of the log powers that is made again.
        length: As in `Pace`.
        damping: Likewise.
        momentum: The share of the last move of the flaws that is made again.
        caution: As in `Pace`. The gains need next to none, as the cells are linear in them.
        trust: As in `FlawPrior`.
        widening: Likewise.
    """

    exponent: Tensor
    sparsity: Tensor
    floor: Tensor
    inertia: Tensor
    length: Tensor
    damping: Tensor
    momentum: Tensor
    caution: Tensor
    trust: Tensor
    widening: Tensor

    @classmethod
    def of(cls, offsets: Tensor) -> "Numbers":
        """From `offsets` (B, COUNT). Zeros give the fixed algorithm. No offsets let a step overshoot by far."""
        given = cls(*(LEVERAGE * offsets).split(SIZES, -1))
        caution = torch.tensor([LEAST_CAUTION if kind == "gains" else 3e-3 for kind in KINDS], dtype=offsets.dtype)
        return cls(
            exponent=0.9 + 0.7 * given.exponent.tanh(),
            sparsity=3.0 * given.sparsity.exp(),
            floor=0.01 * (2 * given.floor).exp(),
            inertia=0.7 * given.inertia.tanh(),
            length=0.85 + 0.55 * (1.5 * given.length).tanh(),
            damping=given.damping.exp(),
            momentum=0.7 * given.momentum.tanh(),
            caution=resident(caution, offsets.device) * (2 * given.caution).exp() + LEAST_CAUTION,
            trust=given.trust.exp(),
            widening=1e-3 * (3 * given.widening).exp(),
        )


SIZES = [len(KINDS) if name in ("caution", "trust", "widening") else 1 for name in Numbers._fields]
COUNT = sum(SIZES)


def conditions(x: Tensor) -> Tensor:
    """(B, CONDITIONS), of problems `x` (B, L, N, M) of unit noise power."""
    level_db = (10 * (squared_magnitude(x).mean((1, 2, 3)) + 1).log10()).clamp_max(LEVELS_DB[1])
    one = torch.ones_like(level_db)
    count = math.log(min(x.shape[1], COUNTS[1]) / COUNTS[0])
    return torch.stack([one, (level_db - LEVELS_DB[0]) / 20, count * one], 1)

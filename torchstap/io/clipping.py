"""Finding samples at the limits of the converter."""

import torch
from torch import Tensor

# Fewer values at one limit than this may be chance.
FEWEST_AT_LIMIT = 4


def clipped_share(cube: Tensor) -> float:
    """The share of the I and Q values of `cube` (range, N, M) that lie at a limit. Pulse compression hides it.

    A channel's highest and lowest value count as limits if over twice as many values lie exactly there as at
    the next level in, which no unclipped echo does, however coarsely it is quantised.
    """
    values = torch.view_as_real(cube.resolve_conj()).flatten(0, 1)
    clipped = 0
    for side in (values, -values):
        limit = side.amax(0)
        at_limit = (side == limit).sum(0)
        suspect = (at_limit >= FEWEST_AT_LIMIT) & (limit > 0)
        if suspect.any():
            side, limit, at_limit = side[:, suspect], limit[suspect], at_limit[suspect]
            below = torch.where(side < limit, side, -torch.inf)
            next_level = (below == below.amax(0)).sum(0)
            clipped += int(at_limit[at_limit > 2 * next_level].sum())
    return clipped / values.numel()

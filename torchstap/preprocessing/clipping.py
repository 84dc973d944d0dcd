"""Finding samples at the limits of the converter."""

import torch
from torch import Tensor

# Fewer values at one limit than the first may be chance, and fewer than the second unless other limits agree.
FEWEST_AT_LIMIT, FEWEST_ALONE = 4, 16
# So many limits that look clipped, of the four on each channel, are no coincidence.
AGREEING_LIMITS = 3


def clipped_share(cube: Tensor) -> float:
    """The share of the I and Q values of `cube` (range, N, M) that lie at a limit. Pulse compression hides it.

    A channel's highest and lowest value count as limits if over twice as many values lie exactly there as at
    the next level in, which no unclipped echo does, however coarsely it is quantised. Another channel that
    reaches the same value is then clipped too.
    """
    values = torch.view_as_real(cube.resolve_conj()).flatten(0, 1).flatten(1)
    (top, *above), (bottom, *below) = _top_counts(values), _top_counts(-values)
    limits = torch.cat([top, -bottom])
    at_limit, next_in = map(torch.cat, zip(above, below, strict=True))
    fewest = FEWEST_AT_LIMIT if (at_limit > 2 * next_in + 1).sum() >= AGREEING_LIMITS else FEWEST_ALONE
    clipped = limits[(at_limit >= fewest) & (at_limit > 2 * next_in)]
    return int(at_limit[torch.isin(limits, clipped)].sum()) / values.numel()


def _top_counts(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each column's highest value; how many values equal it, if that is positive, and how many the next below."""
    limit = values.amax(0)
    at_limit = (values == limit).sum(0) * (limit > 0)
    if at_limit.max() < FEWEST_AT_LIMIT:
        return limit, at_limit, at_limit
    below = torch.where(values < limit, values, -torch.inf)
    return limit, at_limit, (below == below.amax(0)).sum(0) * (limit > 0)

"""A measured steering table, as plane waves times a smooth pattern for each element."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.model.directions import Span
from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.devices import resident

# The most bumps that a pattern is made of, the widths to try for them in radians, and the ridges to try.
MOST_BUMPS, WIDTHS, RIDGES = 256, (0.1, 0.15, 0.25, 0.4, 0.6, 1.0), tuple(10.0**-k for k in range(-2, 11))
# Positions come from the change of phase between at most so many directions and the nearest others.
MOST_COMPARED, NEIGHBOURS = 2000, 2


class Pattern(NamedTuple):
    """Each element's complex gain over the directions: a constant plus Gaussian bumps.

    Attributes:
        centres: (bumps, 3), directions.
        width: Of a bump, in radians.
        weights: (1 + bumps, M).
        error_db: How far it misses a row of the table that was left out of the fit.
    """

    centres: Tensor
    width: float
    weights: Tensor
    error_db: float

    def __call__(self, directions: Tensor) -> Tensor:
        """(..., M) in complex128."""
        bumps = _bumps(directions.double(), resident(self.centres, directions.device), self.width)
        weights = resident(self.weights, directions.device)
        return weights[0] + torch.complex(bumps @ weights[1:].real, bumps @ weights[1:].imag)


def fit_pattern(table: Tensor, directions: Tensor, positions: Tensor) -> Pattern:
    """What the `table` (K, M) adds to plane waves. Rows that are left out in turn choose how smooth it is.

    A table's rows are each known only up to a complex factor, so they are first given one norm and like phases.
    """
    rest = table * torch.exp(-2j * math.pi * (directions @ positions.T))
    rest = rest * squared_magnitude(rest).mean(1, keepdim=True).rsqrt()
    common = torch.linalg.svd(rest, full_matrices=False).Vh[0]
    rest = rest * (rest @ common.conj()).sgn().conj()[:, None]
    mean = rest.mean(0)
    centres = _spread(directions, MOST_BUMPS)
    fits = []
    for width in WIDTHS:
        left, values, right = torch.linalg.svd(_bumps(directions, centres, width), full_matrices=False)
        parts = left.T.to(rest) @ (rest - mean)
        for ridge in RIDGES:
            kept = values**2 / (values**2 + ridge)
            leverage = (left**2 @ kept + (1 - (left * kept) @ left.sum(0)) / len(rest)).clamp_max(1 - 1e-12)
            missed = (rest - mean - (left * kept).to(rest) @ parts) / (1 - leverage[:, None])
            weights = torch.cat([mean[None], (right.T * values / (values**2 + ridge)).to(rest) @ parts])
            fits.append(Pattern(centres, width, weights, 10 * math.log10(squared_magnitude(missed).mean() + 1e-30)))
    return min(fits, key=lambda fit: fit.error_db)


def fit_positions(table: Tensor, directions: Tensor) -> Tensor:
    """The phase centres (M, 3) of the channels of `table` (K, M), about their mean.

    They are zero along an axis that the directions do not explore.
    """
    relative = table * table[:, squared_magnitude(table).log().mean(0).argmax(), None].conj()
    relative = relative.sgn()
    first = torch.arange(0, len(table), math.ceil(len(table) / MOST_COMPARED))
    positions = torch.zeros(table.shape[1], 3, dtype=torch.float64)
    distances = torch.cdist(directions[first], directions)
    # Steps in azimuth and in elevation may differ a lot, and both are needed.
    other_ring = (directions[first, None, 2] - directions[:, 2]).abs() > 1e-9
    near = [distances.masked_fill(mask | (distances < 1e-6), math.inf) for mask in (other_ring, ~other_ring)]
    steps, second = (
        torch.cat(part, 1) for part in zip(*(one.topk(NEIGHBOURS, largest=False) for one in near), strict=True)
    )
    first = first[:, None].expand_as(second)[steps.isfinite()]
    second = second[steps.isfinite()]
    moves = 2 * math.pi * (directions[second] - directions[first])
    inverse = torch.linalg.pinv(moves, rtol=0.02)
    for _ in range(3):
        turns = relative[second] * relative[first].conj() * torch.exp(-1j * (moves @ positions.T))
        positions = positions + (inverse @ turns.angle()).T
    return positions - positions.mean(0)


def azimuth_span(azimuth_deg: Tensor) -> Span | None:
    """The sector that a table covers, which is all but its widest gap; or None if no gap stands out."""
    distinct = (azimuth_deg % 360).round(decimals=9).unique()
    gaps = (distinct.roll(-1) - distinct - 1e-9) % 360
    if len(gaps) > 2 and gaps.max() < 1.5 * gaps.topk(2).values[1]:
        return None
    low = math.remainder(distinct.roll(-1)[gaps.argmax()].item(), 360)
    return low, round(low + 360 - gaps.max().item(), 6)


def _bumps(directions: Tensor, centres: Tensor, width: float) -> Tensor:
    return torch.exp((directions @ centres.T - 1) / width**2)


def _spread(directions: Tensor, most: int) -> Tensor:
    """At most `most` of them, each as far as can be from those before it."""
    chosen, nearness = [0], directions @ directions[0]
    while len(chosen) < most and nearness.min() < 1 - 1e-12:
        chosen.append(int(nearness.argmin()))
        nearness = torch.maximum(nearness, directions @ directions[chosen[-1]])
    return directions[chosen]

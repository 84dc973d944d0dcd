"""Which cells train a `Trend` for which."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchstap.interference.amf import Whitened, whiten
from torchstap.interference.autoregression import run_starts
from torchstap.interference.model import Layout, Model
from torchstap.interference.trend import Trend

# The most rows of an extended covariance, each fit's eigenvalues being what takes the time.
LARGEST_EXTENDED = 224
# A fit needs this many runs for each row, and this many cells for each polynomial.
RUNS_PER_ROW, CELLS_PER_TERM = 1.5, 3
# Cells that share a fit lie this far apart, so that each still has its nearest neighbours among the training cells.
STRIDE = 4
# At most so many share one, and no more than one for every so many training cells.
MOST_SHARING, CELLS_PER_SHARER = 4, 10


@dataclass(frozen=True)
class Follower:
    """Fits trends to one cube.

    Attributes:
        cells: (K, N, M), of unit noise power.
        places: (K,), rising: where they lie along range.
        avoid: (K,), true for a cell that holds a target.
        spacing: Range samples to a resolution cell.
        guard_cells: A total over both sides.
        pool: The cells that may train, if not all.
    """

    cells: Tensor
    places: Tensor
    avoid: Tensor
    spacing: int = 1
    guard_cells: int = 0
    pool: range | None = None

    @property
    def _bounds(self) -> range:
        return self.pool or range(len(self.cells))

    @cached_property
    def room(self) -> int:
        """About how many cells can train one filter."""
        return int((~self.avoid[self._bounds.start : self._bounds.stop]).sum()) // self.spacing - self.guard_cells - 1

    def groups(self, cells: range, trend: Model) -> Tensor:
        """(G, T), the `cells` that share each fit. A group that is short repeats its first cell."""
        sharing = max(1, min(MOST_SHARING, min(trend.cells, self.room) // (CELLS_PER_SHARER * (self.guard_cells + 1))))
        stride = self.spacing * max(STRIDE, self.guard_cells + 2)
        index = torch.arange(len(cells))
        first = index[index % (stride * sharing) < stride, None]
        members = first + stride * torch.arange(sharing)
        return (cells.start + torch.where(members < len(cells), members, first)).to(self.cells.device)

    def layout(self, tested: Tensor, trend: Model) -> Layout:
        """The nearest cells beyond the guards of the groups `tested` (G, T). Those with a target come last."""
        count = min(trend.cells, self.room - (tested.shape[1] - 1) * (self.guard_cells + 1))
        reach = 2 * count + tested.shape[1] * (self.guard_cells + STRIDE)
        candidates = tested[:, :1] + self.spacing * torch.arange(-reach, reach + 1, device=tested.device)
        inside = candidates.clamp(self._bounds[0], self._bounds[-1])
        guarded = (candidates[..., None] - tested[:, None]).abs().amin(2) <= self.spacing * (self.guard_cells // 2)
        penalty = 2 * (guarded | (candidates != inside)) + self.avoid[inside]
        distance = (2 * candidates - tested[:, :1] - tested.amax(1, keepdim=True)).abs()
        order = (distance + penalty * (distance.max() + 1)).argsort(dim=1, stable=True)
        return Layout(tested, inside.gather(1, order[:, :count]))

    def whitened(self, tested: Tensor, trend: Model) -> Whitened:
        """The groups `tested` (G, T) behind their filters. A `Trend` makes each cell a group by itself."""
        precision = trend.fit(self.cells, self.places, self.layout(tested, trend))
        return whiten(precision, self.cells[tested.view(len(precision), -1)], trend.floor)

    def affordable(self, trend: Trend) -> Trend | None:
        """`trend`, with the order and the degree lowered to what the cells support and the time allows."""
        pulses, elements = self.cells.shape[1:]
        cells = min(trend.cells, self.room)
        # A lower degree costs less than an order below 2, which hardly cancels clutter at all.
        lower = [(order, trend.degree) for order in range(trend.order, 1, -1)]
        lower += [(order, degree) for order in (2, 1) for degree in range(trend.degree, 0, -1) if order <= trend.order]
        for order, degree in lower:
            rows = (degree + 1) * (order + 1) * elements
            runs = cells * len(run_starts(pulses, order + 1, trend.missing))
            if rows <= min(LARGEST_EXTENDED, runs / RUNS_PER_ROW) and cells >= CELLS_PER_TERM * (degree + 1):
                return replace(trend, order=order, degree=degree, cells=cells)
        return None

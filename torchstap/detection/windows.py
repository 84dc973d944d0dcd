"""Which range cells train which, and which grid points make up a resolution cell."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstap.model import InputError, wrap


class Neighbours(NamedTuple):
    """How to pick training cells in one cube.

    Attributes:
        spacing: Range samples to a resolution cell. Guard and training cells lie this far apart.
        avoid: (range,), true for a cell that holds a target, which trains only where no other is left.
    """

    spacing: int = 1
    avoid: Tensor | None = None

    def usable(self, range_cells: int) -> int:
        """How many of the cube's cells are free of targets."""
        return range_cells if self.avoid is None else range_cells - int(self.avoid.sum())


# Every cell, as it comes.
ADJACENT = Neighbours()


def training_indices(
    range_cells: int, training_cells: int, guard_cells: int, neighbours: Neighbours = ADJACENT, shared: int = 1
) -> Tensor:
    """(range_cells, training_cells): the nearest cells beyond the guards, nearest first.

    Both counts are totals over the two sides. At an edge, the other side makes up the number. With `shared`
    there is one row for each group of that many cells, and the guards lie outside the group.
    """
    needed = training_cells + guard_cells + shared
    if range_cells < needed:
        raise InputError(
            f"too few range cells: {training_cells} training and {guard_cells} guard cells need {needed}, and there "
            f"are {range_cells}; lower training_cells or guard_cells, or check the order of the axes"
        )
    spacing = max(1, min(neighbours.spacing, (range_cells - shared) // (training_cells + guard_cells + 1)))
    distance = spacing * (torch.arange(2 * training_cells + 8) + guard_cells // 2 + 1)
    first = torch.arange(0, range_cells, shared)[:, None]
    candidates = torch.stack([first - distance, first + shared - 1 + distance], 2).flatten(1)
    penalty = 2 * ((candidates < 0) | (candidates >= range_cells))
    if neighbours.avoid is not None:
        penalty = penalty + neighbours.avoid.cpu()[candidates.clamp(0, range_cells - 1)]
    return candidates.gather(1, penalty.argsort(dim=1, stable=True)[:, :training_cells])


def shared_cells(range_cells: int, training_cells: int, guard_cells: int) -> int:
    """How many neighbouring cells can share one filter, whose training cells are then hardly further away."""
    return max(1, min(training_cells // 3, range_cells - training_cells - guard_cells))


def fullest_run(cells: Tensor, most: int) -> slice:
    """At most `most` pulses in a row of `cells` (K, N, M), with as few missing as can be."""
    heard, length = (cells != 0).any(2).any(0).float(), min(most, cells.shape[1])
    first = int(heard.unfold(0, length, 1).sum(1).argmax())
    return slice(first, first + length)


def spread_out(count: int, most: int) -> slice:
    """At most `most` of `count` items, at even distances."""
    step = -(-count // most)
    return slice((count - 1) % step // 2, None, step)


def distinct_cells(windows: Tensor) -> tuple[Tensor, Tensor]:
    """The different snapshots (U, N, M) in overlapping `windows` (B, K, N, M), and the index (B, K) of each in them."""
    cells, where = torch.view_as_real(windows).flatten(0, 1).unique(dim=0, return_inverse=True)
    return torch.view_as_complex(cells), where.view(windows.shape[:2])


def resolution_window(centres: Tensor, grid: Tensor, samples: int) -> Tensor:
    """(centres, grid), true less than 1 / (2 · samples) from the centre, and at its nearest grid point.

    Windows wrap at ±0.5.
    """
    distance = wrap(grid - centres[:, None]).abs()
    return (distance < 0.5 / samples - 1e-7) | (distance <= distance.amin(1, keepdim=True) + 1e-7)


def kth_smallest(values: Tensor, rank: int) -> Tensor:
    """Along the first axis, counted from 1. `kthvalue` is slow on the CPU, and not deterministic on CUDA."""
    if values.device.type != "cpu":
        return values.sort(0).values[rank - 1]
    columns = values.detach().reshape(len(values), -1).split(max(1, 250_000 // len(values)), 1)
    found = [np.partition(part.T.contiguous().numpy(), rank - 1)[:, rank - 1].copy() for part in columns]
    return torch.from_numpy(np.concatenate(found)).view(values.shape[1:])


def true_median(values: Tensor, dim: int) -> Tensor:
    """The mean of the two middle values, where `torch.median` takes the lower."""
    count = values.shape[dim]  # `median(dim)` raises on CUDA in deterministic mode.
    return values.sort(dim).values.narrow(dim, (count - 1) // 2, 2 - count % 2).mean(dim)

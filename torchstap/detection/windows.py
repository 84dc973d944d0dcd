"""Which range cells train which, and which grid points make up a resolution cell."""

import torch
from torch import Tensor

from torchstap.model import InputError, wrap


def training_indices(range_cells: int, training_cells: int, guard_cells: int) -> Tensor:
    """(range_cells, training_cells): the nearest cells beyond the guards, nearest first.

    Both counts are totals over the two sides. At an edge, the other side makes up the number.
    """
    needed = training_cells + guard_cells + 1
    if range_cells < needed:
        raise InputError(
            f"too few range cells: {training_cells} training and {guard_cells} guard cells need {needed}, and there "
            f"are {range_cells}; lower training_cells or guard_cells, or check the order of the axes"
        )
    distance = torch.arange(training_cells) + guard_cells // 2 + 1
    candidates = torch.arange(range_cells)[:, None] + torch.stack([-distance, distance], 1).flatten()
    outside = (candidates < 0) | (candidates >= range_cells)
    return candidates.gather(1, outside.to(torch.uint8).argsort(dim=1, stable=True)[:, :training_cells])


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


def true_median(values: Tensor, dim: int) -> Tensor:
    """The mean of the two middle values, where `torch.median` takes the lower."""
    return (values.median(dim).values - (-values).median(dim).values) / 2

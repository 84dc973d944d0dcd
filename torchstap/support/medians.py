"""Medians and other order statistics, in forms that are deterministic on any device."""

import numpy as np
import torch
from torch import Tensor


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


def running_median(values: Tensor, width: int, follow_ends: bool = True) -> Tensor:
    """The median of `values` (K,) over an odd `width` ≤ K. It keeps steps and slopes, and passes over lone cells.

    At each end it stays level, or with `follow_ends` goes on as the line through the medians of two half windows.
    """
    inner, half = true_median(values.unfold(0, width, 1), 1), width // 2

    def beyond(outermost: Tensor, start: Tensor) -> Tensor:
        slope = (true_median(outermost[:half], 0) - start) / ((half + 1) / 2) if follow_ends else 0 * start
        return start + slope * torch.arange(half, 0, -1, device=values.device)

    return torch.cat([beyond(values, inner[0]), inner, beyond(values.flip(0), inner[-1]).flip(0)])

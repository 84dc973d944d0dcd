"""A filter for each block of range cells."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.detection.screening.censoring import BLOCK_CELLS
from torchstap.interference.amf import Grid
from torchstap.interference.autoregression import FLOOR, Autoregression, run_covariance, run_starts
from torchstap.interference.precision import Precision
from torchstap.interference.selection import LARGEST_RUN
from torchstap.model import steering
from torchstap.support.chunks import chunk_size

# The steps between loadings.
UNLOADING = 16.0


class Order(NamedTuple):
    """An autoregression's order is at most the `highest`, and leaves so many runs for each row of the covariance."""

    highest: int
    runs_per_row: float


@dataclass(frozen=True)
class Blocks:
    """B blocks of L independent cells of a cube, each with an autoregression.

    Attributes:
        members: (B, L), their indices.
        starts: (B,), the first cell that each one filters.
        covariance: (B, ·, ·), of each block's runs of pulses.
        model: Makes filters of those.
        grid: Every Doppler and direction.
        pulses: N.
    """

    members: Tensor
    starts: Tensor
    covariance: Tensor
    model: Autoregression
    grid: Grid
    pulses: int

    @classmethod
    def of(cls, cells: Tensor, pools: list[range], missing: tuple[int, ...], grid: Grid, order: Order) -> "Blocks":
        """The blocks that cover `cells` (K, N, M), of unit noise power. None crosses the edge of one of the `pools`.

        Each pool steps from one independent cell to the next.
        """
        length = min(-(-len(pool) // max(1, len(pool) // BLOCK_CELLS)) for pool in pools)
        _, pulses, elements = cells.shape
        members, starts = [], []
        for pool in pools:
            count = -(-len(pool) // length)
            members += [pool[(len(pool) - length) * block // max(1, count - 1) :][:length] for block in range(count)]
            starts += [pool[len(pool) * block // count] for block in range(count)]
        usable = (
            p
            for p in range(order.highest, 0, -1)
            if length * len(run_starts(pulses, p + 1, missing)) >= order.runs_per_row * (p + 1) * elements
            and (p <= 2 or (p + 1) * elements <= LARGEST_RUN)
        )
        index = torch.tensor(members, device=cells.device)
        model = Autoregression(next(usable, 0), missing)
        blocks = cls(index, torch.tensor(starts, device=cells.device), torch.empty(0), model, grid, pulses)
        fits = [blocks.fitted_to(cells[index[part]]).covariance for part in blocks.parts(len(index))]
        return replace(blocks, covariance=torch.cat(fits))

    def __getitem__(self, index: Tensor) -> "Blocks":
        return replace(self, members=self.members[index], starts=self.starts[index], covariance=self.covariance[index])

    def with_fits(self, which: Tensor, others: "Blocks") -> "Blocks":
        """With the `others` in place of those numbered `which`."""
        return replace(self, covariance=self.covariance.index_copy(0, which, others.covariance))

    def parts(self, count: int) -> Iterator[slice]:
        """So many blocks, as many at a time as bounds the memory."""
        size = chunk_size(8 * self.members.shape[1] * self.pulses * len(self.grid.gain_phase))
        return (slice(first, first + size) for first in range(0, count, size))

    def fitted_to(self, held: Tensor) -> "Blocks":
        """To other cells (B, L, N, M)."""
        covariance = run_covariance(held.to(torch.complex128), self.model.order + 1, self.model.missing)
        return replace(self, covariance=covariance)

    @cached_property
    def precision(self) -> Precision:
        return self.loaded(FLOOR)

    def loaded(self, floor: float) -> Precision:
        """The filters that cancel only what is stronger than `floor`."""
        whole = replace(self.model, floor=floor).of_runs(self.covariance, self.pulses, len(self.grid.gain_phase))
        return whole.without(self.model.missing)

    def loadings(self) -> list[float]:
        """From one at which no filter cancels much, down to the noise."""
        strongest = torch.linalg.matrix_norm(self.covariance).max().clamp_min(FLOOR).item()
        return [FLOOR * UNLOADING**step for step in range(round(math.log(strongest / FLOOR, UNLOADING)), -1, -1)]

    @property
    def noise_only_gain(self) -> float:
        return self.grid.noise_only_gain(self.pulses, FLOOR).item()

    def steering(self, doppler: Tensor, looks: Tensor) -> Tensor:
        """(..., N, M), for Dopplers (...) that each have a look."""
        across = self.grid.gain_phase * self.grid.antenna.response(looks)
        return steering(doppler, self.pulses)[..., None] * across[..., None, :]

    def owners(self, count: int) -> Tensor:
        """(count,), the block that filters each cell."""
        return torch.bucketize(torch.arange(count, device=self.starts.device), self.starts[1:], right=True)

"""A cube's interference as it was fitted: the filter of every range cell."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.interference.amf import Grid, Normalisation, Whitened, depth_of, filter_weights, output_parts, whiten
from torchstap.interference.autoregression import Autoregression
from torchstap.interference.depth import depth_classes, level_by_depth
from torchstap.interference.follower import Follower
from torchstap.interference.following import Stretch
from torchstap.interference.model import Layout
from torchstap.interference.precision import Precision
from torchstap.interference.trial import Choice, costs
from torchstap.model import Array
from torchstap.support.chunks import chunk_size_on

# On the CPU, more filters at once gain no speed.
MOST_IN_BLOCK = 64


class Filtered(NamedTuple):
    """The cells `tested` (G, T) behind G filters, and how to level their output. A cell may repeat in its group."""

    tested: Tensor
    whitened: Whitened
    levelling: Normalisation

    def find(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        """The group and the member (B,) of `cells` (B,), which are among them."""
        index = (cells[:, None] == self.tested.flatten()).byte().argmax(1)
        return index // self.tested.shape[1], index % self.tested.shape[1]


@dataclass(frozen=True)
class Background:
    """The calibration, and how to whiten any cell.

    Attributes:
        cells: (K, N, M), of unit noise power, without the pulse phases, and zero where there are no data.
        noise_floor: That unit, in the data's.
        gain_phase: (M,).
        pulse_phase: (N,).
        choice: The model, wherever the background is alike along range.
        tested: (groups, T), the cells that share each of its filters. The last cell fills up the last group.
        training: (groups, training cells).
        stretches: Where the background changes along range.
        uneven: Whether the clutter's strength does.
        array: None is a uniform line.
    """

    cells: Tensor
    noise_floor: float
    gain_phase: Tensor
    pulse_phase: Tensor
    choice: Choice
    tested: Tensor
    training: Tensor
    stretches: tuple[Stretch, ...] = ()
    uneven: bool = False
    array: Array | None = None

    @property
    def covering(self) -> Grid:
        """Every Doppler and direction, through the calibration."""
        return Grid.covering(self.cells.shape[1], self.gain_phase, self.array)

    @property
    def changes(self) -> bool:
        """Whether the clutter's ridge or its strength changes along range."""
        return self.uneven or bool(self.stretches)

    def to(self, device: torch.device) -> "Background":
        """On `device`. Its models take cells of any."""
        cells = self.cells.to(device)

        def moved(follower: Follower) -> Follower:
            return replace(follower, cells=cells, places=follower.places.to(device), avoid=follower.avoid.to(device))

        return replace(
            self,
            cells=cells,
            gain_phase=self.gain_phase.to(device),
            pulse_phase=self.pulse_phase.to(device),
            tested=self.tested.to(device),
            training=self.training.to(device),
            stretches=tuple(stretch._replace(follower=moved(stretch.follower)) for stretch in self.stretches),
        )

    def output_and_response(self, grid: Grid) -> tuple[Tensor, Tensor]:
        """(K, D, S), each cell's normalised output, and what a target of unit power in the data's units adds to it."""
        power = self.cells.real.new_empty(len(self.cells), len(grid.doppler), len(grid.spatial))
        response = torch.empty_like(power)
        classes = torch.empty_like(power, dtype=torch.uint8) if self.changes else None
        for tested, whitened, levelling in self.filters(None, power[0].numel()):
            output, level, gain = output_parts(whitened, grid, levelling, self.cells.dtype)
            power[tested] = output.div_(level)
            response[tested] = gain.square() / self.noise_floor / level
            if classes is not None:
                classes[tested] = depth_classes(depth_of(whitened, grid))[:, None]
        if classes is not None:
            level_by_depth(power, classes, response)
        return power, response

    def stretch_of(self, cell: int) -> Stretch | None:
        return next((stretch for stretch in self.stretches if cell in stretch.cells), None)

    def steady_costs(self, cells: Tensor) -> Tensor:
        """The `costs` (B,) of the `cells` (B,)."""
        found = torch.zeros_like(self.cells[:, 0, 0], dtype=torch.float32)
        for tested, whitened, _ in self.filters(cells):
            found[tested] = costs(whitened, self.gain_phase, self.array)
        return found[cells]

    def filters(self, cells: Tensor | None, points: int = 0) -> Iterator[Filtered]:
        """The filters of the `cells` (B,) or of all, in blocks with room for so many `points` of output for each."""
        followed = torch.zeros_like(self.cells[:, 0, 0], dtype=torch.bool)
        for span, follower, trend, levelling, *_ in self.stretches:
            followed[span.start : span.stop] = True
            groups = follower.groups(span, trend)
            groups = groups if cells is None else groups[torch.isin(groups, cells).any(1)]
            size = self._block(groups.shape[1] * (points + trend.entries(*self.cells.shape[1:])))
            for block in groups.split(size) if len(groups) else ():
                yield Filtered(block.reshape(-1, 1), follower.whitened(block, trend), levelling)
        others = (~followed).nonzero()[:, 0] if cells is None else cells[~followed[cells]]
        groups = (others // self.tested.shape[1]).unique()
        steady = self
        if self.stretches:  # In a group that reaches into a stretch, another member stands in for those cells.
            stand_in = self.tested.masked_fill(followed[self.tested], 0).amax(1, keepdim=True)
            steady = replace(self, tested=torch.where(followed[self.tested], stand_in, self.tested))
        for block, whitened in steady.whitened(groups, points) if len(groups) else ():
            yield Filtered(steady.tested[block], whitened, self.choice.levelling)

    def whitened(self, groups: Tensor, points: int = 0) -> Iterator[tuple[Tensor, Whitened]]:
        """The `groups` of cells behind the filters of `choice`, in blocks as for `filters`."""
        model, samples = self.choice.model, self.cells[0].numel()
        fitting = self.training.shape[1] * samples * 3 if isinstance(model, Autoregression) else samples**2
        for block in groups.split(self._block(fitting + self.tested.shape[1] * (points + samples))):
            precision = model(self.cells[self.training[block]])
            yield block, whiten(precision, self.cells[self.tested[block]], model.floor)

    def filter_at(self, places: Tensor) -> tuple[Precision, float, Normalisation]:
        """For a cell beyond these: its precision, floor and normalisation. The `places` (K + 1,) end with its own."""
        nearest = (places[:-1] - places[-1]).abs().argsort(stable=True)
        if (stretch := self.stretch_of(int(nearest[0]))) is None:
            return self.choice.model(self.cells[nearest[None]]), self.choice.model.floor, self.choice.levelling
        layout = Layout(nearest.new_tensor([[-1]]), nearest[None, : stretch.trend.cells])
        return stretch.trend.fit(self.cells, places, layout), stretch.trend.floor, stretch.levelling

    def weights(self, cell: int, doppler: Tensor, spatial: Tensor) -> Tensor:
        """The filters (D, S, N, M) of one cell, for data of unit noise power that still have their pulse phases."""
        return self.weights_at(torch.tensor([cell], device=self.cells.device), doppler, spatial)[0]

    def weights_at(self, cells: Tensor, doppler: Tensor, spatial: Tensor) -> Tensor:
        """`weights` (B, D, S, N, M) of the `cells` (B,), with one fit for those that share a filter."""
        found = {}
        for filtered in self.filters(cells):
            here = cells[torch.isin(cells, filtered.tested)]
            for cell, group in zip(here.tolist(), filtered.find(here)[0].tolist(), strict=True):
                precision = filtered.whitened.precision[group : group + 1]
                found[cell] = filter_weights(precision, self.gain_phase, doppler, spatial, self.array)
        return torch.stack([found[cell] for cell in cells.tolist()]) * self.pulse_phase[:, None]

    def _block(self, entries: int) -> int:
        """How many filters to work on at once, if each takes so many complex128 entries."""
        return chunk_size_on(self.cells.device, entries, MOST_IN_BLOCK)

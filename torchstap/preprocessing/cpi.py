"""One coherent processing interval, and what is known of the radar that recorded it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Self

import torch
from torch import Tensor

from torchstap.interference.snapshots import normalised
from torchstap.model import Array
from torchstap.model.array import uniform_line

# Samples to a resolution cell from which neighbouring cells no longer count as independent.
OVERSAMPLED = 1.7


def spacing_of(samples_per_cell: float) -> int:
    """How many range samples apart cells are independent."""
    return round(samples_per_cell) if samples_per_cell >= OVERSAMPLED else 1


@dataclass(frozen=True)
class CPI:
    """The samples that a detector works on.

    Attributes:
        samples: (K, N, M) in the data's units: the cells that hold data, with zeros in the pulses that are left out.
        cell_mask: (range,), true for those cells.
        pulse_mask: (N,), false for a pulse that is left out.
        gain_phase: (M,), the known calibration or ones, with zeros on dead channels.
        pulse_phase: (N,), as estimated. The `samples` still have them.
        noise_power: As given, or else as estimated.
        noise_floor: The estimate, or the given power if that is higher or the cube is too small.
        measured_noise: The estimate, also where the noise power was given.
        noise_levels: (K,), each cell's noise over `noise_power`, if that changes along range. It is divided out.
        samples_per_cell: Range samples to a resolution cell.
        array: As given. None is a uniform line.
    """

    samples: Tensor
    cell_mask: Tensor
    pulse_mask: Tensor
    gain_phase: Tensor
    pulse_phase: Tensor
    noise_power: float
    noise_floor: float
    measured_noise: float | None = None
    noise_levels: Tensor | None = None
    samples_per_cell: float = 1.0
    array: Array | None = None

    @classmethod
    def of(
        cls, cube: Tensor, noise_power: float = 1.0, gain_phase: Tensor | None = None, array: Array | None = None
    ) -> Self:
        """A `cube` (range, N, M) as it is, with nothing left out."""
        cells, pulses = (torch.ones(size, dtype=torch.bool, device=cube.device) for size in cube.shape[:2])
        known = torch.ones_like(cube[0, 0]) if gain_phase is None else gain_phase.to(cube)
        return cls(cube, cells, pulses, known, pulses.to(cube), noise_power, noise_power, array=array)

    @property
    def channel_mask(self) -> Tensor:
        """(M,), false for a dead channel."""
        return self.gain_phase != 0

    @property
    def missing(self) -> tuple[int, ...]:
        """The pulses that are left out."""
        return tuple((~self.pulse_mask).nonzero().flatten().tolist())

    @property
    def places(self) -> Tensor:
        """(K,), the range cell of each of the `samples`."""
        return self.cell_mask.nonzero().flatten()

    @property
    def spacing(self) -> int:
        return spacing_of(self.samples_per_cell)

    @property
    def antenna(self) -> Array:
        return self.array or uniform_line(len(self.gain_phase))

    def normalised(self) -> Tensor:
        """The `samples` at unit noise power, without their pulse phases, and zero on dead channels."""
        return normalised(self.samples, self.noise_floor, self.gain_phase, self.pulse_phase)

    def over_all_cells(self, values: Tensor, elsewhere: float) -> Tensor:
        """`values` (K, ...) as (range, ...)."""
        if len(values) == len(self.cell_mask):
            return values
        whole = values.new_full((len(self.cell_mask), *values.shape[1:]), elsewhere)
        return whole.index_put_((self.cell_mask,), values)

    def range_cells(self, indices: Iterable[int]) -> list[int]:
        """The range cells of the `samples` with these `indices`."""
        places = self.places.tolist()
        return [places[index] for index in indices]

    def name_cells(self, indices: Sequence[int]) -> str:
        """The `range_cells` of some rising `indices` in words: "cells 0 to 29 and 64"."""
        runs = [list(run) for _, run in groupby(enumerate(indices), key=lambda pair: pair[1] - pair[0])]
        *others, last = (" to ".join(map(str, self.range_cells(sorted({run[0][1], run[-1][1]})))) for run in runs)
        noun = "cells" if len(indices) > 1 else "cell"
        return f"{noun} {', '.join(others)} and {last}" if others else f"{noun} {last}"

"""The range cells of a recording, as training and the measured study take them."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.detection import inspect_cube
from torchstap.interference.training_cells import TrainingCells, count_around
from torchstap.io import KnownTarget, Recording
from torchstap.support.checks import DataWarning, InputError
from torchstap.support.failures import CPI_FAULTS

# A known target may reach so many resolution cells to each side.
TARGET_REACH = 3
# CPIs are kept in memory up to so many bytes, which is two of 128 × 22 × 630.
KEPT_BYTES = 30e6


class Cells(NamedTuple):
    """One CPI, repaired and screened as `detect` does it.

    Attributes:
        number: Of the CPI.
        samples: (K, N, M) at unit noise power.
        noise_power: In the data's units.
        selection: Which cells may train which. It avoids the known targets too.
        targets: The known ones, each with its index in the `samples` as its `range_cell`.
    """

    number: int
    samples: Tensor
    noise_power: float
    selection: TrainingCells
    targets: list[KnownTarget]

    @property
    def clear(self) -> Tensor:
        """The indices of the independent cells without a target."""
        assert self.selection.avoid is not None
        return (~self.selection.avoid).nonzero().flatten()[:: self.selection.spacing]


class CellReader:
    """Gives the `Cells` of a `recording`. Those with fewer clear ones than the `fewest` count as bad.

    The range cells in the (first, last) spans to `exclude` are avoided in every CPI.
    """

    def __init__(self, recording: Recording, fewest: int = 1, exclude: Sequence[Sequence[int]] = ()) -> None:
        self.recording, self.fewest, self.exclude = recording, fewest, exclude
        self._kept: dict[int, Cells] = {}
        self._causes: dict[int, str] = {}
        self._reported: set[int] = set()

    def first_sound(self, numbers: Sequence[int], place: int = 0) -> Cells:
        """Of the CPI at this `place` in `numbers`, or else of the next sound one. Both go round."""
        for step in range(len(numbers)):
            if (cells := self.of(numbers[(place + step) % len(numbers)])) is not None:
                self.report()
                return cells
        raise InputError(self._causes[numbers[place % len(numbers)]])

    def of(self, number: int) -> Cells | None:
        """None for a bad CPI."""
        if number in self._causes:
            return None
        try:
            cells = self._kept.pop(number, None) or self._prepared(number)
        except CPI_FAULTS as error:
            self._causes[number] = str(error)
            return None
        while self._kept and (len(self._kept) + 1) * cells.samples.nbytes > KEPT_BYTES:
            del self._kept[next(iter(self._kept))]
        self._kept[number] = cells
        return cells

    def report(self) -> None:
        """Warn of each bad CPI once."""
        for number in sorted(self._causes.keys() - self._reported):
            message = f"{self.recording.name(number)} is passed over: {self._causes[number]}"
            warnings.warn(message, DataWarning, stacklevel=2)
            self._reported.add(number)

    def _prepared(self, number: int) -> Cells:
        cube = self.recording.read(number)
        with torch.inference_mode(False):  # What is kept during a validation may later take part in training.
            inspection = inspect_cube(cube.samples, cube.noise_power, None, cube.clipped, array=cube.antenna)
            cpi, selection = inspection.cpi, inspection.selection
            samples = (cpi.samples * cpi.channel_mask / math.sqrt(cpi.noise_power)).to(torch.complex64)
        known = self.recording.targets(number)
        marked = torch.zeros_like(cpi.cell_mask)
        marked[[target.range_cell for target in known]] = True
        marked = count_around(marked, TARGET_REACH * selection.spacing) > 0
        for first, last in self.exclude:
            marked[first : last + 1] = True
        avoid = marked[cpi.cell_mask] | ~samples.flatten(1).any(1)
        selection = selection._replace(avoid=avoid if selection.avoid is None else avoid | selection.avoid)
        index = {cell: place for place, cell in enumerate(cpi.places.tolist())}
        targets = [one._replace(range_cell=index[one.range_cell]) for one in known if one.range_cell in index]
        cells = Cells(number, samples, cpi.noise_power, selection, targets)
        if len(cells.clear) < self.fewest:
            raise InputError(
                f"{self.fewest} independent range cells without a target are needed, "
                f"and {self.recording.name(number)} has {len(cells.clear)}"
            )
        return cells

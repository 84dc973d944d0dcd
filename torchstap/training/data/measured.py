"""Training data from the range cells of one cube."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchstap.interference.training_cells import training_indices
from torchstap.simulation import seeded_generator
from torchstap.support.checks import InputError, check_complex, check_count, check_finite, check_flag, check_positive
from torchstap.training.data.batch import Batch, WindowBatch
from torchstap.training.data.batches import STREAMS, Batches
from torchstap.training.data.scenes import MOST_GUARDS

# So many measured cells under test may share their training cells.
MOST_TESTED = 4


def check_spans(exclude: Sequence[Sequence[int]]) -> list[tuple[int, int]]:
    """Return the (first, last) spans of range cells."""
    if not all(isinstance(span, Sequence) and len(span) == 2 for span in exclude):
        raise InputError(f"exclude must be a list of [first, last] range cells, got {exclude!r}")
    return [(check_count("exclude", first, 0), check_count("exclude", last, first)) for first, last in exclude]


class MeasuredCells(Batches):
    """Runs of neighbouring range cells from one cube, without truth.

    Args:
        cube: (range, N, M).
        noise_power: Per element and pulse, in the cube's units.
        snapshots: Cells in a run.
        exclude: (first, last) spans of cells to leave out, such as those around known targets.
        windows: Serve each run as a `WindowBatch`, around cells under test. `DetectionLoss` needs that.
        **options: Those of `Batches`.

    The cells that remain are cut into stretches of two runs' length. Of every five stretches, three go to
    training, one to validation and one to test.
    """

    def __init__(
        self,
        cube: Tensor,
        noise_power: float,
        snapshots: int = 10,
        exclude: Sequence[Sequence[int]] = (),
        *,
        windows: bool = False,
        **options: int,
    ) -> None:
        super().__init__(**options)
        check_finite("cube", check_complex("cube", cube, "(range, pulse, element)", (None, None, None)))
        self.snapshots = check_count("snapshots", snapshots)
        self.windows = check_flag("windows", windows)
        cube = cube.detach().cpu()  # A loader's workers cannot reach a GPU. Lightning moves each batch there.
        keep = cube.flatten(1).any(1)
        for first, last in check_spans(exclude):
            keep[first : last + 1] = False
        cells = (cube[keep] / math.sqrt(check_positive("noise_power", noise_power))).to(torch.complex64)
        if len(cells) < 10 * snapshots:
            raise InputError(f"fine-tuning on runs of {snapshots} needs {10 * snapshots} range cells, got {len(cells)}")
        stretches = cells[: len(cells) - len(cells) % (2 * snapshots)].unflatten(0, (-1, 2 * snapshots))
        role = torch.arange(len(stretches)) % 5
        self.stretches = {
            "train": stretches[role % 2 == 0],
            "validation": stretches[role == 1],
            "test": stretches[role == 3],
        }

    def batch(self, split: str, index: int) -> Any:
        generator = seeded_generator(self.seed, STREAMS[split], index)
        stretches = self.stretches[split]
        which = torch.randint(len(stretches), (self.batch_size, 1), generator=generator)
        if not self.windows:
            first = torch.randint(self.snapshots + 1, (self.batch_size, 1), generator=generator)
            seed = torch.randint(2**62, (), generator=generator)
            return Batch(stretches[which, first + torch.arange(self.snapshots)], seed)
        training, tested = self._layout()
        place = torch.randint(len(tested), (self.batch_size,), generator=generator)
        seed = torch.randint(2**62, (), generator=generator)
        return WindowBatch(stretches[which, training[place]], seed, stretches[which, tested[place]])

    def held_out_windows(self) -> Iterator[WindowBatch]:
        """`every_window` of the validation and of the test."""
        yield from self.every_window("validation")
        yield from self.every_window("test")

    def every_window(self, split: str) -> Iterator[WindowBatch]:
        """A batch for each stretch, in which all of its cells are tested."""
        training, tested = self._layout()
        for number, stretch in enumerate(self.stretches[split]):
            seed = torch.randint(2**62, (), generator=seeded_generator(self.seed, STREAMS[split], number))
            yield WindowBatch(stretch[training], seed, stretch[tested])

    def _layout(self) -> tuple[Tensor, Tensor]:
        """The training cells (W, L) and the cells under test (W, T) of the windows that fit in a stretch."""
        length = 2 * self.snapshots
        guards = min(MOST_GUARDS, (self.snapshots - 1) // 2 * 2)
        shared = min(MOST_TESTED, self.snapshots - guards)
        tested = torch.arange(length - length % shared).view(-1, shared)
        return training_indices(length, self.snapshots, guards, shared=shared)[: len(tested)], tested

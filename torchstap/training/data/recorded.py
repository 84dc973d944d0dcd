"""Training data from the CPIs of a recording."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchstap.interference.training_cells import training_indices
from torchstap.io import Recording
from torchstap.recordings.cells import CellReader, Cells
from torchstap.simulation import seeded_generator
from torchstap.support.checks import InputError, check_count, check_flag
from torchstap.training.data.batches import STREAMS, Batches
from torchstap.training.data.measured import MOST_TESTED, check_spans
from torchstap.training.data.scenes import MOST_GUARDS

# This share of the CPIs validates, and as many are kept for a test.
HELD_OUT = 0.2
# Fine-tuning is judged on up to so many CPIs, with so many windows in each.
JUDGED_CPIS, JUDGED_WINDOWS = 8, 16


class RecordedCells(Batches):
    """Neighbouring range cells from the CPIs of a `Recording`, with its known targets as their labels.

    Whole CPIs are held out, and in a row, as neighbours see the same ground. The first three fifths train, the next
    validates, and the last is left for a test. Each batch is a dict, and comes from one CPI. That is repaired and
    screened as in `detect`, so no target lies among the training cells.

    Args:
        recording: Of two CPIs or more. A bad one draws a warning, and is passed over.
        snapshots: Training cells in a problem.
        exclude: (first, last) spans of range cells to leave out of every CPI.
        windows: Serve them around `cells` under test. `DetectionLoss` needs that.
        targets: Put a known target into half of the problems, where the CPI has any. That needs a line of
            elements, as a spatial frequency gives no direction on another array.
        **options: Those of `Batches`.

    Attributes:
        cpis: The numbers of those that "train", of the "validation" and of the "test". Two CPIs leave no test.
    """

    def __init__(
        self,
        recording: Recording,
        snapshots: int = 10,
        exclude: Sequence[Sequence[int]] = (),
        *,
        windows: bool = False,
        targets: bool = True,
        **options: int,
    ) -> None:
        super().__init__(**options)
        if len(recording) < 2:
            raise InputError("holding out whole CPIs takes two or more; for one, use MeasuredCells")
        self.snapshots = check_count("snapshots", snapshots)
        self.windows = check_flag("windows", windows)
        self.targets = check_flag("targets", targets) and any(map(recording.targets, recording.numbers))
        if self.targets and (array := recording.first().antenna) is not None:
            self.targets = array.sky.rank == 1
        self.exclude = check_spans(exclude)
        self.recording = recording.record()
        numbers, held = recording.numbers, max(1, round(HELD_OUT * len(recording)))
        trained = max(1, len(numbers) - 2 * held)
        self.cpis = {
            "train": numbers[:trained],
            "validation": numbers[trained : trained + held],
            "test": numbers[trained + held :],
        }
        self._reader = CellReader(recording, snapshots + MOST_GUARDS + MOST_TESTED, self.exclude)

    def batch(self, split: str, index: int) -> Any:
        generator = seeded_generator(self.seed, STREAMS[split], index)
        if not (numbers := self.cpis[split]):
            raise InputError(f"the recording has no CPI left for the {split}")
        cells = self._reader.first_sound(numbers, int(torch.randint(len(numbers), (), generator=generator)))
        return self._problems(cells, self.batch_size, self.windows, generator)

    def held_out_windows(self) -> Iterator[Any]:
        """A batch with cells under test for each of some CPIs of the validation."""
        numbers = self.cpis["validation"]
        for place in range(0, len(numbers), -(-len(numbers) // JUDGED_CPIS)):
            generator = seeded_generator(self.seed, STREAMS["validation"], place)
            yield self._problems(self._reader.first_sound(numbers, place), JUDGED_WINDOWS, True, generator)

    def _problems(self, cells: Cells, count: int, windows: bool, generator: torch.Generator) -> dict[str, Tensor]:
        clear, length = cells.clear, MOST_TESTED if windows else self.snapshots
        # Each problem lies around a clear cell, or around a known target, which then takes the place of the nearest.
        centre = clear[torch.randint(len(clear), (count,), generator=generator)]
        labels = torch.full((count, 2), torch.nan, dtype=torch.float64)
        if self.targets and cells.targets:
            known = torch.tensor([target[1:] for target in cells.targets], dtype=torch.float64)
            known = known[torch.randint(len(known), (count,), generator=generator)]
            chosen = torch.rand(count, generator=generator) < 0.5
            centre[chosen], labels[chosen] = known[chosen, 0].long(), known[chosen, 1:]
        nearest = (clear - centre[:, None]).abs().argmin(1)
        if windows:
            group = (nearest // length).clamp_max(len(clear) // length - 1)
            first = group * length
        else:
            first = (nearest - length // 2).clamp(0, len(clear) - length)
        rows, place = torch.arange(count), (nearest - first).clamp_max(length - 1)
        taken = clear[first[:, None] + torch.arange(length)]
        taken[rows, place] = centre.where(~labels[:, 0].isnan(), taken[rows, place])

        seed = torch.randint(2**62, (), generator=generator)
        batch = {"x": cells.samples[taken], "noise_power": torch.ones(count), "seed": seed}
        if windows:
            training = training_indices(len(clear), self.snapshots, MOST_GUARDS, shared=length)[group]
            batch |= {"x": cells.samples[clear[training]], "cells": batch["x"]}
        if self.targets:
            marks = labels.new_full((count, length, 2), torch.nan).index_put_((rows, place), labels)
            prefix = "cell" if windows else "target"
            batch |= {f"{prefix}_doppler": marks[..., 0], f"{prefix}_spatial": marks[..., 1]}
        return batch

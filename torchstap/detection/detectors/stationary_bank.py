"""The filters of the AMF in a large CPI, where a solve takes seconds and its weights would not fit."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchstap.detection.detectors.bank import LinearBank
from torchstap.detection.windows import Scores, Windows
from torchstap.interference.stationary import filter_outputs
from torchstap.interference.training_cells import SHARING_IF_UNEVEN, TrainingCells, shared_cells, training_indices
from torchstap.support.arithmetic import decibels
from torchstap.support.chunks import chunk_size_on

if TYPE_CHECKING:
    from torchstap.detection.detectors.amf import AMF

# On the CPU, more solves at once gain no speed.
MOST_IN_BLOCK = 6


class StationaryBank(LinearBank):
    """One solve serves a group of neighbouring cells, whose guard cells lie outside the group."""

    detector: "AMF"

    def _groups(self, count: int, selection: TrainingCells) -> tuple[int, Tensor]:
        """How many cells share a filter, and the training cells (groups, K) of each filter."""
        training_cells, guard_cells = self.detector.training_cells, self.detector.guard_cells
        # With a flight, the profiles are moved to the range of each cell.
        shared = 1 if self.detector.flight else shared_cells(count, training_cells, guard_cells, costly=True)
        if selection.level_db is not None:
            shared = min(shared, SHARING_IF_UNEVEN)
        return shared, training_indices(count, training_cells, guard_cells, selection, shared)

    def _training_indices(self) -> Tensor:
        count = len(self.cpi.samples)
        shared, training = self._groups(count, self.selection)
        return training[torch.arange(count) // shared]

    def scan(self, cube: Tensor, gain_phase: Tensor | None, selection: TrainingCells) -> Iterator[Scores]:
        count, device = len(cube), cube.device
        shared, training = self._groups(count, selection)
        doppler, looks = self.doppler.to(device), self.looks.to(device)
        groups = torch.arange(len(training) * shared, device=device).clamp_max(count - 1).view(-1, shared)
        entries = (training.shape[1] + shared) * self.solver.dictionary.columns + 16 * cube[0].numel() * cube.shape[2]
        size = chunk_size_on(device, entries, MOST_IN_BLOCK)
        for block, (tested, trained) in enumerate(
            zip(groups.split(size), training.to(device).split(size), strict=True)
        ):
            windows = Windows.of(cube, tested[:, 0], trained, gain_phase, selection)
            solution, covariance = self.detector.stationary(self.solver, windows)
            power, response, noise_gain = filter_outputs(solution, covariance, cube[tested], doppler, looks)
            left = count - block * size * shared  # The last cell fills up the last group.
            yield Scores(
                decibels(power).to(cube.real).flatten(0, 1)[:left, None],
                solution.gain_phase.repeat_interleave(shared, 0)[:left],
                noise_gain=noise_gain.amax(0).to(cube.real),
                response=response.repeat_interleave(shared, 0)[:left],
            )

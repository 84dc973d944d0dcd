"""The paper's detector."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchstap.detection.detectors.bank import FilterBank, WindowBank
from torchstap.detection.detectors.base import Detector
from torchstap.detection.statistic import Statistic
from torchstap.detection.windows import Scores, Windows
from torchstap.interference.snapshots import noise_power_in, recover
from torchstap.interference.training_cells import TrainingCells, count_around, training_indices
from torchstap.model import Array
from torchstap.model.steering import wrap
from torchstap.solvers import Solution, Solver
from torchstap.support.arithmetic import decibels
from torchstap.support.checks import InputError, check_number
from torchstap.support.chunks import BLOCK_BYTES
from torchstap.support.devices import resident
from torchstap.support.limits import check_at_most
from torchstap.support.medians import true_median

# More cells than this hardly improve the calibration that they share.
MOST_CELLS_IN_BLOCK = 512
# Targets move a median once they fill this share of its cells.
CROWDED = 0.3
# Its windows are matrices of Nd × Nd, which then take 8 GB.
MOST_DOPPLER_BINS = 16_384


class ProfileBank(WindowBank):
    """Recovers each cell once, in a block of cells that share a calibration."""

    detector: "MedianCFAR"

    def apply(self, progress: bool = False) -> Statistic:
        reach = (len(self.doppler) - 1) // (2 * self.cpi.samples.shape[1])  # That of a sum over a resolution cell.
        return replace(super().apply(progress), doppler_reach=reach)

    def scan(self, cube: Tensor, gain_phase: Tensor | None, selection: TrainingCells) -> Iterator[Scores]:
        detector, solver = self.detector, self.solver
        if selection.spacing <= detector.guard_cells // 2:  # The guards cover a target, and a median needs no more.
            coast = len(selection.between_steps(len(cube))) > 1
            peak_cells = selection.peak_cells
            reach = (detector.training_cells + detector.guard_cells) // 2
            crowd = (
                None
                if peak_cells is None
                else peak_cells & (count_around(peak_cells, reach) > CROWDED * detector.training_cells)
            )
            selection = TrainingCells(avoid=crowd, level_db=selection.level_db if coast else None)
        indices = training_indices(len(cube), detector.training_cells, detector.guard_cells, selection)
        farthest = indices.amax(1).cummax(0).values
        indices = indices.to(cube.device)
        doppler, spatial = self.doppler.to(cube.device), self.looks.to(cube.device)
        sums = cube.real.new_empty(len(cube), len(doppler), len(spatial))
        positions = sums.new_empty(*sums.shape, 2)
        gains = torch.empty_like(cube[:, 0])
        recovered = scored = 0
        bin_noise = _bin_noise(cube, solver)
        for block in cube.tensor_split(math.ceil(len(cube) / block_size(solver, cube.dtype))):
            solution = recover(solver, block, gain_phase)
            here = slice(recovered, recovered + len(block))
            sums[here] = window_sums(solution, doppler, spatial)
            gains[here] = solution.gain_phase
            if solver.dictionary.uniform:
                positions[here] = window_centroids(solution, spatial)
            recovered += len(block)
            ready = slice(scored, min(recovered, int((farthest < recovered).sum())))
            background = true_median(sums[indices[ready]], 1)
            response = background.square().clamp_min(bin_noise).reciprocal()
            position = positions[ready, None] if solver.dictionary.uniform else None
            statistic = detector.statistic(sums[ready], background, bin_noise)[:, None]
            yield Scores(statistic, gains[ready], position=position, response=response)
            scored = ready.stop


@dataclass
class MedianCFAR(Detector):
    """The paper's detector, which compares a cell's profile with those of its neighbours.

    The statistic is 20 log₁₀ of ϑ in the cell under test over the median of ϑ in the training cells.
    ϑ is the sum of |α| over one resolution cell.

    Args:
        floor: The least that the median counts as, in units of √(noise_power / NM). A sparse profile
            makes the median exactly zero in a few windows in a hundred, so the detector as printed,
            `floor=0`, cannot reach a lower Pfa than that.
    """

    floor: float = 1.0

    any_array: ClassVar[bool] = True
    bank: ClassVar[type[FilterBank]] = ProfileBank

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("floor", self.floor, 0)

    def check(self, solver: Solver) -> None:
        super().check(solver)
        check_at_most("the median CFAR's doppler_bins", solver.dictionary.doppler_bins, MOST_DOPPLER_BINS, "use fewer")
        if solver.joint:
            raise InputError(
                "this solver shares one support between the snapshots, which suppresses a target that only one "
                "of them holds; use it with detector=amf"
            )

    def score(self, solver: Solver, windows: Windows, doppler: Tensor, spatial: Tensor) -> Scores:
        cells, training, gain_phase = windows.cells, windows.training, windows.gain_phase
        tested = cells.shape[1]
        if solver.separable or windows.together:
            return self._score_together(solver, windows, doppler, spatial)
        # Each cell under test shares its calibration with the training cells, and with no other.
        problems = torch.cat([cells[:, :, None], training[:, None].expand(-1, tested, -1, -1, -1)], 2)
        solution = recover(solver, problems, None if gain_phase is None else gain_phase[..., None, :])
        sums = window_sums(solution, doppler, spatial)
        statistic = self.statistic(sums[:, :, 0], true_median(sums[:, :, 1:], 2), _bin_noise(training, solver))
        return Scores(statistic, solution.gain_phase[:, 0])

    def _score_together(self, solver: Solver, windows: Windows, doppler: Tensor, spatial: Tensor) -> Scores:
        """`score`, with one calibration for the training cells and all the cells under test."""
        solution = recover(solver, torch.cat(windows[:2], 1), windows.gain_phase)
        tested = windows.cells.shape[1]
        sums = window_sums(solution, doppler, spatial)
        background = true_median(sums[:, tested:], 1)[:, None]
        statistic = self.statistic(sums[:, :tested], background, _bin_noise(windows.training, solver))
        return Scores(statistic, solution.gain_phase)

    def statistic(self, tested: Tensor, background: Tensor, bin_noise: float) -> Tensor:
        """From the two values of ϑ, and the noise power over NM."""
        floor = self.floor * math.sqrt(bin_noise)
        background = background.clamp_min(floor)
        if not floor:  # A ratio to nothing has no gradient.
            tested, background = (part.where(background > 0, part.detach()) for part in (tested, background))
        return 2 * decibels(tested / background)


def _bin_noise(cells: Tensor, solver: Solver) -> float:
    return noise_power_in(cells, solver) / cells.shape[-2:].numel()


def block_size(solver: Solver, dtype: torch.dtype) -> int:
    """The most range cells to recover together. Slow solvers take few, so that progress shows."""
    return max(
        1,
        min(16 if solver.dense else MOST_CELLS_IN_BLOCK, int(BLOCK_BYTES / dtype.itemsize / solver.dictionary.columns)),
    )


def window_sums(solution: Solution, doppler: Tensor, spatial: Tensor) -> Tensor:
    """ϑ, (..., L, D, S)."""
    dictionary = solution.dictionary
    magnitude, _, across = _near_looks(solution, spatial)
    along = resolution_window(doppler, dictionary.doppler.to(doppler), dictionary.pulses)
    return along.to(magnitude) @ (magnitude @ across.T)


def window_centroids(solution: Solution, spatial: Tensor) -> Tensor:
    """(L, Nd, S, 2), the Doppler and spatial centroid of |α| for a window at each Doppler bin.

    ϑ is flat over several bins around a target, so the bin of its maximum says little. A window at the
    plateau's edge may also cut the target, so each is first moved to its own centroid.
    """
    dictionary = solution.dictionary
    magnitude, columns, across = _near_looks(solution, spatial)
    grid = dictionary.doppler.to(spatial)
    along = resolution_window(grid, grid, dictionary.pulses).to(magnitude)
    rows = magnitude @ across.T
    sums = (along @ rows).clamp_min(torch.finfo(rows.dtype).tiny)
    doppler_offset = (along * wrap(grid - grid[:, None]).to(along)) @ rows / sums
    spatial_offset = along @ (magnitude @ (across * wrap(columns - spatial[:, None]).to(across)).T) / sums
    centroids = wrap(torch.stack([grid[:, None].to(rows) + doppler_offset, spatial.to(rows) + spatial_offset], -1))
    moved = (torch.arange(len(grid), device=grid.device)[:, None] + (doppler_offset * len(grid)).round().long()) % len(
        grid
    )
    return centroids.gather(1, moved[..., None].expand_as(centroids))


def _near_looks(solution: Solution, spatial: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """|α| in the spatial bins that some window covers, their looks, and the windows (S, bins)."""
    array = solution.dictionary.nominal
    grid = solution.dictionary.spatial if array.uniform else solution.dictionary.looks
    grid = resident(grid, spatial.device).to(spatial)
    across = resolution_window(spatial, grid, array.elements) if array.uniform else beam_window(spatial, grid, array)
    used = across.any(0) if across.is_cpu else slice(None)  # A GPU would be waited for, to say how many.
    magnitude = solution.profile[..., used].abs()
    return magnitude, grid[used], across[:, used].to(magnitude)


def resolution_window(centres: Tensor, grid: Tensor, samples: int) -> Tensor:
    """(centres, grid), true less than 1 / (2 · samples) from the centre, and at its nearest grid point.

    Windows wrap at ±0.5.
    """
    distance = wrap(grid - centres[:, None]).abs()
    return (distance < 0.5 / samples - 1e-7) | (distance <= distance.amin(1, keepdim=True) + 1e-7)


def beam_window(centres: Tensor, grid: Tensor, array: Array) -> Tensor:
    """`resolution_window` for the looks of any array: half a beamwidth each way."""
    distance = array.sky.apart(array.as_looks(centres)[:, None].double(), grid.double())
    return (distance < 0.5 - 1e-7) | (distance <= distance.amin(1, keepdim=True) + 1e-7)

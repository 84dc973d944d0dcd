"""Direct data domain least squares."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar

import torch
from torch import Tensor

from torchstap.detection.detectors.base import Detector
from torchstap.detection.windows import Scores, Windows, calibration_of
from torchstap.interference.snapshots import distinct_cells, missing_pulses, noise_power_in
from torchstap.model import space_time_steering
from torchstap.solvers import Solver
from torchstap.support.arithmetic import decibels, divide_out, squared_magnitude
from torchstap.support.checks import InputError, check_count, check_positive

# Sub-aperture samples to work on at once: enough to fill an accelerator, or to stay near a CPU's cache.
BLOCK_ENTRIES = {False: 40_000_000, True: 200_000}


@dataclass
class D3LS(Detector):
    """D3-LS STAP, whose weights come from the cell under test alone.

    Once the snapshot is divided by the steering vector, the target is a constant, so differences between
    neighbouring pulses, elements and diagonal neighbours hold only interference. The weights of a
    sub-aperture minimise those differences' output, forward and backward, at unit gain for the target.
    The amplitude is their mean output over all positions of the sub-aperture. The statistic is its power
    over the mean of that in the training cells, which serve only to set this level.

    Differences need unbroken runs, so with a pulse or a channel left out it takes the longest one.

    Args:
        subaperture: (pulses, elements); by default 0.8 of each, which did best on the paper's scene.
        loading: Diagonal loading of the least-squares problem, in units of the noise power.
    """

    subaperture: tuple[int, int] | None = None
    loading: float = 1.0

    uses_solver: ClassVar[bool] = False
    dense: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("loading", self.loading)

    def check(self, solver: Solver) -> None:
        super().check(solver)
        self._subaperture(solver.dictionary.pulses, solver.dictionary.elements)

    def _subaperture(self, pulses: int, elements: int) -> tuple[int, int]:
        sizes = self.subaperture or (int(0.8 * pulses), int(0.8 * elements))
        if len(sizes) != 2 or not (
            check_count("subaperture", sizes[0]) < pulses and check_count("subaperture", sizes[1]) < elements
        ):
            raise InputError(f"subaperture must be two sizes below ({pulses}, {elements}), got {list(sizes)}")
        return sizes[0], sizes[1]

    def score(self, solver: Solver, windows: Windows, doppler: Tensor, spatial: Tensor) -> Scores:
        self.check_array(solver)
        gain_phase, tested = calibration_of(windows), windows.cells.shape[1]
        x = torch.cat([windows.cells, windows.training], 1)
        dead = (gain_phase == 0).all(0).nonzero().flatten().tolist()
        pulses, elements = _longest_run(x.shape[2], missing_pulses(x)), _longest_run(x.shape[3], dead)
        cells, where = distinct_cells(divide_out(x, gain_phase[:, None, None])[:, :, pulses, elements])
        whole = cells.shape[1:] == x.shape[2:]
        if not whole and min(cells.shape[1:]) < 2:
            raise InputError(
                "D3-LS needs two pulses and two channels in a row, and the data have none; use detector=auto"
            )
        estimator = self if whole else replace(self, subaperture=None)
        power = squared_magnitude(estimator.amplitude(cells, doppler, spatial, noise_power_in(x, solver)))[where]
        return Scores(decibels(power[:, :tested] / power[:, tested:].mean(1, keepdim=True)).to(x.real), gain_phase)

    def amplitude(self, x: Tensor, doppler: Tensor, spatial: Tensor, noise_power: float = 1.0) -> Tensor:
        """The estimated amplitude (L, D, S) of a target in snapshots (L, N, M), in complex128."""
        pulses, elements = x.shape[1:]
        rows, columns = self._subaperture(pulses, elements)
        steer = space_time_steering(doppler[:, None], spatial, pulses, elements).flatten(0, 1).to(x.device)
        pairs = torch.cartesian_prod(*(torch.arange(len(part), device=x.device) for part in (x, steer)))
        entries = 6 * rows * columns * (pulses - rows + 1) * (elements - columns + 1)
        size = max(1, BLOCK_ENTRIES[x.is_cpu] // entries)
        parts = [
            _cancel(x[part[:, 0]] * steer[part[:, 1]].conj(), rows, columns, self.loading * noise_power)
            for part in pairs.split(size)
        ]
        found, failed = map(torch.cat, zip(*parts, strict=True))
        if failed.any():
            raise InputError("D3-LS's equations are singular; raise loading, or give noise_power in the data's units")
        return found.view(len(x), len(doppler), len(spatial))


def _longest_run(count: int, gaps: Sequence[int]) -> slice:
    before, after = max(pairwise([-1, *gaps, count]), key=lambda ends: ends[1] - ends[0])
    return slice(before + 1, after)


def _cancel(aligned: Tensor, rows: int, columns: int, loading: float) -> tuple[Tensor, Tensor]:
    """The constant (B,) in `aligned` (B, N, M), and where (B,) the equations were singular."""

    def subapertures(samples: Tensor) -> Tensor:
        return samples.unfold(1, rows, 1).unfold(2, columns, 1).flatten(3).flatten(1, 2)

    differences = (aligned.diff(dim=1), aligned.diff(dim=2), aligned[:, 1:, 1:] - aligned[:, :-1, :-1])
    equations = torch.cat([subapertures(difference) for difference in differences], 1)
    equations = torch.cat([equations, equations.flip(2).conj()], 1)
    # (EᴴE + loading · I)⁻¹ 1, through the smaller matrix EEᴴ.
    normal = equations @ equations.mH
    normal.diagonal(0, 1, 2).add_(loading * equations.shape[1])
    factor, failed = torch.linalg.cholesky_ex(normal)
    weights = 1 - (equations.mH @ torch.cholesky_solve(equations.sum(2, keepdim=True), factor))[..., 0]
    return (weights * subapertures(aligned).mean(1)).sum(1) / weights.sum(1), failed

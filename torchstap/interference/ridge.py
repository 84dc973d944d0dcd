"""Moving the sparse profile of each training cell along a known flight's ridge, to the range of the cell under test."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import itemgetter

import torch
from torch import Tensor

from torchstap.interference.snapshots import recover
from torchstap.model import Array, ArrayFlaws, Dictionary, Flight, Radar, blocks, lags
from torchstap.model.steering import wrap
from torchstap.solvers import SBL, Solution, Solver
from torchstap.support.arithmetic import squared_magnitude

# The ground is marked at so many azimuths. Its move changes little from one to the next.
AZIMUTHS = 180
# Power further than this from the ridge, in resolution cells, is no ground, and stays where it is. A jammer does.
REACH = 1.5
# Where the ridges in front of the array and behind it cross, the first is the stronger. The second counts as this
# much further away, in squared resolution cells.
BEHIND = 0.25
# So many points stay near a CPU's cache while their lags are summed.
POINTS_AT_ONCE = 4096


@dataclass(frozen=True)
class Ridge:
    """The ground that `radar` hears on this `flight`, in every direction and at every ambiguous range."""

    flight: Flight
    radar: Radar

    def covariance(self, solution: Solution, power: Tensor, trained: Tensor, tested: Tensor) -> Tensor:
        """R (B, NM, NM) in complex128 at the range cells `tested` (B,).

        Args:
            solution: Of the training cells, for its grid, its calibration and its noise.
            power: (B, K, Nd, Ns), the profile of each.
            trained: (B, K), their range cells.
            tested: (B,).
        """
        clutter = []
        for window, points in enumerate(self._moved(solution.dictionary, power, trained, tested)):
            gram_at = lags.gram_at if solution.flaws is None else solution.flaws.map(itemgetter(window)).gram_at
            clutter.append(gram_at(solution.dictionary, *points))
        return solution.as_received(torch.stack(clutter))

    def clutter_lags(self, solution: Solution, power: Tensor, trained: Tensor, tested: Tensor) -> Tensor:
        """`covariance` in the form of `Solution.clutter_lags`."""
        dictionary, clutter = solution.dictionary, []
        for window, points in enumerate(self._moved(dictionary, power, trained, tested)):
            flaws = (solution.flaws or ArrayFlaws()).map(itemgetter(window))
            parts = (
                blocks.lags_of_points(dictionary.pulses, some, doppler, flaws.response(dictionary, looks))
                for some, doppler, looks in zip(*(part.split(POINTS_AT_ONCE) for part in points), strict=True)
            )
            clutter.append(reduce(torch.add, parts))
        return torch.stack(clutter)

    def _moved(
        self, dictionary: Dictionary, power: Tensor, trained: Tensor, tested: Tensor
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each window, the power, the Doppler and the look of the grid points of all its cells, as moved."""
        looks = dictionary.looks.to(power.device).reshape(dictionary.spatial_bins, -1)
        doppler = dictionary.doppler.to(looks).repeat_interleave(len(looks))
        grid = torch.cat([doppler[:, None], looks.repeat(dictionary.doppler_bins, 1)], 1)
        distinct, which = trained.unique(return_inverse=True)
        marks = self._marks(distinct, dictionary.nominal)
        nearest, is_ground = map(torch.stack, zip(*(self._nearest(dictionary, one) for one in marks), strict=True))
        for cells, profiles, there in zip(which, power.double(), self._marks(tested, dictionary.nominal), strict=True):
            moves = (there - marks[cells]).gather(1, nearest[cells, :, None].expand(-1, -1, grid.shape[1]))
            moved = (grid + moves * is_ground[cells, :, None]).flatten(0, 1)
            yield profiles.flatten() / len(cells), moved[:, 0], moved[:, 1:].squeeze(1)

    def _azimuths(self, device: torch.device) -> Tensor:
        return (torch.arange(AZIMUTHS, dtype=torch.float64, device=device) / AZIMUTHS - 0.5) * (2 * math.pi)

    def _marks(self, cells: Tensor, array: Array) -> Tensor:
        """(K, marks, ·), the Doppler and then the look of the same directions of ground in the `cells` (K,)."""
        directions = self.flight.directions(
            self.flight.ranges(self.radar, cells)[..., None], self._azimuths(cells.device)
        )
        doppler, _ = self.flight.frequencies(self.radar, directions)
        looks = self.radar.endfire_spatial * directions[..., :1] if array.uniform else directions
        return torch.cat([doppler[..., None], looks], -1).flatten(1, 2)

    def _nearest(self, dictionary: Dictionary, marks: Tensor) -> tuple[Tensor, Tensor]:
        """For each grid point, the nearest of one cell's `marks`, and whether it is within reach."""
        along = (dictionary.pulses * wrap(dictionary.doppler.to(marks)[:, None] - marks[:, 0])).square()
        across = dictionary.nominal.sky.apart(dictionary.looks.to(marks)[:, None], marks[:, 1:].squeeze(1)).square()
        behind = (self._azimuths(marks.device).abs() > math.pi / 2).repeat(self.flight.ambiguities + 1)
        distance, nearest = (along[:, None] + (across + BEHIND * behind)).flatten(0, 1).min(1)
        return nearest, distance < REACH**2


def own_powers(solver: Solver, training: Tensor, solution: Solution) -> Tensor:
    """(B, K, Nd, Ns), the profile of each of the cells `training` (B, K, N, M) that gave `solution`.

    SBL spreads every cell over the ridges of them all, so it solves each again alone, with the calibration of all.
    So does a solver that holds the flaws.
    """
    if not isinstance(solver, SBL) and solver.held is None:
        return squared_magnitude(solution.profile)
    alone = copy.copy(solver)
    alone.validate = False
    if isinstance(alone, SBL):
        alone.calibrate = alone.estimate_noise = False
    return recover(alone, training[:, :, None], solution.gain_phase[:, None]).power

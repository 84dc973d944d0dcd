"""An even grid of directions, on rings of constant elevation, as the ground of one range cell is."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchstap.model.directions import View, unit_vectors
from torchstap.support.checks import InputError

# The points along a ring and up a meridian between which distances are summed.
AZIMUTHS, ELEVATIONS = 1441, 181
# No array that is given in the right unit needs more.
MOST_DIRECTIONS = 100_000


def check_size(count: int) -> int:
    if count > MOST_DIRECTIONS:
        raise InputError(
            f"this array needs a grid of {count:,} directions or more, over the limit of {MOST_DIRECTIONS:,}; "
            "check the unit of its positions, or limit its azimuth_deg and elevation_deg"
        )
    return count


class Rings:
    """Distances are those that the array sees, so the grid is densest where it resolves best.

    Args:
        coordinates: From directions (..., 3) to coordinates in beamwidths.
        shows: From directions to whether the grid should cover them.
        view: Their limits.
        facing: The azimuth in the middle of a ring that the view does not limit.
    """

    def __init__(
        self, coordinates: Callable[[Tensor], Tensor], shows: Callable[[Tensor], Tensor], view: View, facing: float
    ) -> None:
        self.coordinates = coordinates
        self.shows = shows
        self.whole = view.azimuth_deg is None
        self.azimuths = np.linspace(*view.azimuth_deg or (facing - 180, facing + 180), AZIMUTHS)
        low, high = view.elevation_deg or (-90.0, 90.0)
        elevations = np.union1d(np.linspace(low, high, ELEVATIONS), [view.level_deg])
        mesh = unit_vectors(self.azimuths[::8], elevations[:, None])
        shown, points = shows(mesh).numpy(), coordinates(mesh).numpy()
        # What a step in elevation does along the ring brings nothing new into view.
        up = np.diff(points[:, 1:] + points[:, :-1], axis=0) / 2
        along = np.diff(points[1:] + points[:-1], axis=1)
        along = along / np.maximum(np.linalg.norm(along, axis=2, keepdims=True), 1e-9)
        across = np.linalg.norm(up - along * (up * along).sum(2, keepdims=True), axis=2)
        steps = (across * (shown[1:, 1:] & shown[:-1, 1:])).max(1, initial=0)
        heights = np.concatenate([[0], np.cumsum(steps + 1e-9)])
        self.elevations = elevations[shown.any(1)]
        self.heights = heights[shown.any(1)]
        self.level = np.interp(view.level_deg, self.elevations, self.heights)

    def at_density(self, per_beam: float) -> Tensor:
        """(points, 3), about so many to a beamwidth each way."""
        elevations, wanted = self._plan(per_beam)
        return self._place(elevations, wanted.round().astype(int))

    def with_count(self, count: int) -> Tensor:
        """(count, 3)."""
        per_beam = 1.0
        for _ in range(6):
            per_beam *= (count / self._plan(per_beam)[1].sum()) ** 0.5
        elevations, wanted = self._plan(per_beam)
        return self._place(elevations, np.diff((count * wanted.cumsum() / wanted.sum()).round(), prepend=0).astype(int))

    def _plan(self, per_beam: float) -> tuple[NDArray, NDArray]:
        """The elevation of each ring, one of which is as level as the view allows, and the points that it needs."""
        counts = [check_size(int(np.ceil(abs(end - self.level) * per_beam - 0.3))) for end in self.heights[[0, -1]]]
        sides = [np.linspace(self.level, end, n + 1) for end, n in zip(self.heights[[0, -1]], counts, strict=True)]
        elevations = np.interp(np.unique(np.concatenate(sides)), self.heights, self.elevations)
        check_size(int(len(elevations) * self._arc(elevations[len(elevations) // 2])[1][-1] * per_beam / 2))
        wanted = np.array([max(1, arc[-1] * per_beam + (not closed)) for _, arc, closed in map(self._arc, elevations)])
        check_size(int(wanted.sum()))
        return elevations, wanted

    def _arc(self, elevation: float) -> tuple[NDArray, NDArray, bool]:
        """The azimuths that a ring shows, the distance to each from the first, and whether it is closed."""
        ring = unit_vectors(self.azimuths, elevation)
        shown = self.shows(ring).numpy()
        if not shown.any():
            shown = np.arange(AZIMUTHS) == AZIMUTHS // 2
        steps = np.linalg.norm(np.diff(self.coordinates(ring).numpy(), axis=0), axis=1) * (shown[1:] & shown[:-1])
        closed = self.whole and bool(shown.all())
        return self.azimuths[shown], np.concatenate([[0], np.cumsum(steps + 1e-12)])[shown], closed

    def _place(self, elevations: NDArray, counts: NDArray) -> Tensor:
        rings = []
        for elevation, count in zip(elevations, counts, strict=True):
            azimuths, arc, closed = self._arc(elevation)
            shares = (np.arange(count) + count % 2 / 2) / count if closed or count == 1 else np.linspace(0, 1, count)
            rings.append(unit_vectors(np.interp(arc[0] + shares * (arc[-1] - arc[0]), arc, azimuths), elevation))
        return torch.cat(rings)

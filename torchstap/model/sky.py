"""The directions that an array tells apart.

A **look** is one of them. For a uniform line it is a spatial frequency, so looks are (...). For any other array it
is a unit vector, so they are (..., 3). `Array.sky` is one of the two classes here, and hides that difference.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchstap.model.directions import View, angles, unit_vectors
from torchstap.model.rings import Rings, check_size
from torchstap.model.steering import frequency_grid, wrap
from torchstap.support.checks import InputError
from torchstap.support.devices import resident
from torchstap.support.execution import lasting

# An axis tells directions apart if the array extends along it by the first, in wavelengths, or by the second share
# of its longest extent. A surveyed line or plane is then still a line or a plane.
RESOLVING_EXTENT, RESOLVING_SHARE = 0.25, 0.2
# Of a direction and its mirror image, the one nearer to this counts: in front of an upright array, below a level one.
USUAL_ELEVATION_DEG = -40.0
# A grid goes on so many beamwidths past endfire. Much ground lies there, and phase errors turn it further.
OVERHANG = 0.15


class Frequencies:
    """The sky of a uniform line of so many `elements`, `spacing` wavelengths apart."""

    rank = 1

    def __init__(self, elements: int, spacing: float) -> None:
        self.elements, self.spacing = elements, spacing

    def at(self, spatial: Tensor) -> Tensor:
        """The looks with the spatial frequencies `spatial` (...)."""
        return spatial

    def at_known(self, spatial: Tensor) -> Tensor:
        """`at` for frequencies that are known to have a direction. It does not wait for a GPU to check them."""
        return spatial

    def towards(self, directions: Tensor) -> Tensor:
        """The looks at `directions` (..., 3)."""
        return self.spacing * directions[..., 0]

    def spatial(self, looks: Tensor) -> Tensor:
        """The spatial frequencies (...) of `looks`."""
        return looks

    def angles(self, looks: Tensor) -> tuple[Tensor, Tensor]:
        """The azimuth and the elevation (...) in degrees, or NaN for one that cannot be known."""
        return torch.asin(looks / self.spacing).rad2deg(), torch.full_like(looks, math.nan)

    def apart(self, first: Tensor, second: Tensor) -> Tensor:
        """The distance between looks, in beamwidths. They broadcast."""
        return self.elements * wrap(first - second).abs()

    def covering(self, per_beam: int = 2) -> Tensor:
        """Looks at everything in view, so many to a beamwidth."""
        return frequency_grid(per_beam * self.elements)

    def grid(self, count: int) -> Tensor:
        """So many looks, spread evenly over the view."""
        return frequency_grid(count)


class Directions:
    """The sky of any array. Its methods are those of `Frequencies`, and a few more.

    Attributes:
        axes: (rank, 3), along which the array extends, longest first: one for a line, and two for a plane.
        extents: (rank,), the length of a filled aperture with the same beamwidth along each.
        front: (3,), the side of a line or a plane on which its echoes are taken to lie.
    """

    def __init__(self, positions: Tensor, spacing: float, view: View) -> None:
        self.spacing, self.view = spacing, view
        centred = positions - positions.mean(0)
        spread = 12 * centred.T @ centred / len(positions)
        tie_break = 1e-9 * (spread.trace() + 1) * torch.tensor([2.0, 1.0, 0.0], dtype=torch.float64).diag()
        squares, axes = torch.linalg.eigh(spread + tie_break)
        extents, axes = squares.flip(0).clamp_min(0).sqrt(), axes.T.flip(0)
        axes = axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()
        self.rank = 1 + int((extents[1:] > min(RESOLVING_EXTENT, RESOLVING_SHARE * extents[0].item())).sum())
        self.rank = self.rank if len(positions) > 1 else 1
        self.axes, self.extents = axes[: self.rank], extents[: self.rank].clamp_min(RESOLVING_EXTENT)
        self.front = self._front(axes[2])
        self._grids: dict[tuple[str, int], Tensor] = {}

    def _front(self, normal: Tensor) -> Tensor:
        if self.rank == 1:
            x, y, _ = self.axes[0].tolist()
            normal = unit_vectors(math.degrees(math.atan2(-y, x)) if math.hypot(x, y) > 1e-3 else 0)
            normal = torch.nn.functional.normalize(normal - (normal @ self.axes[0]) * self.axes[0], dim=0)
        azimuth, elevation = self.view.azimuth_deg or (0, 0), self.view.elevation_deg or (USUAL_ELEVATION_DEG,) * 2
        middle = unit_vectors(sum(azimuth) / 2, sum(elevation) / 2) + 0.01 * unit_vectors(5, USUAL_ELEVATION_DEG)
        return normal if normal @ middle >= 0 else -normal

    def at(self, spatial: Tensor) -> Tensor:
        """In front of the x axis, and as near the horizontal as the view allows."""
        reach = math.cos(math.radians(self.view.level_deg))
        if (spatial.abs() / self.spacing > reach + 1e-6).any():
            raise InputError(
                f"no direction has a spatial frequency beyond ±{self.spacing * reach:.3g} for this array; "
                "give an azimuth and an elevation"
            )
        return self.at_known(spatial)

    def at_known(self, spatial: Tensor) -> Tensor:
        elevation = math.radians(self.view.level_deg)
        x, reach = spatial.double() / self.spacing, math.cos(elevation)
        return torch.stack([x, (reach**2 - x**2).clamp_min(0).sqrt(), torch.full_like(x, math.sin(elevation))], -1)

    def towards(self, directions: Tensor) -> Tensor:
        return directions

    def spatial(self, looks: Tensor) -> Tensor:
        return self.spacing * looks[..., 0]

    def angles(self, looks: Tensor) -> tuple[Tensor, Tensor]:
        """A line measures one angle. The other is known only if the view fixes it."""
        found = list(angles(looks))
        unmeasured = int(abs(self.axes[0, 2]) < math.sqrt(0.5))
        low, high = self.view[unmeasured] or (0, 1)
        if self.rank == 1 and low < high:
            found[unmeasured] = torch.full_like(found[0], math.nan)
        return found[0], found[1]

    def apart(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.linalg.vector_norm(self.in_beamwidths(first) - self.in_beamwidths(second), dim=-1)

    def in_beamwidths(self, looks: Tensor) -> Tensor:
        """Coordinates (..., rank) in which a beam is round, and one unit wide."""
        return looks @ resident(self.axes.T * self.extents, looks.device).to(looks)

    @property
    def free_axes(self) -> Tensor:
        """(·, 3), those along which an element may be off its place: a line's own, or else all three."""
        return self.axes if self.rank == 1 else torch.eye(3, dtype=torch.float64)

    @lasting()
    def covering(self, per_beam: int = 2) -> Tensor:
        if self._whole_line:
            return self._along_line(check_size(round(2 * per_beam * self.extents[0].item())) + 1)
        if ("covering", per_beam) not in self._grids:
            self._grids["covering", per_beam] = self._rings.at_density(per_beam)
        return self._grids["covering", per_beam]

    def grid(self, count: int) -> Tensor:
        """Where the view ends at the array's own rim, it overhangs that, and its outermost vectors are too long."""
        if ("grid", count) not in self._grids:
            with lasting():
                looks = self._along_line(count) if self._whole_line else self._rings.with_count(count)
                if self.rank < 3 and not any(self.view):
                    looks = self._lifted((looks @ self.axes.T) * (1 + OVERHANG / self.extents))
                self._grids["grid", count] = looks
        return self._grids["grid", count]

    def _along_line(self, count: int) -> Tensor:
        return self._lifted(torch.linspace(-1, 1, count, dtype=torch.float64)[:, None])

    def _lifted(self, cosines: Tensor) -> Tensor:
        """The directions (·, 3) in front of a line or a plane that have these `cosines` (·, rank) along its axes."""
        return cosines @ self.axes + (1 - cosines.square().sum(1, True)).clamp_min(0).sqrt() * self.front

    def mirrored(self, looks: Tensor) -> Tensor:
        """The images of `looks` on the other side of a line or a plane."""
        front = self.front.to(looks)
        return looks - 2 * (looks @ front)[..., None] * front

    def shows(self, directions: Tensor) -> Tensor:
        """Whether they are in view, and no mirror image stands for them."""
        behind = (directions @ self.front.to(directions) < -1e-9) & (self.rank < 3)
        if abs(self.front[2]) > math.sqrt(0.5):  # A nearly level plane keeps the whole of the most level ring.
            behind = behind & ((angles(directions)[1] - self.view.level_deg) * self.front[2].item() < -1e-9)
        return self.view.holds(directions) & ~(behind & self.view.holds(self.mirrored(directions)))

    def moved(self, looks: Tensor, offsets: Tensor) -> Tensor:
        """`looks` (..., 3) plus `offsets` (..., rank) in beamwidths, as far as the view allows."""
        axes, front = self.axes.to(looks), self.front.to(looks)
        seen = looks @ axes.T
        cosines = seen + offsets / self.extents.to(looks)
        if self.rank == 3:
            return self.view.nearest(torch.nn.functional.normalize(cosines, dim=-1) @ axes)
        cosines = cosines / torch.linalg.vector_norm(cosines, dim=-1, keepdim=True).clamp_min(1)
        unseen = torch.nn.functional.normalize(looks - seen @ axes + 1e-6 * front, dim=-1)
        return self.view.nearest(cosines @ axes + (1 - cosines.square().sum(-1, True)).clamp_min(0).sqrt() * unseen)

    def cut(self, look: Tensor, cosines: Tensor) -> Tensor:
        """(·, 3): `look` (3,) with each of the `cosines` along the first axis. Those too long are no directions."""
        second = (look @ self.axes[1]) * self.axes[1] if self.rank > 1 else 0 * look
        seen = cosines[:, None] * self.axes[0] + second
        rest = look - (look @ self.axes[0]) * self.axes[0] - second
        unseen = torch.nn.functional.normalize(rest + 1e-6 * self.front, dim=0)
        return seen + (1 - seen.square().sum(1, True)).clamp_min(0).sqrt() * unseen

    @property
    def _whole_line(self) -> bool:
        return self.rank == 1 and not any(self.view)

    @cached_property
    def _rings(self) -> Rings:
        facing = angles(self.front)[0].item() if self.rank < 3 and self.front[:2].norm() > 1e-6 else 0.0
        return Rings(self.in_beamwidths, self.shows, self.view, facing)

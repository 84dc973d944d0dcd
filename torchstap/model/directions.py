"""Directions as unit vectors: x along the array, y to broadside and z up. Azimuth counts from +y towards +x."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstap.support.checks import InputError, check_number

# In degrees. Rounding must not put a direction on a limit outside it.
SLACK = 1e-6

Span = tuple[float, float]


def unit_vectors(azimuth_deg: Any, elevation_deg: Any = 0.0) -> Tensor:
    """(..., 3) in float64. The two angles broadcast."""
    azimuth = torch.as_tensor(azimuth_deg, dtype=torch.float64).deg2rad()
    elevation = torch.as_tensor(elevation_deg, dtype=torch.float64).to(azimuth.device).deg2rad()
    azimuth, elevation = torch.broadcast_tensors(azimuth, elevation)
    return torch.stack([elevation.cos() * azimuth.sin(), elevation.cos() * azimuth.cos(), elevation.sin()], -1)


def angles(directions: Tensor) -> tuple[Tensor, Tensor]:
    """The azimuth and the elevation (...) of `directions` (..., 3), in degrees."""
    x, y, z = directions.unbind(-1)
    return torch.atan2(x, y).rad2deg(), torch.atan2(z, torch.hypot(x, y)).rad2deg()


def check_direction(whose: str, azimuth_deg: object, elevation_deg: object) -> None:
    check_number(f"{whose} azimuth_deg", azimuth_deg, -360, 360)
    check_number(f"{whose} elevation_deg", elevation_deg, -90, 90)


class View(NamedTuple):
    """The (low, high) limits of where echoes can come from. None is no limit."""

    azimuth_deg: Span | None = None
    elevation_deg: Span | None = None

    @classmethod
    def of(cls, azimuth_deg: float | Sequence[float] | None, elevation_deg: float | Sequence[float] | None) -> "View":
        azimuth = _span("azimuth_deg", azimuth_deg, 360)
        whole = azimuth is not None and azimuth[1] - azimuth[0] >= 360
        return cls(None if whole else azimuth, _span("elevation_deg", elevation_deg, 90))

    @property
    def level_deg(self) -> float:
        """The elevation that is nearest the horizontal."""
        low, high = self.elevation_deg or (0.0, 0.0)
        return min(max(0.0, low), high)

    def nearest(self, directions: Tensor) -> Tensor:
        """`directions` (..., 3), with each angle held to its limits."""
        if not any(self):
            return directions
        azimuth, elevation = angles(directions)
        if self.azimuth_deg is not None:
            middle = sum(self.azimuth_deg) / 2
            azimuth = ((azimuth - middle + 180) % 360 - 180 + middle).clamp(*self.azimuth_deg)
        return unit_vectors(azimuth, elevation.clamp(*self.elevation_deg or (-90, 90)))

    def holds(self, directions: Tensor) -> Tensor:
        return torch.linalg.vector_norm(self.nearest(directions) - directions, dim=-1).rad2deg() < SLACK


def _span(name: str, value: Any, most: float) -> Span | None:
    if value is None:
        return None
    value = value.tolist() if hasattr(value, "tolist") else value
    ends = value if isinstance(value, Sequence) and not isinstance(value, str) else (value, value)
    if len(ends) != 2:
        raise InputError(f"{name} must be one angle or [low, high], got {value!r}")
    low = check_number(name, ends[0], -most, most)
    return low, check_number(f"the high end of {name}", ends[1], low, most)

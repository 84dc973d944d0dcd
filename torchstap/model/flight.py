"""Where the ground lies, seen from an aircraft above a flat earth.

Axes are those of the array: x along it, y to broadside and z up. Azimuth counts from +y towards +x.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstap.model.radar import SPEED_OF_LIGHT, Radar
from torchstap.support.checks import InputError, check_count, check_number, check_positive

# What a `Radar` can state too.
SHARED = ("height", "speed", "first_range", "range_spacing")


@dataclass(frozen=True)
class Flight:
    """The platform during one CPI, and the range of each cell, in SI units.

    Args:
        height: Above the ground.
        speed: Over the ground.
        first_range: Slant range of range cell 0. Cells nearer than `height` hold no ground.
        range_spacing: Distance between range cells.
        crab_deg: Angle from the array's axis to the track, towards broadside: 0 looks sideways and 90 forward.
        climb_deg: Angle of the velocity above the horizontal.
        ambiguities: How many further ranges, c / (2 · PRF) apart, fall into each cell.
    """

    height: float
    speed: float
    first_range: float
    range_spacing: float
    crab_deg: float = 0.0
    climb_deg: float = 0.0
    ambiguities: int = 0

    def __post_init__(self) -> None:
        check_number("the flight's height", self.height, 0)
        check_number("the flight's speed", self.speed, 0)
        check_positive("the flight's first_range", self.first_range)
        check_positive("the flight's range_spacing", self.range_spacing)
        check_number("crab_deg", self.crab_deg, -180, 180)
        check_number("climb_deg", self.climb_deg, -90, 90)
        check_count("ambiguities", self.ambiguities, 0)

    @property
    def heading(self) -> Tensor:
        """(3,), the direction of the velocity."""
        crab, climb = math.radians(self.crab_deg), math.radians(self.climb_deg)
        parts = [math.cos(crab) * math.cos(climb), math.sin(crab) * math.cos(climb), math.sin(climb)]
        return torch.tensor(parts, dtype=torch.float64)

    def ranges(self, radar: Radar, cell: Tensor) -> Tensor:
        """(..., ambiguities + 1), the slant ranges that fall into each `cell` (...), nearest first."""
        further = torch.arange(self.ambiguities + 1, device=cell.device).double() * (SPEED_OF_LIGHT / 2 / radar.prf)
        return self.first_range + self.range_spacing * cell.double()[..., None] + further

    def depression(self, slant_range: Tensor) -> Tensor:
        """In radians below the horizontal. A range short of the ground gives that of the nadir."""
        return torch.asin((self.height / slant_range).clamp_max(1))

    def directions(self, slant_range: Tensor, azimuth: Tensor) -> Tensor:
        """Unit vectors (..., 3) to the ground. The arguments broadcast, and `azimuth` is in radians."""
        down, azimuth = torch.broadcast_tensors(self.depression(slant_range), azimuth)
        return torch.stack([down.cos() * azimuth.sin(), down.cos() * azimuth.cos(), -down.sin()], -1)

    def frequencies(self, radar: Radar, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The Doppler (...) and the radar's looks, before aliasing, of still points in `directions` (..., 3)."""
        ahead = radar.doppler_sign * 2 * self.speed / (radar.wavelength * radar.prf)
        return ahead * (directions @ self.heading.to(directions)), radar.antenna.sky.towards(directions)

    def carrying(self, radar: Radar) -> Radar:
        """`radar` with this height, speed and ranges. One that was given others is refused."""
        for name in SHARED:
            if getattr(radar, name) not in (getattr(Radar, name), getattr(self, name)):
                raise InputError(
                    f"the radar's {name} is {getattr(radar, name):g} and the flight's is {getattr(self, name):g}; "
                    "give it for the flight alone"
                )
        return replace(radar, **{name: getattr(self, name) for name in SHARED})

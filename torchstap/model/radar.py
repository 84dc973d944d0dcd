"""A pulse-Doppler radar."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstap.model.array import Array, check_array, uniform_line
from torchstap.support.checks import InputError, check_count, check_number, check_positive

SPEED_OF_LIGHT = 299_792_458.0


@dataclass(frozen=True)
class Radar:
    """Physical parameters, in SI units. The defaults are the paper's.

    Args:
        pulses: N, pulses in a CPI.
        elements: M, array elements.
        carrier: Carrier frequency.
        prf: Pulse repetition frequency.
        spacing: Between the elements of a uniform line; None is half a wavelength.
        speed: Platform speed.
        height: Platform height.
        first_range: Slant range of range cell 0, if known.
        range_spacing: Distance between range cells, if known.
        doppler_sign: 1 if an approaching target has positive Doppler in the data, and −1 if negative.
        array: If it is no uniform line. It then sets `elements`, and takes the place of `spacing`.
    """

    pulses: int = 10
    elements: int = 10
    carrier: float = 1.24e9
    prf: float = 1984.0
    spacing: float | None = None
    speed: float = 100.0
    height: float = 3000.0
    first_range: float | None = None
    range_spacing: float | None = None
    doppler_sign: int = 1
    array: Array | None = None

    def __post_init__(self) -> None:
        if self.array is not None:
            self._take_array(Array.from_record(self.array) if isinstance(self.array, Mapping) else self.array)
        check_count("pulses", self.pulses)
        check_count("elements", self.elements)
        check_positive("carrier", self.carrier)
        check_positive("prf", self.prf)
        check_number("speed", self.speed, 0)
        check_number("height", self.height, 0)
        for name in ("spacing", "range_spacing"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        if self.doppler_sign not in (1, -1):
            raise InputError(f"doppler_sign must be 1 or -1, got {self.doppler_sign!r}")
        if self.first_range is not None:
            check_number("first_range", self.first_range, 0)

    def _take_array(self, array: Array) -> None:
        if self.elements == Radar.elements and isinstance(array, Array):
            object.__setattr__(self, "elements", array.elements)
        object.__setattr__(self, "array", check_array(array, self.elements))
        if self.spacing is not None:
            raise InputError("give the radar a spacing or an array, not both; the array's positions are in wavelengths")

    @property
    def antenna(self) -> Array:
        """`array`, or else the uniform line that `spacing` describes."""
        return self.array or uniform_line(self.elements, self.endfire_spatial)

    @property
    def wavelength(self) -> float:
        return SPEED_OF_LIGHT / self.carrier

    @property
    def endfire_spatial(self) -> float:
        """Spatial frequency along the array's axis: the spacing in wavelengths."""
        if self.array is not None:
            return self.array.spacing
        return 0.5 if self.spacing is None else self.spacing / self.wavelength

    @property
    def ahead_doppler(self) -> float:
        """Normalised Doppler of the ground straight ahead, before aliasing."""
        return 2 * self.speed / (self.wavelength * self.prf)

    @property
    def ridge_slope(self) -> float:
        """Doppler over spatial frequency along the clutter ridge of a side-looking array."""
        return self.ahead_doppler / self.endfire_spatial

    @property
    def unambiguous_speed(self) -> float:
        """In m/s. Every `velocity` lies within ± this, and a faster target folds by twice as much."""
        return self.wavelength * self.prf / 4

    @property
    def unambiguous_range(self) -> float:
        """In metres. Echoes from so much further arrive with those of the next pulse."""
        return SPEED_OF_LIGHT / (2 * self.prf)

    def velocity(self, doppler: Tensor) -> Tensor:
        """Closing speed in m/s, ambiguous by multiples of wavelength · PRF / 2."""
        return self.doppler_sign * doppler * self.wavelength * self.prf / 2

    def angle(self, spatial: Tensor) -> Tensor:
        """Degrees from broadside; NaN where no direction has that spatial frequency."""
        return torch.rad2deg(torch.asin(spatial / self.endfire_spatial))

    def range(self, cell: Tensor) -> Tensor | None:
        """Slant range in metres, or None without `first_range` and `range_spacing`."""
        if self.first_range is None or self.range_spacing is None:
            return None
        return self.first_range + self.range_spacing * cell.double()

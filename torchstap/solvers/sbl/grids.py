"""The fine grids that the powers are fitted on, and the way back to the caller's."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from torchstap.model import Array, Dictionary, frequency_grid
from torchstap.model.sky import OVERHANG
from torchstap.support.devices import resident
from torchstap.support.execution import lasting
from torchstap.support.limits import MOST_COLUMNS, check_at_most

# Grid points to a resolution cell. Between them, clutter is modelled by a wider ridge. Twice as many gain nothing,
# and a grid of directions in two dimensions cannot afford as many.
DENSITY, PLANE_DENSITY = 12, 8


class OpenGrid(Dictionary):
    """For a uniform line: spatial frequencies from past one endfire to past the other, which do not wrap around.

    Displaced elements tell apart the directions that share a spatial frequency on the ideal line.
    """

    @property
    def uniform(self) -> bool:
        return False

    @property
    def looks(self) -> Tensor:
        return (torch.arange(self.spatial_bins).double() - self.spatial_bins // 2) / (DENSITY * self.elements)

    def spatial_factor(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        return self.response(resident(self.looks, device)).T.to(dtype)


def is_ordered(array: Array) -> bool:
    """Whether the looks of its grids lie evenly along one axis, in order."""
    return array.sky.rank == 1 and not any(array.view)


@lasting()
def fine_grid(dictionary: Dictionary, multiple: int) -> Dictionary:
    """The steering vectors of `dictionary` on a grid of `DENSITY`. On a line, its sizes are a `multiple` of that."""
    array, doppler_bins = dictionary.nominal, DENSITY * dictionary.pulses
    if dictionary.uniform:
        looks = 2 * DENSITY * (max(0.5, array.spacing) * array.elements + OVERHANG)
    else:
        looks = len(array.sky.covering(DENSITY if array.sky.rank == 1 else PLANE_DENSITY))
    bins = (doppler_bins, multiple * math.ceil(looks / multiple))
    what = f"UnrolledSBL's grid for {dictionary.pulses} pulses × {dictionary.elements} elements"
    check_at_most(what, math.prod(bins), MOST_COLUMNS, "take fewer pulses or elements")
    if dictionary.uniform:
        return OpenGrid(*dictionary.sizes[:2], *bins, array=dictionary.given_array).placed_like(dictionary)
    return dictionary.with_grid(*bins)


def pool(power: Tensor, fine: Dictionary, coarse: Dictionary) -> Tensor:
    """Give the `power` (B, Nd, Ns) of each point of the grid `fine` to the nearest one of `coarse`."""
    doppler_bins, spatial_bins = coarse.sizes[2:]
    if fine.nominal.uniform:
        beams = _nearest_bins(fine.looks, spatial_bins)
    else:
        beams = _nearest_looks(fine.nominal, fine.spatial_bins, spatial_bins)
    dopplers = _nearest_bins(frequency_grid(fine.doppler_bins), doppler_bins)
    dopplers, beams = (resident(nearest, power.device) for nearest in (dopplers, beams))
    power = power.new_zeros(len(power), doppler_bins, power.shape[2]).index_add(1, dopplers, power)
    return power.new_zeros(len(power), doppler_bins, spatial_bins).index_add(2, beams, power)


def _nearest_bins(frequencies: Tensor, bins: int) -> Tensor:
    return ((frequencies * bins + 0.5 + 1e-9).floor().long() + bins // 2) % bins


@lru_cache(maxsize=16)
def _nearest_looks(array: Array, fine: int, coarse: int) -> Tensor:
    with lasting():
        points, bins = (array.geometry.in_beamwidths(array.sky.grid(count)) for count in (fine, coarse))
        return torch.cat([torch.cdist(some, bins).argmin(1) for some in points.split(1024)])

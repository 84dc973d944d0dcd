"""The rings of ground that a flight hears in each range cell, weighted by the antenna and the distance."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchstap.model import Flight, Radar, steering

if TYPE_CHECKING:
    from torchstap.simulation.clutter import Clutter


def rings(clutter: "Clutter", radar: Radar, flight: Flight, cell: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Doppler, look and power over the noise (..., patches) of all the ground in each `cell` (...).

    `cnr_db` is that of the nearest ring that the cube holds.
    """
    nearest = torch.tensor([max(flight.first_range, flight.height)], dtype=torch.float64)
    unit = 10 ** (clutter.cnr_db / 10) / _patches(clutter, radar, flight, nearest)[2].sum().item()
    doppler, spatial, power = _patches(clutter, radar, flight, flight.ranges(radar, cell))
    return doppler, spatial, unit * power


def _patches(clutter: "Clutter", radar: Radar, flight: Flight, ranges: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    azimuth = clutter.azimuths().to(ranges.device)
    side = torch.ones_like(azimuth)
    if clutter.backlobe_db is not None:
        side = torch.cat([side, side * 10 ** (clutter.backlobe_db / 10)])
        azimuth = torch.cat([azimuth, math.pi - azimuth])
    directions = flight.directions(ranges[..., None], azimuth)
    doppler, spatial = flight.frequencies(radar, directions)
    tilt = math.sin(math.radians(clutter.transmit_depression_deg))
    column = steering((directions[..., 2] + tilt) / 2, clutter.transmit_rows).sum(-1).abs().square()
    row = clutter.transmit_pattern(radar.antenna.sky.spatial(spatial))
    antenna = side * row * column * directions[..., 1].abs() ** clutter.element_exponent
    power = antenna * ((ranges >= flight.height) * ranges**-clutter.spreading)[..., None]
    return doppler.flatten(-2), spatial.flatten(doppler.ndim - 2, doppler.ndim - 1), power.flatten(-2)

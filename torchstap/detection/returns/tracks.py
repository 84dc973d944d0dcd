"""A target that crosses range cells during the CPI."""

import math

import numpy as np
from numpy.typing import NDArray

from torchstap.detection.returns.extent import Extent

# Tracks to try, in resolution cells: their middles, and how far they go in the CPI.
MIDDLES, WALKS = np.linspace(-3, 3, 25), np.linspace(-8, 8, 33)
# They are followed through so many resolution cells on each side.
TRACK_REACH = 12
# Their Dopplers lie so many resolution cells from the row's at most. The search is repeated so much finer.
DOPPLER_REACH, FINER = 3, 6
# A track beats a point if its power is over TRACK_RATIO times the point's, plus TRACK_EXCESS.
TRACK_RATIO, TRACK_EXCESS = 1.01, 6.0
# It has this share of all that its cells hold beyond the interference. A tapered pulse leaves it three quarters.
ON_TRACK = 0.6


def track_of(shares: NDArray, cell: int, samples: float) -> Extent | None:
    """The target near `cell`, if it crosses cells. `shares` (K, N) is what each pulse gives each cell's output."""
    still = _best_track(shares, cell + MIDDLES * samples, np.zeros(1), 0.0, DOPPLER_REACH)
    moving = _best_track(shares, cell + MIDDLES * samples, WALKS * samples, 0.0, DOPPLER_REACH)
    fine = np.linspace(-1, 1, 2 * FINER + 1) * samples
    still, moving = (
        _best_track(shares, one.position + fine * (MIDDLES[1] - MIDDLES[0]), one.walk + walks, one.shift, 1 / FINER)
        for one, walks in ((still, np.zeros(1)), (moving, fine * (WALKS[1] - WALKS[0])))
    )
    crossed = np.abs(np.arange(len(shares)) - moving.position) <= abs(moving.walk) / 2 + samples
    there = shares.shape[1] * (np.sum(np.abs(shares[crossed]) ** 2) - crossed.sum())
    found = moving.power > TRACK_RATIO * still.power + TRACK_EXCESS and moving.power * samples > ON_TRACK * there
    return moving if found and crossed[cell] else None


def _best_track(shares: NDArray, middles: NDArray, walks: NDArray, shift: float, reach: float) -> Extent:
    """Each pulse is interpolated to where the track then is, and they are summed at Dopplers around `shift`."""
    pulses = shares.shape[1]
    time = (np.arange(pulses) - (pulses - 1) / 2) / pulses
    places = middles[:, None, None] + walks[:, None] * time
    table = np.arange(math.floor(places.min()), math.ceil(places.max()) + 0.01, 1 / 64)
    values = np.sinc(table[:, None] - np.arange(len(shares))) @ shares
    along = values[np.rint((places - table[0]) * 64).astype(int), np.arange(pulses)]
    shifts = shift + np.linspace(-reach, reach, 2 * FINER * DOPPLER_REACH + 1) / pulses
    power = np.abs(along @ np.exp(-2j * np.pi * np.arange(pulses)[:, None] * shifts)) ** 2
    middle, walk, doppler = np.unravel_index(power.argmax(), power.shape)
    return Extent(middles[middle], max(1, round(abs(walks[walk]))), power.max(), walks[walk], shifts[doppler])

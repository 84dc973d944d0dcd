"""Where along range a target lies, and how many cells it fills, from a filter's output in the cells around it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchstap.detection.echoes.sidelobes import local_maxima

# A cell beside a peak counts if it has the first share of its power, and the second in units of the interference.
BESIDE, LEAST_POWER = 1 / 16, 6.0
# It lengthens the target if points leave this much power in it.
LEAST_LEFT = 9.0
# Range responses to try, as their width in resolution cells and the weight of their taper: 0.43 is Hamming's.
RESPONSES = ((1.0, 0.0), (0.7, 0.0), (0.85, 0.0), (1.25, 0.0), (1.0, 0.43), (1.3, 0.43))
# Another than the first has to explain this much more power.
PLAIN_FIRST = 5.0
# Points are fitted to so many resolution cells beyond those that count, in so many passes.
MARGIN, PASSES = 3, 3
# Where a point may lie, in resolution cells from its peak.
OFFSETS = np.linspace(-0.75, 0.75, 151)
# Tracks to try, in resolution cells: their middles, and how far they go in the CPI.
MIDDLES, WALKS = np.linspace(-3, 3, 25), np.linspace(-8, 8, 33)
# They are followed through so many resolution cells on each side.
TRACK_REACH = 12
# Their Dopplers lie so many resolution cells from the row's at most. The search is repeated so much finer.
DOPPLER_REACH, FINER = 3, 6
# A track beats a point if it has the first times its power, plus the second.
TRACK_RATIO, TRACK_EXCESS = 1.01, 6.0
# It has this share of all that its cells hold beyond the interference. A tapered pulse leaves it three quarters.
ON_TRACK = 0.6


class Extent(NamedTuple):
    """A target's place among some cells, counted from the first of them.

    Attributes:
        position: Its middle.
        cells: How many it fills or crosses.
        power: Of the filter's output, at the top of its range response.
        walk: The cells that it crosses during the CPI.
        shift: What to add to the Doppler at which it was seen.
    """

    position: float
    cells: int
    power: float
    walk: float = 0.0
    shift: float = 0.0


def has_company(output: NDArray, cell: int, samples: float) -> bool:
    """Whether the `output` (K,) is high beside `cell` too. A resolution cell has so many `samples`."""
    power, step = np.abs(output) ** 2, round(samples)
    return bool((power[[cell - step, cell + step]] > max(LEAST_POWER, BESIDE * power[cell])).any())


def extent_of(output: NDArray, cell: int, samples: float) -> Extent:
    """That of the target which peaks at `cell` of the `output` (K,). It fills what points leave."""
    power, step, index = np.abs(output) ** 2, round(samples), np.arange(len(output))
    least = max(LEAST_POWER, BESIDE * power[cell])
    run = _run(power > least, cell, step)
    near = index[max(0, run[0] - MARGIN * step) : run[-1] + MARGIN * step + 1]
    tops = local_maxima(power, step)
    peaks = [cell, *(peak for peak in near[tops[near] & (power[near] > least)] if abs(peak - cell) > step)]
    left, places, heights = fit_points(output, near, peaks, samples, RESPONSES if len(run) > 1 else RESPONSES[:1])
    unexplained = near[(np.abs(left) ** 2 > max(least, LEAST_LEFT)) & (power[near] > least)]
    if not len(unexplained) or np.abs(unexplained - cell).min() > 2 * step:
        return Extent(places[0], 1, abs(heights[0]) ** 2)
    touched = np.abs(index[:, None] - unexplained).min(1) <= 2 * step
    filled = _run(touched & (power > least), cell, 2 * step)
    return Extent((filled[0] + filled[-1]) / 2, int(filled[-1] - filled[0] + 1), power[cell])


def _run(high: NDArray, cell: int, step: int) -> NDArray:
    """`cell`, and the `high` (K,) cells that join it with steps of at most `step`."""
    cells = np.union1d(np.flatnonzero(high), [cell])
    return next(run for run in np.split(cells, np.flatnonzero(np.diff(cells) > step) + 1) if cell in run)


def fit_points(
    output: NDArray, cells: NDArray, peaks: list[int], samples: float, responses: Sequence = RESPONSES
) -> tuple[NDArray, list[float], list[complex]]:
    """What a point near each of the `peaks` leaves of the `output` (K,) in the `cells`, and their fits."""
    fits = (
        _points(output[cells], cells, peaks, samples * width, taper)
        for width, taper in responses
        if samples * width >= 1
    )
    plain = next(fits)
    return min([plain, *fits], key=lambda fit: np.sum(np.abs(fit[0]) ** 2) + PLAIN_FIRST * (fit is not plain))


def _points(
    output: NDArray, cells: NDArray, peaks: list[int], width: float, taper: float
) -> tuple[NDArray, list[float], list[complex]]:
    left, places, heights = output.copy(), [0.0] * len(peaks), [0j] * len(peaks)
    fitted = np.zeros((len(peaks), len(cells)), complex)
    for number in list(range(len(peaks))) * (PASSES if len(peaks) > 1 else 1):
        tried = peaks[number] + OFFSETS * width
        distance = (cells - tried[:, None]) / width
        response = np.sinc(distance) + (taper * (np.sinc(distance - 1) + np.sinc(distance + 1)) if taper else 0)
        left += fitted[number]
        matched, energy = response @ left, (response**2).sum(1)
        best = (np.abs(matched) ** 2 / energy).argmax()
        places[number], heights[number] = tried[best], matched[best] / energy[best]
        fitted[number] = heights[number] * response[best]
        left -= fitted[number]
    return left, places, heights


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

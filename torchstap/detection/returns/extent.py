"""Where along range a target lies, and how many cells it fills, from a filter's output in the cells around it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchstap.detection.returns.sidelobes import local_maxima

# A cell beside a peak counts if it has BESIDE of the peak's power, and LEAST_POWER times the interference.
BESIDE, LEAST_POWER = 1 / 16, 6.0
# It lengthens the target if points leave this much power in it.
LEAST_LEFT = 9.0
# Range responses to try, as their width in resolution cells and the weight of their taper: 0.43 is Hamming's.
RESPONSES = ((1.0, 0.0), (0.7, 0.0), (0.85, 0.0), (1.25, 0.0), (1.0, 0.43), (1.3, 0.43))
# Any but the unweighted response has to explain this much more power.
PLAIN_FIRST = 5.0
# Points are fitted to so many resolution cells beyond those that count, in so many passes.
MARGIN, PASSES = 3, 3
# Where a point may lie, in resolution cells from its peak.
OFFSETS = np.linspace(-0.75, 0.75, 151)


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
    """The extent of the target which peaks at `cell` of the `output` (K,). It fills what points leave."""
    power = np.abs(output) ** 2
    step = round(samples)
    index = np.arange(len(output))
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
    left = output.copy()
    places = [0.0] * len(peaks)
    heights = [0j] * len(peaks)
    fitted = np.zeros((len(peaks), len(cells)), complex)
    for number in list(range(len(peaks))) * (PASSES if len(peaks) > 1 else 1):
        tried = peaks[number] + OFFSETS * width
        distance = (cells - tried[:, None]) / width
        response = np.sinc(distance) + (taper * (np.sinc(distance - 1) + np.sinc(distance + 1)) if taper else 0)
        left += fitted[number]
        matched, energy = response @ left, (response**2).sum(1)
        best = (np.abs(matched) ** 2 / energy).argmax()
        places[number] = tried[best]
        heights[number] = matched[best] / energy[best]
        fitted[number] = heights[number] * response[best]
        left -= fitted[number]
    return left, places, heights

"""Colours for methods that have none of ours."""

from collections.abc import Iterable
from itertools import product

import numpy as np
from matplotlib.colors import to_hex, to_rgb
from numpy.typing import NDArray

# The eye tells greens apart best, and blues least.
WEIGHTS = np.array([3.0, 4.0, 2.0])
LUMA = np.array([0.3, 0.59, 0.11])
# A line of this brightness shows on white, and is not taken for black.
DARKEST, LIGHTEST = 0.2, 0.62
# A colour that the figure does not show counts as this many times further away than it is.
ELSEWHERE = 3.0


def distinct_colours(count: int, shown: Iterable[str], reserved: Iterable[str]) -> list[str]:
    """So many colours, each as unlike the others and those `shown` as can be, and none of the `reserved`."""
    choices = np.array(list(product(np.linspace(0.1, 0.85, 7), repeat=3)))
    choices = choices[(choices @ LUMA > DARKEST) & (choices @ LUMA < LIGHTEST)]
    nearest = np.minimum(_distance(choices, [*shown, "black"]), ELSEWHERE * _distance(choices, reserved))
    chosen: list[str] = []
    for _ in range(count):
        chosen.append(to_hex(choices[nearest.argmax()]))
        nearest = np.minimum(nearest, _distance(choices, chosen[-1:]))
    return chosen


def _distance(choices: NDArray, colours: Iterable[str]) -> NDArray:
    """From each of the `choices` (n, 3) to the nearest of the `colours`."""
    differences = choices[:, None] - np.array([to_rgb(colour) for colour in colours])
    return np.sqrt(differences**2 @ WEIGHTS).min(1)

"""Telling targets from range sidelobes, in the power along range at one Doppler and angle.

The pulse is not known. So a peak counts if no pulse could make it a sidelobe of stronger ones, or else if it stands
well over the cells around it, which would share such sidelobes. Powers are in units of the interference's.
"""

import numpy as np
from numpy.typing import NDArray

# A weaker peak may be chance.
LEAST_PEAK = 9.0
# At d resolution cells from a peak, sidelobes stay under NEAR_SIDELOBES / (d − ½)² of it. That is twice the most that
# an unweighted pulse gives. Those of a phase code stay under FAR_SIDELOBES at any distance.
NEAR_SIDELOBES, FAR_SIDELOBES = 0.5, 0.02
# The level around a cell is the QUANTILE of CELLS_AROUND on one side. A target has STANDING times that level.
QUANTILE, CELLS_AROUND, STANDING = 0.7, 5, 10.0


def own_peaks(power: NDArray, spacing: int = 1) -> tuple[NDArray, NDArray]:
    """The cells of `power` (K,) that hold a return of their own; and the most (K,) that sidelobes could give."""
    tops = np.flatnonzero(local_maxima(power, spacing) & (power > LEAST_PEAK))
    index, bound = np.arange(len(power)), np.zeros_like(power)
    own, least = np.zeros(len(power), bool), np.zeros_like(power)
    for top in tops[np.argsort(-power[tops], kind="stable")]:
        if power[top] > bound[top] or power[top] > STANDING * level_around(power, ~own, top, spacing):
            distance = np.maximum(np.abs(index - top) / spacing - 0.5, 0.5)
            least[top] = bound[top]
            bound += power[top] * (NEAR_SIDELOBES / distance**2 + (0 if own.any() else FAR_SIDELOBES))
            own[top] = True
    return np.flatnonzero(own), np.where(own, least, bound)


def local_maxima(power: NDArray, reach: int) -> NDArray:
    """(K,), true where no cell within `reach` has more `power` (K,)."""
    return np.lib.stride_tricks.sliding_window_view(np.pad(power, reach), 2 * reach + 1).argmax(1) == reach


def level_around(power: NDArray, usable: NDArray, cell: int, spacing: int = 1) -> float:
    """From the nearest `usable` (K,) cells on whichever side of `cell` is higher, as sidelobes may end there."""
    others, count = np.flatnonzero(usable), CELLS_AROUND * spacing
    sides = others[others < cell][-count:], others[others > cell][:count]
    return max((float(np.quantile(power[side], QUANTILE)) for side in sides if len(side)), default=0.0)

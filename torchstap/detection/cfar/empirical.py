"""Thresholds from the statistic of target-free cells, for a detector whose law is not known."""

import math

import numpy as np
import torch
from torch import Tensor

from torchstap.support.medians import kth_smallest

# A bin's own threshold may rest on one false alarm, and any that passed it would outrank the real targets.
RIDGE_MARGIN_DB = 6.0
# A threshold is read off the values only if this many exceed it. Beyond that, the tail is fitted.
FALSE_ALARMS = 50
# Target-free cells are made for no smaller a Pfa than this, as each costs a solve.
SMALLEST_COUNTED = 1e-3


def empirical_threshold(statistic_db: Tensor, pfa: float) -> float:
    """The lowest of the target-free values that at most a share `pfa` of them exceed."""
    values = statistic_db.flatten()
    return kth_smallest(values, max(1, len(values) - math.floor(pfa * len(values)))).item()


def tail_threshold(statistic_db: Tensor, pfa: float) -> float:
    """`empirical_threshold`, or for a Pfa that the values are too few for, a fit of their tail.

    The logarithm of the share that exceeds an amplitude is taken to fall as a power of it, between 1 and 2:
    a Weibull tail, between exponential and Gaussian.
    """
    last = FALSE_ALARMS / statistic_db.numel()
    if pfa >= last or last > 0.02:
        return empirical_threshold(statistic_db, pfa)
    shares = np.geomspace(min(0.1, 300 * last), last, 8)
    amplitudes = 10 ** (np.array([empirical_threshold(statistic_db, share) for share in shares]) / 20)
    if not np.isfinite(amplitudes).all():
        return math.inf
    depths = -np.log(np.append(shares, pfa))
    fits = [
        (*np.polyfit(row[:-1], amplitudes, 1, full=True)[:2], row) for row in depths ** np.linspace(0.5, 1, 11)[:, None]
    ]
    (slope, _), _, row = min(fits, key=lambda fit: fit[1].sum())
    return 20 * math.log10(max(amplitudes[-1] + slope * (row[-1] - row[-2]), 1e-30))


def simulated_thresholds(null_db: Tensor, pfa: float) -> tuple[Tensor, Tensor]:
    """Thresholds (D, S) from a target-free statistic (cells, D, S), and which of them are raised.

    Most Doppler bins behave alike and share one threshold. At the edge of the clutter ridge, clutter
    falls into the window in some cells and not in others, and the statistic's tail is some 20 dB
    higher. A bin that exceeds the shared threshold far too often leaves the pool and gets its own.
    For a Pfa below 1e-3 or one in the number of cells, all follow the pool's fitted tail, and
    the raised bins spread to their neighbours, where clutter shows too seldom to have been counted.
    """
    from scipy import stats

    raised = torch.zeros_like(null_db[0], dtype=torch.bool)
    wanted, pfa = pfa, max(pfa, SMALLEST_COUNTED, 1 / (len(null_db) + 1))
    too_often = stats.binom.isf(1e-3, len(null_db), pfa)
    while True:
        shared = empirical_threshold(null_db[:, ~raised], pfa)
        leaving = ((null_db > shared).sum(0) > too_often) & ~raised
        if not leaving.any():
            break
        raised |= leaving
    own = kth_smallest(null_db, len(null_db) + 1 - max(1, math.floor(pfa * (len(null_db) + 1))))
    further = tail_threshold(null_db[:, ~raised], wanted) - shared if wanted < pfa and math.isfinite(shared) else 0
    levels = torch.where(raised, own + RIDGE_MARGIN_DB, shared)
    if wanted < pfa / 3:
        levels, raised = (
            torch.stack([part.roll(shift, 0) for shift in (-1, 0, 1)]).amax(0) for part in (levels, raised)
        )
    return levels + further, raised

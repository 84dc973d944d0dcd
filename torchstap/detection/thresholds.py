"""Thresholds for a requested false-alarm probability."""

import math

import numpy as np
import torch
from torch import Tensor

RIDGE_MARGIN_DB = 6.0


def empirical_threshold(statistic_db: Tensor, pfa: float) -> float:
    """The lowest of the target-free values that at most a share `pfa` of them exceed."""
    values = statistic_db.flatten()
    return values.kthvalue(max(1, len(values) - math.floor(pfa * len(values)))).values.item()


def simulated_thresholds(null_db: Tensor, pfa: float) -> tuple[Tensor, Tensor]:
    """Thresholds (D, S) from a target-free statistic (cells, D, S), and which of them are raised.

    Most Doppler bins behave alike and share one threshold. At the edge of the clutter ridge, clutter
    falls into the window in some cells and not in others, and the statistic's tail is some 20 dB
    higher. A bin that exceeds the shared threshold far too often leaves the pool and gets its own.
    That one may rest on a single false alarm, and any that passed it would outrank the real targets, so
    it has a margin on top.
    """
    from scipy import stats

    raised = torch.zeros_like(null_db[0], dtype=torch.bool)
    too_often = stats.binom.isf(1e-3, len(null_db), pfa)
    while True:
        shared = empirical_threshold(null_db[:, ~raised], pfa)
        leaving = ((null_db > shared).sum(0) > too_often) & ~raised
        if not leaving.any():
            break
        raised |= leaving
    own = null_db.kthvalue(len(null_db) + 1 - max(1, math.floor(pfa * (len(null_db) + 1))), dim=0).values
    return torch.where(raised, own + RIDGE_MARGIN_DB, shared), raised


def order_statistic_thresholds(statistic_db: Tensor, pfa: float, tail: float) -> Tensor:
    """Thresholds (D, S) for the output power of an adaptive filter, (range, D, S), without simulation.

    With the true covariance that power is exponential with mean 1, and the threshold is −ln Pfa. An
    estimated covariance makes the mean wrong, by an amount that depends on the solver, the scene and
    the Doppler bin. But no cell helped to estimate its own filter, so the cube shows that amount: the
    threshold is a multiple of each bin's middle value along range, which a few targets do not move.

    The multiple allows for the scatter of that middle value, and for a mean that varies between cells
    with relative variance `tail`. That makes the power Lomax: P(z > t) = (1 + tail · t)^(−1 / tail).
    """
    from scipy import optimize, special, stats

    cells = len(statistic_db)
    rank = math.ceil(0.6 * cells)
    # The share of the distribution above the rank-th value follows a beta law, whatever the distribution.
    nodes, weights = special.roots_legendre(400)
    exponent = 15 * (nodes - 1) / 2 + math.log(5)  # Of −ln(share), which is what small Pfa is sensitive to.
    depth = np.exp(exponent)
    density = weights * depth * np.exp(-depth) * stats.beta.pdf(np.exp(-depth), cells - rank + 1, rank)
    if cells > 200:  # The law is then too narrow for fixed nodes, and its quantiles serve.
        depth, density = -np.log(stats.beta.ppf((nodes + 1) / 2, cells - rank + 1, rank)), weights
    tail = max(tail, 1e-9)

    def excess(log_multiple: float) -> float:
        survival = np.exp(-np.log1p(math.exp(log_multiple) * np.expm1(tail * depth)) / tail)
        return math.log(np.average(survival, weights=density) + 1e-300) - math.log(pfa)

    multiple_db = 10 / math.log(10) * optimize.brentq(excess, -40, 80)
    return statistic_db.kthvalue(rank, dim=0).values + multiple_db

"""Thresholds for a filter's output power, in closed form from its level along range."""

import math
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchstap.support.medians import kth_smallest, true_median

# An adaptive filter's tail is fitted at this Pfa, within these limits. The usual one weighs as this many passes.
TAIL_PFA, TAIL_LIMITS, USUAL_TAIL, TAIL_PRIOR_COUNT = 1e-3, (0.002, 0.1), 0.015, 30
# Fewer cells or Doppler bins than this cannot show whether the bins are alike.
FEWEST_POOLED = 12
# A level this many standard deviations from the usual is the bin's own, however alike the others are.
OUTLYING = 2.5
# A level that all bins share counts as one from this many cells.
POOLED_CELLS = 1000
# So many values give the tail thousands of passes.
MOST_FITTED = 4_000_000


def order_statistic_thresholds(statistic_db: Tensor, pfa: float, tail: float | None) -> Tensor:
    """Thresholds (D, S) for the output power of an adaptive filter, (range, D, S), without simulation.

    With the true covariance that power is exponential with mean 1, and the threshold is −ln Pfa. An
    estimated covariance makes the mean wrong, by an amount that depends on the solver, the scene and
    the Doppler bin. But no cell helped to estimate its own filter, so the cube shows that amount: the
    threshold is a multiple of each bin's middle value along range, which a few targets do not move.

    The multiple allows for the scatter of that middle value, and for a mean that varies between cells
    with relative variance `tail`. That makes the power Lomax: P(z > t) = (1 + tail · t)^(−1 / tail).
    None takes `tail` from the cube as well, by `_fitted_tail`.
    """
    cells = len(statistic_db)
    # A higher rank is less swayed by a few cells that are levelled too far, and so suits a fitted tail.
    rank = math.ceil((0.7 if tail is None else 0.6) * cells)
    level = kth_smallest(statistic_db, rank)
    return level + _multiple_db(
        cells, rank, pfa, _fitted_tail(statistic_db - level, cells, rank) if tail is None else tail
    )


def pooled_thresholds(statistic_db: Tensor, pfa: float, tail: float | None, lowest_db: float = -math.inf) -> Tensor:
    """`order_statistic_thresholds`, in which bins that are alike share their level.

    A bin's own level rests on few cells. That costs sensitivity, and in a short cube some thresholds fall far too low
    by chance. So each level is drawn towards the median of all, as far as chance explains their differences. None
    stays more than `lowest_db` under that median.
    """
    cells = len(statistic_db)
    rank = math.ceil((0.7 if tail is None else 0.6) * cells)
    level, share = kth_smallest(statistic_db, rank), rank / (cells + 1)
    if level[:, 0].numel() < FEWEST_POOLED or cells < FEWEST_POOLED or not level.isfinite().all():
        return order_statistic_thresholds(statistic_db, pfa, tail)
    usual = true_median(level.flatten(), 0)
    excess = level - usual
    chance = 10 / math.log(10) * math.sqrt(share / (1 - share) / (cells + 2)) / -math.log1p(-share)
    spread = excess.clamp(-OUTLYING * chance, OUTLYING * chance).square().mean()
    trust = 1 - chance**2 / torch.maximum(spread, (excess / OUTLYING).square()).clamp_min(chance**2)
    level = usual + (trust * excess).clamp_min(lowest_db)
    # The multiple for a level that is known exactly, and the margin that a bin's own level needs on top.
    exact = (POOLED_CELLS, round(share * (POOLED_CELLS + 1)))
    if tail is None:
        margin = _multiple_db(cells, rank, TAIL_PFA, USUAL_TAIL) - _multiple_db(*exact, TAIL_PFA, USUAL_TAIL)
        step = math.ceil(statistic_db.numel() / MOST_FITTED)
        tail = _fitted_tail(statistic_db[:, ::step] - (level + trust * margin)[::step], *exact)
    least = _multiple_db(*exact, pfa, tail)
    return level + least + trust * (_multiple_db(cells, rank, pfa, tail) - least)


def _fitted_tail(relative_db: Tensor, cells: int, rank: int) -> float:
    """The `tail` that explains how often the cube passes its threshold for 1e-3, or a usual one if it is too small.

    `relative_db` is over a level that is the value of that `rank` among so many `cells`.
    Cells whose highest value is far beyond that hold targets, and do not count.
    """
    from scipy import optimize

    bins = relative_db[0].numel()
    multiple_db = _multiple_db(cells, rank, TAIL_PFA, USUAL_TAIL)
    quiet = relative_db.amax((1, 2)) < _multiple_db(cells, rank, TAIL_PFA / bins, USUAL_TAIL)
    passing = (relative_db > multiple_db).sum((1, 2))[quiet]
    observed = (passing.sum().item() + TAIL_PRIOR_COUNT) / (len(passing) * bins + TAIL_PRIOR_COUNT / TAIL_PFA)

    def excess(tail: float) -> float:
        return _false_alarm_rate(cells, rank, multiple_db, tail) - observed

    low, high = TAIL_LIMITS
    return low if excess(low) >= 0 else high if excess(high) <= 0 else optimize.brentq(excess, low, high)


@lru_cache(maxsize=64)
def _multiple_db(cells: int, rank: int, pfa: float, tail: float) -> float:
    from scipy import optimize

    return optimize.brentq(lambda db: math.log((_false_alarm_rate(cells, rank, db, tail) + 1e-300) / pfa), -170, 350)


def _false_alarm_rate(cells: int, rank: int, multiple_db: float, tail: float) -> float:
    (depth, density), tail = _level_law(cells, rank), max(tail, 1e-9)
    return np.average(np.exp(-np.log1p(10 ** (multiple_db / 10) * np.expm1(tail * depth)) / tail), weights=density)


@lru_cache(maxsize=16)
def _level_law(cells: int, rank: int) -> tuple[NDArray, NDArray]:
    """Nodes and weights for −ln of the share of a distribution above the middle value, which follows a beta law."""
    from scipy import special, stats

    shape = (cells - rank + 1, rank)
    nodes, weights = special.roots_legendre(400)
    if cells > 200:  # The law is then too narrow for fixed nodes, and its quantiles serve.
        return -np.log(stats.beta.ppf((nodes + 1) / 2, *shape)), weights
    depth = 5 * np.exp(15 * (nodes - 1) / 2)  # Even in its logarithm, which is what a small Pfa is sensitive to.
    return depth, weights * depth * np.exp(-depth) * stats.beta.pdf(np.exp(-depth), *shape)

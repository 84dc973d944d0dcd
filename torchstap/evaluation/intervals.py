"""Estimates with 95% confidence intervals. Trials are independent; the cells within one are not."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    def columns(self, name: str) -> dict[str, float]:
        return {name: self.value, f"{name}_low": self.low, f"{name}_high": self.high}

    def decibels(self) -> "Estimate":
        return Estimate(*(10 * np.log10(np.maximum(self, 1e-30))))


def proportion(hits: NDArray) -> Estimate:
    """The share of true cells in `hits` (trials, …).

    Clopper and Pearson's interval, for the number of independent cells that would give the variance seen
    between trials (Korn and Graubard). Where none is seen, each trial counts as one cell.
    """
    return share(hits.reshape(len(hits), -1).sum(1), np.full(len(hits), hits[0].size))


def share(hits: NDArray, tried: NDArray) -> Estimate:
    """`proportion` from the counts of each trial, which may have tried different numbers of cells."""
    hits, tried = hits[tried > 0].astype(float), tried[tried > 0].astype(float)
    if not (trials := len(hits)):
        return Estimate(0.0, 0.0, 1.0)
    value, cells = hits.sum() / tried.sum(), float(trials)
    if tried.sum() > trials > 1 and (hits / tried).var() > 0:
        spread = ((hits - value * tried) / tried.mean()).var(ddof=1)
        cells = np.clip(value * (1 - value) * trials / spread, trials, tried.sum())
    low = stats.beta.ppf(0.025, value * cells, (1 - value) * cells + 1) if value > 0 else 0.0
    high = stats.beta.ppf(0.975, value * cells + 1, (1 - value) * cells) if value < 1 else 1.0
    return Estimate(value, low, high)


def mean(values: NDArray) -> Estimate:
    """Student's interval."""
    margin = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values) if len(values) > 1 else np.nan
    return Estimate(values.mean(), values.mean() - margin, values.mean() + margin)


def median(values: NDArray) -> Estimate:
    """The interval between two order statistics, which holds for any distribution."""
    ordered = np.sort(values)
    outside = max(0, int(stats.binom.ppf(0.025, len(values), 0.5)) - 1)
    return Estimate(float(np.median(ordered)), ordered[outside], ordered[-1 - outside])

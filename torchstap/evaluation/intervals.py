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
    by_trial = hits.reshape(len(hits), -1).mean(1)
    share, cells = by_trial.mean(), float(len(hits))
    if hits.size > len(hits) > 1 and by_trial.var() > 0:
        cells = np.clip(share * (1 - share) * len(hits) / by_trial.var(ddof=1), len(hits), hits.size)
    low = stats.beta.ppf(0.025, share * cells, (1 - share) * cells + 1) if share > 0 else 0.0
    high = stats.beta.ppf(0.975, share * cells + 1, (1 - share) * cells) if share < 1 else 1.0
    return Estimate(share, low, high)


def mean(values: NDArray) -> Estimate:
    """Student's interval."""
    margin = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values) if len(values) > 1 else np.nan
    return Estimate(values.mean(), values.mean() - margin, values.mean() + margin)


def median(values: NDArray) -> Estimate:
    """The interval between two order statistics, which holds for any distribution."""
    ordered, outside = np.sort(values), max(0, int(stats.binom.ppf(0.025, len(values), 0.5)) - 1)
    return Estimate(float(np.median(ordered)), ordered[outside], ordered[-1 - outside])

"""Normalising the statistic, and its thresholds for a requested false-alarm probability."""

from torchstap.detection.cfar.empirical import (
    FALSE_ALARMS,
    RIDGE_MARGIN_DB,
    SMALLEST_COUNTED,
    empirical_threshold,
    simulated_thresholds,
    tail_threshold,
)
from torchstap.detection.cfar.order_statistic import order_statistic_thresholds, pooled_thresholds

__all__ = [
    "FALSE_ALARMS",
    "RIDGE_MARGIN_DB",
    "SMALLEST_COUNTED",
    "empirical_threshold",
    "order_statistic_thresholds",
    "pooled_thresholds",
    "simulated_thresholds",
    "tail_threshold",
]

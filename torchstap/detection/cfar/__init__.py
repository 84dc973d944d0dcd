"""Normalising the statistic, and its thresholds for a requested false-alarm probability."""

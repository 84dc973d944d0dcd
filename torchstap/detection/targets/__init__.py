"""From the peaks of a statistic to one row for each target."""

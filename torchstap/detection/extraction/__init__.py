"""From the peaks of the statistic to one row for each target."""

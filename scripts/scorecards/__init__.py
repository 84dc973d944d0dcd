"""The scorecard of `detect`. `scripts/scorecard` runs it."""

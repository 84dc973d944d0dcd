"""Released names that `detect` no longer uses. The earlier import paths lead here; see `aliases`."""

"""What `detect` says beside its rows: the sensitivity, the adapted filter and the warnings."""

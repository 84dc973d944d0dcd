"""Working on all the CPIs of a `Recording`, one at a time."""

from torchstap.recordings.calibration import Calibrated, calibrate
from torchstap.recordings.searching import search

__all__ = ["Calibrated", "calibrate", "search"]

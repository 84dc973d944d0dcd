"""The signal model: radar parameters, steering vectors and the dictionary."""

from torchstap.model.array import Array
from torchstap.model.calibration import calibration_error, pointing_bias, remove_ramp
from torchstap.model.dictionary import Dictionary
from torchstap.model.flaws import ArrayFlaws
from torchstap.model.flight import Flight
from torchstap.model.learned import LearnedDictionary
from torchstap.model.radar import Radar
from torchstap.model.steering import frequency_grid, space_time_steering, steering

__all__ = [
    "Array",
    "ArrayFlaws",
    "Dictionary",
    "Flight",
    "LearnedDictionary",
    "Radar",
    "calibration_error",
    "frequency_grid",
    "pointing_bias",
    "remove_ramp",
    "space_time_steering",
    "steering",
]

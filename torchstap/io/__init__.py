"""Reading and writing cubes, and preparing them for detection."""

from torchstap.io.calibration import read_calibration, read_calibrations
from torchstap.io.cube import Cube, write_cube
from torchstap.io.mountaintop import read_mountaintop
from torchstap.io.positions import read_positions
from torchstap.io.reader import read_cube, read_cubes, read_vector
from torchstap.io.recording import Recording
from torchstap.io.steering_table import read_steering_table
from torchstap.io.targets import KnownTarget, read_targets
from torchstap.preprocessing.compression import chirp, compress
from torchstap.preprocessing.noise import estimate_noise_power

__all__ = [
    "Cube",
    "KnownTarget",
    "Recording",
    "chirp",
    "compress",
    "estimate_noise_power",
    "read_calibration",
    "read_calibrations",
    "read_cube",
    "read_cubes",
    "read_mountaintop",
    "read_positions",
    "read_steering_table",
    "read_targets",
    "read_vector",
    "write_cube",
]

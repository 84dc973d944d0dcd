"""Reading and writing cubes, and preparing them for detection."""

from torchstap.io.calibration import read_calibration
from torchstap.io.compression import chirp, compress
from torchstap.io.cube import Cube, write_cube
from torchstap.io.mountaintop import read_mountaintop
from torchstap.io.noise import estimate_noise_power
from torchstap.io.reader import read_cube, read_cubes, read_vector

__all__ = [
    "Cube",
    "chirp",
    "compress",
    "estimate_noise_power",
    "read_calibration",
    "read_cube",
    "read_cubes",
    "read_mountaintop",
    "read_vector",
    "write_cube",
]

"""Sparse space-time adaptive processing with array self-calibration."""

from torchstap.detection import (
    AMF,
    D3LS,
    DPCA,
    AutoAMF,
    Detection,
    Detections,
    Detector,
    MedianCFAR,
    OptimumAMF,
    ParametricAMF,
    PostDopplerAMF,
    PrincipalComponentAMF,
    SampleMatrixAMF,
    calibrate_dictionary,
    detect,
    inspect_cube,
)
from torchstap.io import Cube, Recording, read_cube, read_cubes, read_mountaintop
from torchstap.model import Array, Dictionary, Flight, LearnedDictionary, Radar, calibration_error
from torchstap.preprocessing.noise import estimate_noise_power
from torchstap.simulation import Clutter, Jammer, Scatterers, Scene, Simulation, Target
from torchstap.solvers import ADM, ADMT, IAA, JIEADM, SBL, BasisPursuit, Solution, Solver, UnrolledJIEADM, UnrolledSBL
from torchstap.support.checks import DataWarning, InputError

__version__ = "0.4.0"

__all__ = [
    "ADM",
    "ADMT",
    "AMF",
    "D3LS",
    "DPCA",
    "IAA",
    "JIEADM",
    "SBL",
    "Array",
    "AutoAMF",
    "BasisPursuit",
    "Clutter",
    "Cube",
    "DataWarning",
    "Detection",
    "Detections",
    "Detector",
    "Dictionary",
    "Flight",
    "InputError",
    "Jammer",
    "LearnedDictionary",
    "MedianCFAR",
    "OptimumAMF",
    "ParametricAMF",
    "PostDopplerAMF",
    "PrincipalComponentAMF",
    "Radar",
    "Recording",
    "SampleMatrixAMF",
    "Scatterers",
    "Scene",
    "Simulation",
    "Solution",
    "Solver",
    "Target",
    "UnrolledJIEADM",
    "UnrolledSBL",
    "calibrate_dictionary",
    "calibration_error",
    "detect",
    "estimate_noise_power",
    "inspect_cube",
    "read_cube",
    "read_cubes",
    "read_mountaintop",
]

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
    detect,
    inspect_cube,
)
from torchstap.io import Cube, estimate_noise_power, read_cube, read_cubes, read_mountaintop
from torchstap.model import DataWarning, Dictionary, Flight, InputError, Radar, calibration_error
from torchstap.simulation import Clutter, Jammer, Scatterers, Scene, Simulation, Target
from torchstap.solvers import ADM, ADMT, IAA, JIEADM, SBL, BasisPursuit, Solution, Solver, UnrolledJIEADM

__version__ = "0.1.0"

__all__ = [
    "ADM",
    "ADMT",
    "AMF",
    "D3LS",
    "DPCA",
    "IAA",
    "JIEADM",
    "SBL",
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
    "MedianCFAR",
    "OptimumAMF",
    "ParametricAMF",
    "PostDopplerAMF",
    "PrincipalComponentAMF",
    "Radar",
    "SampleMatrixAMF",
    "Scatterers",
    "Scene",
    "Simulation",
    "Solution",
    "Solver",
    "Target",
    "UnrolledJIEADM",
    "calibration_error",
    "detect",
    "estimate_noise_power",
    "inspect_cube",
    "read_cube",
    "read_cubes",
    "read_mountaintop",
]

"""From cubes to detections."""

from torchstap.detection.amf import AMF, OptimumAMF, PrincipalComponentAMF, SampleMatrixAMF, adaptive_weights
from torchstap.detection.auto import AutoAMF
from torchstap.detection.d3ls import D3LS
from torchstap.detection.detector import Detector, Scores, Windows
from torchstap.detection.dpca import DPCA
from torchstap.detection.inspection import Finding, Inspection, inspect_cube
from torchstap.detection.median_cfar import MedianCFAR
from torchstap.detection.metrics import adapted_pattern, estimated_sinr_loss, minimum_detectable_doppler
from torchstap.detection.parametric import ParametricAMF
from torchstap.detection.pipeline import Detection, Detections, detect
from torchstap.detection.post_doppler import PostDopplerAMF

__all__ = [
    "AMF",
    "D3LS",
    "DPCA",
    "AutoAMF",
    "Detection",
    "Detections",
    "Detector",
    "Finding",
    "Inspection",
    "MedianCFAR",
    "OptimumAMF",
    "ParametricAMF",
    "PostDopplerAMF",
    "PrincipalComponentAMF",
    "SampleMatrixAMF",
    "Scores",
    "Windows",
    "adapted_pattern",
    "adaptive_weights",
    "detect",
    "estimated_sinr_loss",
    "inspect_cube",
    "minimum_detectable_doppler",
]

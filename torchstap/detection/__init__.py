"""From cubes to detections."""

from torchstap.detection.amf import AMF, OptimumAMF, PrincipalComponentAMF, SampleMatrixAMF, adaptive_weights
from torchstap.detection.d3ls import D3LS
from torchstap.detection.detector import Detector, Scores, Windows
from torchstap.detection.median_cfar import MedianCFAR
from torchstap.detection.pipeline import Detection, Detections, detect

__all__ = [
    "AMF",
    "D3LS",
    "Detection",
    "Detections",
    "Detector",
    "MedianCFAR",
    "OptimumAMF",
    "PrincipalComponentAMF",
    "SampleMatrixAMF",
    "Scores",
    "Windows",
    "adaptive_weights",
    "detect",
]

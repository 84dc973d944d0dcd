"""From cubes to detections."""

from torchstap.calibration.selection import calibrate_dictionary
from torchstap.detection.detectors.amf import AMF, OptimumAMF, PrincipalComponentAMF, SampleMatrixAMF
from torchstap.detection.detectors.auto import AutoAMF
from torchstap.detection.detectors.base import Detector
from torchstap.detection.detectors.d3ls import D3LS
from torchstap.detection.detectors.dpca import DPCA
from torchstap.detection.detectors.median_cfar import MedianCFAR
from torchstap.detection.detectors.parametric import ParametricAMF
from torchstap.detection.detectors.post_doppler import PostDopplerAMF
from torchstap.detection.inspection import Inspection, inspect_cube
from torchstap.detection.pipeline import detect
from torchstap.detection.report.results import Detections
from torchstap.detection.report.sensitivity import Sensitivity
from torchstap.detection.targets.rows import Detection
from torchstap.detection.windows import Places, Scores, Windows
from torchstap.interference.amf import adaptive_weights
from torchstap.interference.metrics import adapted_pattern, estimated_sinr_loss, minimum_detectable_doppler
from torchstap.interference.model import Model
from torchstap.interference.precision import Precision
from torchstap.interference.sparse import SparseCovariance
from torchstap.preprocessing.findings import Finding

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
    "Model",
    "OptimumAMF",
    "ParametricAMF",
    "Places",
    "PostDopplerAMF",
    "Precision",
    "PrincipalComponentAMF",
    "SampleMatrixAMF",
    "Scores",
    "Sensitivity",
    "SparseCovariance",
    "Windows",
    "adapted_pattern",
    "adaptive_weights",
    "calibrate_dictionary",
    "detect",
    "estimated_sinr_loss",
    "inspect_cube",
    "minimum_detectable_doppler",
]

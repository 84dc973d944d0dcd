"""Seeded Monte Carlo studies, their metrics and their reports."""

from torchstap.evaluation.along_range import RangeStudy
from torchstap.evaluation.benchmark import run_benchmark
from torchstap.evaluation.bounds import calibration_bound
from torchstap.evaluation.detection import DetectionStudy, Probe
from torchstap.evaluation.false_alarms import FalseAlarmStudy
from torchstap.evaluation.few_cells import FewCellsStudy
from torchstap.evaluation.filters import FilterStudy
from torchstap.evaluation.measured import MeasuredStudy
from torchstap.evaluation.profiles import ProfileStudy
from torchstap.evaluation.ranking import RankingStudy
from torchstap.evaluation.report import Report, merge
from torchstap.evaluation.runner import run_study
from torchstap.evaluation.study import Case, Method, Study
from torchstap.evaluation.timing import TimingStudy
from torchstap.interference.metrics import sinr_loss
from torchstap.model import calibration_error, pointing_bias

__all__ = [
    "Case",
    "DetectionStudy",
    "FalseAlarmStudy",
    "FewCellsStudy",
    "FilterStudy",
    "MeasuredStudy",
    "Method",
    "Probe",
    "ProfileStudy",
    "RangeStudy",
    "RankingStudy",
    "Report",
    "Study",
    "TimingStudy",
    "calibration_bound",
    "calibration_error",
    "merge",
    "pointing_bias",
    "run_benchmark",
    "run_study",
    "sinr_loss",
]

"""Seeded Monte Carlo studies, their metrics and their reports."""

from torchstap.evaluation.benchmark import run_benchmark
from torchstap.evaluation.bounds import calibration_bound
from torchstap.evaluation.report import Report, merge
from torchstap.evaluation.runner import run_study
from torchstap.evaluation.studies.along_range import RangeStudy
from torchstap.evaluation.studies.convergence import ConvergenceStudy
from torchstap.evaluation.studies.detection import DetectionStudy, Probe
from torchstap.evaluation.studies.false_alarms import FalseAlarmStudy
from torchstap.evaluation.studies.few_cells import FewCellsStudy
from torchstap.evaluation.studies.filters import FilterStudy
from torchstap.evaluation.studies.measured import MeasuredStudy
from torchstap.evaluation.studies.profiles import ProfileStudy
from torchstap.evaluation.studies.ranking import RankingStudy
from torchstap.evaluation.studies.timing import TimingStudy
from torchstap.evaluation.study import Case, Method, Study
from torchstap.interference.metrics import sinr_loss
from torchstap.model import calibration_error, pointing_bias

__all__ = [
    "Case",
    "ConvergenceStudy",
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

"""Training solvers with Lightning."""

from torchstap.training.data.batch import Batch, SteeredBatch, WindowBatch
from torchstap.training.data.measured import MeasuredCells
from torchstap.training.data.ranges import SceneRanges
from torchstap.training.data.recorded import RecordedCells
from torchstap.training.data.simulated import SimulatedScenes
from torchstap.training.divergence import DivergenceError
from torchstap.training.fit import fit, read_log
from torchstap.training.losses.detection import DetectionLoss
from torchstap.training.losses.solutions import HeldOutLoss, SelfSupervisedLoss, SinrLoss, SupervisedLoss
from torchstap.training.module import UnrolledTraining
from torchstap.training.runs import Comparison, compare_runs
from torchstap.training.schedules import cosine_decay

__all__ = [
    "Batch",
    "Comparison",
    "DetectionLoss",
    "DivergenceError",
    "HeldOutLoss",
    "MeasuredCells",
    "RecordedCells",
    "SceneRanges",
    "SelfSupervisedLoss",
    "SimulatedScenes",
    "SinrLoss",
    "SteeredBatch",
    "SupervisedLoss",
    "UnrolledTraining",
    "WindowBatch",
    "compare_runs",
    "cosine_decay",
    "fit",
    "read_log",
]

"""Training solvers with Lightning."""

from torchstap.training.batch import Batch, SteeredBatch
from torchstap.training.data import MeasuredCells, SimulatedScenes
from torchstap.training.fit import fit, read_log
from torchstap.training.losses import HeldOutLoss, SelfSupervisedLoss, SinrLoss, SupervisedLoss
from torchstap.training.module import DivergenceError, UnrolledTraining
from torchstap.training.scenes import SceneRanges

__all__ = [
    "Batch",
    "DivergenceError",
    "HeldOutLoss",
    "MeasuredCells",
    "SceneRanges",
    "SelfSupervisedLoss",
    "SimulatedScenes",
    "SinrLoss",
    "SteeredBatch",
    "SupervisedLoss",
    "UnrolledTraining",
    "fit",
    "read_log",
]

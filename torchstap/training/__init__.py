"""Training `UnrolledJIEADM` with Lightning."""

from torchstap.training.data import MeasuredCells, SimulatedScenes
from torchstap.training.fit import fit, read_log
from torchstap.training.losses import Batch, HeldOutLoss, SelfSupervisedLoss, SupervisedLoss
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
    "SupervisedLoss",
    "UnrolledTraining",
    "fit",
    "read_log",
]

"""The likelihood that `SBL`, `UnrolledSBL` and `calibrate_dictionary` maximise, and their one step on it."""

from torchstap.solvers.bayes.likelihood import Likelihood, Model

__all__ = ["Likelihood", "Model"]

"""Figures. Each function returns a Matplotlib figure, which `save` writes; none needs a display."""

from torchstap.plots.detections import gain_phase_figure, profile_figure, statistic_figure
from torchstap.plots.studies import study_figures
from torchstap.plots.style import save
from torchstap.plots.training import training_figure

__all__ = ["gain_phase_figure", "profile_figure", "save", "statistic_figure", "study_figures", "training_figure"]

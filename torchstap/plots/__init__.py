"""Figures. Each function returns a Matplotlib figure, which `save` writes; none needs a display."""

from torchstap.plots.arrays import dictionary_figure, direction_figure
from torchstap.plots.detections import gain_phase_figure, profile_figure, statistic_figure
from torchstap.plots.filters import pattern_figure, sinr_loss_figure
from torchstap.plots.flight import flight_figure
from torchstap.plots.latex import latex_table
from torchstap.plots.overview import overview_figure
from torchstap.plots.sensitivity import sensitivity_figure
from torchstap.plots.studies import study_figures
from torchstap.plots.style import save
from torchstap.plots.training import learning_curves_figure, parameter_figure, sweep_figure, training_figure

__all__ = [
    "dictionary_figure",
    "direction_figure",
    "flight_figure",
    "gain_phase_figure",
    "latex_table",
    "learning_curves_figure",
    "overview_figure",
    "parameter_figure",
    "pattern_figure",
    "profile_figure",
    "save",
    "sensitivity_figure",
    "sinr_loss_figure",
    "statistic_figure",
    "study_figures",
    "sweep_figure",
    "training_figure",
]

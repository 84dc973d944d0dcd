"""Figures of training runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchstap.plots.style import as_text, finish, panels

# A parameter with more values than this, or with more than one axis, is drawn as a histogram.
MOST_LAYERS = 100
# Of more runs than this, only the best get a colour and a label.
MOST_NAMED = 10
PANEL, COLOUR = (3.3, 2.6), "#009E73"


def training_figure(log: pd.DataFrame, parameters: Mapping[str, Tensor]) -> Figure:
    """The loss by step, and each learned parameter by layer."""
    figure, (loss, *axes) = panels(1 + len(parameters), 4, PANEL, share=False)
    for stage, style in (("train", "o-"), ("validation", "s--")):
        if f"{stage}_loss" in log:
            loss.plot(log["step"], log[f"{stage}_loss"], style, markersize=4, label=stage.capitalize())
    loss.set(xlabel="Step", ylabel="Loss")
    loss.legend(frameon=False)
    loss.grid(alpha=0.3)
    _draw_parameters(axes, parameters)
    return figure


def parameter_figure(parameters: Mapping[str, Tensor]) -> Figure:
    """Each learned parameter by layer, or as a histogram if it has many values. Of a complex one, the magnitude."""
    figure, axes = panels(len(parameters), 4, PANEL, share=False)
    _draw_parameters(axes, parameters)
    return figure


def _draw_parameters(axes: Sequence[Axes], parameters: Mapping[str, Tensor]) -> None:
    for axis, (name, given) in zip(axes, parameters.items(), strict=True):
        values = (given.abs() if given.is_complex() else given).double().flatten().numpy(force=True)
        symbol = {"beta": "β", "tau": "τ", "rho": "ρ"}.get(name, as_text(name.replace("_", " ").capitalize()))
        if given.squeeze().ndim > 1 or len(values) > MOST_LAYERS:
            axis.hist(values.round(9), 30, color=COLOUR)
            axis.set(xlabel=symbol, ylabel="Values")
        else:
            axis.plot(range(1, len(values) + 1), values, "o-", markersize=4, color=COLOUR)
            logarithmic = name in ("beta", "rho") and values.min() > 0
            axis.set(xlabel="Layer", ylabel=symbol, yscale="log" if logarithmic else "linear")
            axis.locator_params("x", integer=True, min_n_ticks=1)
        axis.grid(alpha=0.3)


def learning_curves_figure(logs: Mapping[str, pd.DataFrame]) -> Figure:
    """The training and the validation loss by step, for each run by its label. The best runs come first."""
    figure, axes = panels(2, size=(4.2, 3.4))
    for axis, stage in zip(axes, ("train", "validation"), strict=True):
        for rank, (label, log) in enumerate(logs.items()):
            named = {"label": as_text(label), "color": f"C{rank}", "marker": "os^vD"[rank % 5], "markersize": 4}
            style: dict[str, Any] = named if rank < MOST_NAMED else {"color": "0.8", "marker": ".", "zorder": 1}
            if f"{stage}_loss" in log:
                axis.plot(log["step"], log[f"{stage}_loss"], **style)
        axis.set_title(stage.capitalize(), fontsize=10)
    return finish(figure, axes, "Step", "Loss")


def sweep_figure(runs: pd.DataFrame, settings: Sequence[str]) -> Figure:
    """Each run's `validation_loss` against each of the columns `settings`."""
    figure, axes = panels(len(settings), 3, (3.8, 3.0), share=False)
    for axis, name in zip(axes, settings, strict=True):
        values = runs[name]
        numeric = pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)
        axis.plot(values if numeric else values.map(as_text), runs.validation_loss, "o", color=COLOUR)
        wide = numeric and values.max() > 10 * values.min() > 0
        axis.set(xlabel=as_text(name), **({"xscale": "log"} if wide else {}))
        if pd.api.types.is_integer_dtype(values) and not wide:
            axis.locator_params("x", integer=True)
    return finish(figure, axes, y="Best validation loss")

"""The figure of a training run."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure
from torch import Tensor

from torchstap.plots.style import panels


def training_figure(log: pd.DataFrame, parameters: Mapping[str, Tensor]) -> Figure:
    """The loss by step, and each learned parameter by layer."""
    figure, (loss, *axes) = panels(1 + len(parameters), 4, (3.3, 2.6), share=False)
    for stage, style in (("train", "o-"), ("validation", "s--")):
        loss.plot(log["step"], log[f"{stage}_loss"], style, markersize=4, label=stage.capitalize())
    loss.set(xlabel="Step", ylabel="Loss")
    loss.legend(frameon=False)
    for axis, (name, values) in zip(axes, parameters.items(), strict=True):
        axis.plot(range(1, len(values) + 1), values.numpy(force=True), "o-", markersize=4, color="#009E73")
        symbol = {"beta": "β", "tau": "τ", "rho": "ρ"}.get(name, name.replace("_", " ").capitalize())
        axis.set(xlabel="Layer", ylabel=symbol, yscale="log" if name in ("beta", "rho") else "linear")
        axis.locator_params("x", integer=True)
    for axis in (loss, *axes):
        axis.grid(alpha=0.3)
    return figure

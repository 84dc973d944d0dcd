"""SINR loss over range and Doppler."""

import pandas as pd
from matplotlib.figure import Figure

from torchstap.plots.style import DOPPLER, RANGE, label_of, panels

DEEPEST_DB = -25


def range_doppler_figure(table: pd.DataFrame) -> Figure:
    """A map for each case (down) and method (across), dark where the SINR lies far below the SNR."""
    cases, methods = list(table.case.unique()), list(table.method.unique())
    figure, axes = panels(len(cases) * len(methods), len(methods), (2.6, 2.0))
    for (case, method), points in table.groupby(["case", "method"], sort=False):
        axis = axes[cases.index(case) * len(methods) + methods.index(method)]
        level = points.pivot(index="doppler", columns="range_cell", values="kept_db")
        image = axis.pcolormesh(
            level.columns, level.index, level, vmin=DEEPEST_DB, vmax=0, cmap="magma", rasterized=True
        )
        axis.set_title(f"{label_of(str(method))}\n{case}", fontsize=9)
    figure.supxlabel(RANGE, fontsize=10)
    figure.supylabel(DOPPLER, fontsize=10)
    figure.colorbar(image, ax=axes, label="SINR over the SNR without clutter (dB)", aspect=40, extend="min")
    return figure

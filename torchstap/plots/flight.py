"""The detections of a whole recording."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from torchstap.plots.style import RANGE, panels

# Without the palest, in which a small mark would not show.
COLOURS = ListedColormap(colormaps["magma_r"](np.linspace(0.25, 1, 192)))
# For each panel, the first of these columns that the table has.
QUANTITIES = (
    {"range_m": "Range (m)", "range_position": RANGE},
    {"velocity_mps": "Closing speed (m/s)", "doppler_hz": "Doppler (Hz)", "doppler": "Doppler\n(cycles per pulse)"},
    {
        "angle_deg": "Angle (degrees)",
        "azimuth_deg": "Azimuth (degrees)",
        "spatial": "Spatial frequency\n(cycles per element)",
    },
)
# One for the limits of each PRF. Those of more would hide the detections.
DASHES = (":", "--", "-.", "-")


def flight_figure(table: pd.DataFrame, cpis: Collection[int] = (), lacking: Collection[int] = ()) -> Figure:
    """Range, speed and angle by CPI, in physical units where the `table` of detections has them.

    Args:
        table: From `torchstap.recordings.search`, or detections.csv.
        cpis: The numbers of all, so that those without a row have their place too.
        lacking: Those that were not searched, which are shaded.
    """
    figure, axes = panels(3, 1, (8.0, 2.2), share=False)
    numbers = [*cpis, *table.cpi] or [0]
    rows = table.sort_values("statistic_db")  # The strongest are drawn last.
    size = min(20.0, max(6.0, 1500 / (max(numbers) - min(numbers) + 1)))
    for axis, choices in zip(axes, QUANTITIES, strict=True):
        column = next(name for name in choices if name in table)
        points = axis.scatter(rows.cpi, rows[column], size, rows.statistic_db.clip(upper=200), cmap=COLOURS, lw=0)
        shades = [(number - 0.5, 1) for number in lacking]
        axis.broken_barh(shades, (0, 1), transform=axis.get_xaxis_transform(), color="0.85", zorder=0)
        axis.set(ylabel=choices[column], xlim=(min(numbers) - 0.5, max(numbers) + 0.5))
        axis.locator_params("x", integer=True, min_n_ticks=1)
        axis.tick_params(labelbottom=axis is axes[-1])
        axis.grid(alpha=0.3)
    axes[-1].set_xlabel("CPI")
    axes[0].set_title(f"Detections: {len(table)}{'. The grey CPIs were not searched' * bool(lacking)}", fontsize=10)
    if "unambiguous_mps" in table and 0 < table.prf_hz.nunique() <= len(DASHES):
        _draw_limits(axes[1], table)
        figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    figure.colorbar(points, ax=axes, label="Statistic (dB)", aspect=40)
    return figure


def _draw_limits(axis: Axes, table: pd.DataFrame) -> None:
    speeds = table.groupby("prf_hz").unambiguous_mps.first()
    for (prf, speed), dash in zip(speeds.items(), DASHES, strict=False):
        axis.axhline(speed, color="0.4", ls=dash, lw=1, label=f"Unambiguous at {prf:g} Hz: ±{speed:.1f} m/s")
        axis.axhline(-speed, color="0.4", ls=dash, lw=1)

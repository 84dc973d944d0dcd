"""One look for all figures. A method has the same colour everywhere, and a marker and dash for grey print."""

import math
from collections.abc import Iterable, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from torchstap.plots.colours import distinct_colours
from torchstap.support.storage import atomic_path

DOPPLER, SPATIAL = "Doppler (cycles per pulse)", "Spatial frequency (cycles per element)"
RANGE = "Range cell"
SOLID, DASHED, DOTTED, DASH_DOT = "-", "--", ":", "-."

# Label, colour, marker and dash.
Look = tuple[str, str, str, str]

# Label, colour and marker. A solver keeps them under any detector; the AMF's curves are dashed, with open markers.
SOLVERS = {
    "jie_adm": ("JIE-ADM", "#0072B2", "o"),
    "jie_adm_printed": ("JIE-ADM, no floor", "#8FB8D9", "8"),
    "adm": ("ADM", "#D55E00", "s"),
    "admt": ("ADMT", "#56B4E9", "D"),
    "iaa": ("IAA", "#E69F00", "^"),
    "bp": ("BP-IPM", "#8C510A", "v"),
    "bp_noise": ("BP-IPM, ε = 10", "#BF9B5F", "<"),
    "base": ("Unrolled base", "#009E73", "P"),
    "joint": ("Unrolled joint", "#6A3D9A", "X"),
    "tuned": ("Tuned, 20 iterations", "#999933", "d"),
    "sbl": ("SBL", "#CC3377", "*"),
    "sbl_uncalibrated": ("SBL uncalibrated", "#E8A0BF", "h"),
    "unrolled_sbl": ("UnrolledSBL", "#111166", "p"),
    "unrolled_sbl_gains": ("UnrolledSBL, gains only", "#E69F00", "H"),
    "unrolled_sbl_untrained": ("UnrolledSBL, untrained", "#44AA99", "<"),
}
OTHERS = {
    "optimum": ("AMF-Optimum", "#000000", "", DASH_DOT),
    "amf_pc": ("AMF-PC", "#555555", "x", DOTTED),
    "smi": ("Loaded SMI", "#999999", "+", DOTTED),
    "d3ls": ("D3-LS", "#44AA99", ">", DOTTED),
    "auto": ("AutoAMF", "#C1121F", "o", SOLID),
    "auto_10": ("AutoAMF, 10 cells", "#F07178", "o", DASHED),
    "auto_steady": ("AutoAMF, not following", "#E5989B", "o", DOTTED),
    "sbl_flight_amf": ("SBL + AMF, flight given", "#CC3377", "*", DASH_DOT),
    "jie_adm_flight_amf": ("JIE-ADM + AMF, flight given", "#0072B2", "o", DASH_DOT),
    "pamf": ("Parametric AMF", "#7A0C14", "s", DASH_DOT),
    "staggered": ("PRI-staggered", "#117733", "1", DOTTED),
    "adjacent_bin": ("Adjacent-bin", "#88AA44", "2", DOTTED),
    "adaptive_dpca": ("Adaptive DPCA", "#332288", "3", DOTTED),
    "fixed_dpca": ("Fixed DPCA", "#8877CC", "4", DOTTED),
}


def as_text(name: object) -> str:
    """A user's `name`, which Matplotlib would take for mathematics between two $, or leave out of a legend for a _."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _our_look(method: str) -> Look | None:
    solver = method.removesuffix("_amf")
    if method in OTHERS or solver not in SOLVERS:
        return OTHERS.get(method)
    label, colour, marker = SOLVERS[solver]
    return (label, colour, marker, SOLID) if solver == method else (f"{label} + AMF", colour, marker, DASHED)


def name_of(method: str) -> str:
    """One of ours in words, or a user's as it is."""
    return look[0] if (look := _our_look(method)) else method


def label_of(method: str) -> str:
    return as_text(name_of(method))


def line_styles(methods: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Matplotlib's arguments for each method's curve. A user's gets a colour that no other method has."""
    looks = {method: _our_look(method) for method in methods}
    ours = {method: look for method, look in looks.items() if look}
    others = [method for method in looks if method not in ours]
    reserved = [look[1] for look in (*SOLVERS.values(), *OTHERS.values())]
    colours = distinct_colours(len(others), [look[1] for look in ours.values()], reserved)
    for method, colour, marker in zip(others, colours, cycle("sD^vPXo<>")):
        ours[method] = (as_text(method), colour, marker, SOLID)
    return {method: _line_style(*look) for method, look in ours.items()}


def _line_style(label: str, colour: str, marker: str, dash: str) -> dict[str, Any]:
    return {
        "label": label,
        "color": colour,
        "marker": marker,
        "linestyle": dash,
        "fillstyle": "none" if dash == DASHED else "full",
        "markersize": 5,
        "linewidth": 1.3,
    }


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = (3.8, 3.1), share: bool = True
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, each of `size` inches."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(size[0] * columns + 0.8, 6), size[1] * rows + 0.8), layout="constrained")
    grid = figure.subplots(rows, columns, sharex=share, sharey=share, squeeze=False).ravel()
    for spare in range(count, len(grid)):
        grid[spare].remove()
        grid[spare - columns].tick_params(labelbottom=True)
    return figure, list(grid[:count])


def finish(figure: Figure, axes: Sequence[Axes], x: str = "", y: str = "") -> Figure:
    """Label the axes, add grids, and put one legend on the right."""
    entries: dict[str, Any] = {}
    for axis in axes:
        axis.grid(alpha=0.3)
        place: Any = axis.get_subplotspec()
        if x:
            axis.set_xlabel(x)
        if y and place.is_first_col():
            axis.set_ylabel(y)
        entries |= dict(zip(*axis.get_legend_handles_labels()[::-1], strict=True))
    if entries:
        figure.set_figwidth(figure.get_figwidth() + min(0.7 + 0.07 * max(map(len, entries)), 5))
        outside: Any = "outside right center"
        figure.legend(entries.values(), entries, loc=outside, frameon=False, fontsize=9, handlelength=3)
    return figure


def draw_map(axis: Axes, level_db: ArrayLike, low: float, high: float, width: float = 1) -> Any:
    """An angle-Doppler image of `level_db` (Nd, Ns), dark where it is strong. Its second axis spans `width`."""
    level = np.clip(np.asarray(level_db), low, high)
    (bottom, top), (left, right) = ((np.array([0, bins]) - bins // 2 - 0.5) / bins for bins in level.shape)
    options: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "nearest", "cmap": "magma_r"}
    return axis.imshow(level, extent=(width * left, width * right, bottom, top), vmin=low, vmax=high, **options)


def ring(axis: Axes, x: ArrayLike, y: ArrayLike, label: str | None = None) -> None:
    axis.plot(x, y, "o", markersize=13, markerfacecolor="none", markeredgecolor="#0072B2", label=label)


def save(figure: Figure, stem: str | Path, formats: Sequence[str] = ("png", "pdf")) -> None:
    """Write `stem`.png and `stem`.pdf."""
    for suffix in formats:
        with atomic_path(f"{stem}.{suffix}") as partial:
            figure.savefig(partial, dpi=130, metadata={"CreationDate": None} if suffix == "pdf" else None)

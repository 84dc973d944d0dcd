"""Figures from the tables of a study."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchstap.plots.along_range import range_doppler_figure
from torchstap.plots.style import (
    DOPPLER,
    RANGE,
    SPATIAL,
    as_text,
    draw_map,
    finish,
    label_of,
    line_styles,
    panels,
    ring,
)

SNR, PD, PFA = "SNR per element and pulse (dB)", "Probability of detection", "Probability of false alarm"
CALIBRATION, LOSS = "Calibration error (dB)", "SINR loss (dB)"
# A method with less error than this was given the truth.
EXACT_DB = -90
LOSS_TICKS = (-40, -20, -10, -5, -3, -2, -1, 0)


def study_figures(kind: str, tables: Mapping[str, pd.DataFrame]) -> Iterator[tuple[str, Figure]]:
    """(name, figure) for each figure that the tables support."""
    styles = line_styles(method for table in tables.values() for method in table.method.unique())
    tables = {
        name: table.assign(case=table.case.map(as_text), line=[styles[method] for method in table.method])
        for name, table in tables.items()
    }
    if kind in ("detection", "measured") and "summary" in tables:
        yield from _detection_figures(tables)
    if kind == "ranking":
        yield from _ranking_figures(tables["summary"])
    if kind == "range" and "by_range" in tables:
        yield "sinr_loss", _curves(tables["by_range"], "range_cell", "sinr_loss_db", RANGE, LOSS)
        yield "range_doppler", range_doppler_figure(tables["range_doppler"])
    if kind == "few_cells":
        yield from _few_cells_figures(tables)
    if kind == "benchmark":
        yield from _benchmark_figures(tables)
    if "margin" in tables:
        yield ("margin", _grid_of_numbers(tables["margin"], "margin_db", "Margin of the true target (dB)", -10, 15))
    if "profile" in tables:
        yield ("profiles", _maps(tables["profile"], -25, 25, "Amplitude over the noise (dB)", tables["targets"]))
    if kind == "timing":
        table = tables["summary"].assign(case="")
        yield (
            "run_time",
            _curves(table, "columns", "seconds", "Dictionary columns", "Time for one snapshot (s)", yscale="log"),
        )
    if kind == "filters":
        yield from _filter_figures(tables)
    if kind == "convergence":
        against = ("iterations", "Iterations or layers")
        for name, column, label in (
            ("convergence", "calibration_db", CALIBRATION),
            ("sinr_loss", "sinr_loss_db", LOSS),
        ):
            table = tables["convergence"][tables["convergence"][column] > EXACT_DB]
            if len(table):
                yield name, _curves(table, against[0], column, against[1], label, xscale="log")
    if kind == "false_alarms":
        table = tables["summary"][tables["summary"].pfa == tables["summary"].pfa.min()]
        if table.case.nunique() <= 3:
            yield "false_alarms", _false_alarms(table)
        for pfa, rows in tables["summary"].groupby("pfa") if table.case.nunique() > 3 else ():
            rows = rows.assign(ratio=rows.achieved_pfa / pfa)
            label = f"Achieved Pfa over the {pfa:g} requested"
            yield f"false_alarms_{pfa:g}", _grid_of_numbers(rows, "ratio", label, 5, 1)


def _filter_figures(tables: Mapping[str, pd.DataFrame]) -> Iterator[tuple[str, Figure]]:
    curves = {
        "sinr_loss": ("sinr_over_snr_db", "SINR loss against noise alone (dB)"),
        "improvement_factor": ("improvement_db", "Improvement factor (dB)"),
        "loss_to_optimum": ("sinr_loss_db", "SINR loss against the clairvoyant filter (dB)"),
    }
    for name, (column, label) in curves.items():
        if column in tables["sinr_loss"]:
            yield name, _curves(tables["sinr_loss"], "doppler", column, DOPPLER, label)
    labels = ("Eigenvalue number", "Eigenvalue over the noise (dB)")
    yield "eigenspectrum", _curves(tables["eigenspectrum"], "number", "eigenvalue_db", *labels)
    yield "pattern", _maps(tables["pattern"], -70, 0, "Adapted pattern (dB)")
    if (spectra := tables.get("spectrum")) is not None:
        # Each method has measured the true one, and the clairvoyant method's own is the same again.
        first = spectra.method == spectra.groupby("case").method.transform("first")
        spectra = spectra[first.where(spectra.spectrum == "true", spectra.method != "optimum")]
        kinds = spectra.spectrum.map({"recovered": "Recovered, {}", "estimated": "Capon, {}", "true": "Capon, true"})
        titles = list(map(str.format, kinds, spectra.method.map(label_of).str.removesuffix(" + AMF")))
        low, high = spectra.level_db[spectra.spectrum == "true"].agg(["min", "max"])
        yield "spectrum", _maps(spectra.assign(title=titles), low - 3, high + 3, "Power over the noise (dB)")


def _ranking_figures(summary: pd.DataFrame) -> Iterator[tuple[str, Figure]]:
    measures = {
        "snr_for_half_db": (f"SNR for Pd 0.5 at Pfa {summary.pfa.iloc[0]:g} (dB)", 5, -14),
        "sinr_loss_db": ("SINR loss outside the notch (dB)", -10, 0),
        "mdv_mps": ("Minimum detectable velocity (m/s)", 50, 8),
    }
    for column, (label, worst, best) in measures.items():
        if column in summary:
            yield column.rpartition("_")[0], _grid_of_numbers(summary, column, label, worst, best)


def _few_cells_figures(tables: Mapping[str, pd.DataFrame]) -> Iterator[tuple[str, Figure]]:
    summary = tables["summary"]
    curves = summary if summary.case.nunique() <= 6 else tables.get("summary_by_kind", summary)
    yield "sinr_loss", _loss_by_cells(curves)
    for count, rows in summary.groupby("training_cells") if summary.case.nunique() > 6 else ():
        yield f"cells_{count}", _grid_of_numbers(rows, "sinr_loss_db", f"{LOSS}; training cells: {count}", -10, 0)


def _benchmark_figures(tables: Mapping[str, pd.DataFrame]) -> Iterator[tuple[str, Figure]]:
    if (summary := tables.get("summary")) is not None:
        summary = summary.assign(case=f"Benchmark {summary.version.iloc[0]}, all scenes")
        yield "sinr_loss", _loss_by_cells(summary)
        yield "pd", _curves(summary, "training_cells", "pd", "Training cells", PD, xscale="log", ylim=(0, 1))
        yield (
            "calibration",
            _curves(summary, "training_cells", "calibration_db", "Training cells", CALIBRATION, xscale="log"),
        )
    yield "scenes", _loss_by_cells(tables["scenes"])


def _loss_by_cells(curves: pd.DataFrame) -> Figure:
    figure = _curves(curves, "training_cells", "sinr_loss_db", "Training cells", LOSS, xscale="log")
    for axis in figure.axes:  # Methods that fail lose tens of dB, and the others differ by tenths.
        axis.set_yscale("symlog", linthresh=2)
        axis.set_yticks(LOSS_TICKS, [f"{tick:g}".replace("-", "−") for tick in LOSS_TICKS])
        axis.set_ylim(1.2 * curves.sinr_loss_db.min(), 0)
        axis.minorticks_off()
    return figure


def _detection_figures(tables: Mapping[str, pd.DataFrame]) -> Iterator[tuple[str, Figure]]:
    summary, curve = tables["summary"], tables["pd"]
    pfa, cases = f"at Pfa {summary.pfa.iloc[0]:g}", summary.case.nunique()
    curve = curve[curve.groupby("doppler").snr_db.transform("nunique") > 1]
    if curve.empty:
        roc = tables["roc"].assign(case=_titles(tables["roc"], snr=True))
        yield "roc", _curves(roc, "pfa", "pd", PFA, PD, xscale="log", ylim=(-0.02, 1.02))
    elif cases <= 6:
        # The interval of a method with a handful of trials would cover every other curve.
        curve = curve[curve.trials >= min(10, curve.trials.max())]
        yield ("pd", _curves(curve.assign(case=_titles(curve)), "snr_db", "pd", SNR, f"Pd {pfa}", ylim=(-0.02, 1.02)))
    first = summary[summary.doppler == summary.doppler.iloc[0]]
    if summary.groupby("method").training_cells.nunique().min() == cases > 1:
        sweep = summary.assign(case=[f"Doppler {doppler:g}" for doppler in summary.doppler])
        against = ("training_cells", "Training cells")
        yield (
            "snr_for_half",
            _curves(sweep, against[0], "snr_for_half_db", against[1], f"SNR for Pd 0.5 {pfa} (dB)", xscale="log"),
        )
        if "sinr_loss_db" in sweep:
            yield "sinr_loss", _curves(sweep, against[0], "sinr_loss_db", against[1], LOSS, xscale="log")
        yield "calibration", _calibration(first, by_cells=True)
        return
    if cases > 6:
        for doppler, table in summary.groupby("doppler"):
            label = f"SNR for Pd 0.5 {pfa}, Doppler {doppler:g} (dB)"
            yield f"snr_for_half_{doppler:g}", _grid_of_numbers(table, "snr_for_half_db", label, 10, -14)
            if "sinr_loss_db" in table:
                label = f"SINR loss at Doppler {doppler:g} (dB)"
                yield f"sinr_loss_{doppler:g}", _grid_of_numbers(table, "sinr_loss_db", label, -15, 0)
    if "calibration_db" in first:
        yield "calibration", _calibration(first, by_cells=False)


def _titles(table: pd.DataFrame, snr: bool = False) -> list[str]:
    def title(row: Any) -> str:
        target = f"Doppler {row.doppler:g}, SNR {row.snr_db:g} dB" if snr else f"Doppler {row.doppler:g}"
        return f"{row.case}, {target}" if table_cases > 1 else target

    table_cases = table.case.nunique()
    return [title(row) for row in table.itertuples()]


def _curves(table: pd.DataFrame, x: str, y: str, x_label: str, y_label: str, **limits: Any) -> Figure:
    """A panel for each case and a curve for each method, with its confidence band."""
    cases = table.case.nunique()
    figure, axes = panels(cases, 2 if cases == 4 else 3, (4.6, 3.9) if cases <= 2 else (3.8, 3.2))
    for axis, (case, rows) in zip(axes, table.groupby("case", sort=False), strict=True):
        for _, points in rows.dropna(subset=y).groupby("method", sort=False):
            style = points.line.iloc[0]
            points = points.drop(columns="line").sort_values(x).replace([np.inf, -np.inf], np.nan)
            axis.plot(points[x], points[y], markevery=max(1, len(points) // 12), **style)
            if f"{y}_low" in points:
                low = points[f"{y}_low"].where(points[f"{y}_low"] > -200)
                axis.fill_between(points[x], low, points[f"{y}_high"], color=style["color"], alpha=0.1, linewidth=0)
        axis.set(**limits)
        axis.set_title(str(case), fontsize=10)
        if x == "training_cells":
            axis.set_xticks(rows[x].unique(), rows[x].unique())
    return finish(figure, axes, x_label, y_label)


def _calibration(table: pd.DataFrame, by_cells: bool) -> Figure:
    """Against the training cells, or by case with the methods side by side. Those with no error are left out."""
    figure, (axis,) = panels(1, size=(max(5.5, 0.8 * table.case.nunique()), 3.9))
    table = table.assign(x=table.training_cells if by_cells else pd.factorize(table.case)[0])
    bound = table.groupby("x").calibration_bound_db.max()
    if by_cells:
        axis.plot(bound.index, bound, "k", label="Cramér–Rao bound")
        axis.set_xscale("log")
        axis.set_xticks(bound.index, bound.index)
    else:
        axis.hlines(bound, bound.index - 0.42, bound.index + 0.42, "k", label="Cramér–Rao bound")
        axis.set_xticks(bound.index, table.case.unique(), rotation=25, ha="right")
    methods = table[table.calibration_db > EXACT_DB].groupby("method", sort=False)
    for number, (_, points) in enumerate(methods):
        spread = (points[["calibration_db_low", "calibration_db_high"]].T - points.calibration_db).abs()
        style, x = dict(points.line.iloc[0]), points.x
        if not by_cells:
            style["linestyle"] = ""
            x = x + 0.8 * ((number + 0.5) / len(methods) - 0.5)
        axis.errorbar(x, points.calibration_db, spread, elinewidth=0.6, **style)
    return finish(figure, [axis], "Training cells" if by_cells else "", CALIBRATION)


def _grid_of_numbers(table: pd.DataFrame, value: str, label: str, worst: float, best: float) -> Figure:
    """Methods down and cases across; darker is worse."""
    table = table.dropna(subset=value)
    grid = table.pivot(index="method", columns="case", values=value).loc[table.method.unique(), table.case.unique()]
    figure, (axis,) = panels(1, size=(0.75 * grid.shape[1] + 2.2, 0.3 * len(grid) + 0.9))
    badness = np.clip((grid.to_numpy() - best) / (worst - best), 0, 1)
    axis.imshow(badness, cmap="OrRd", vmin=0, vmax=1.1, aspect="auto")
    for (row, column), number in np.ndenumerate(grid.to_numpy()):
        text = {np.inf: "above", -np.inf: "below"}.get(number, f"{number:.1f}")
        axis.text(
            column, row, text, ha="center", va="center", fontsize=9, color="w" if badness[row, column] > 0.7 else "k"
        )
    axis.set_xticks(range(grid.shape[1]), grid.columns, rotation=30, ha="right")
    axis.set_yticks(range(len(grid)), [label_of(method) for method in grid.index])
    beyond = "\nabove, below: beyond what was tried" if np.isinf(grid.to_numpy()).any() else ""
    axis.set_title(label + beyond, fontsize=10)
    return figure


def _maps(table: pd.DataFrame, low: float, high: float, label: str, targets: pd.DataFrame | None = None) -> Figure:
    """An angle-Doppler image for each case (down), and each method or `title` (across)."""
    table = table if "title" in table else table.assign(title=table.method.map(label_of))
    groups = table.groupby(["case", "title"], sort=False)
    figure, axes = panels(len(groups), table.title.nunique(), (2.3, 2.3))
    for axis, (_, points) in zip(axes, groups, strict=True):
        first = points.iloc[0]
        level = np.full((first.doppler_bins, first.spatial_bins), float(low))
        index = [
            (points[name] * bins).round().astype(int) + bins // 2
            for name, bins in zip(("doppler", "spatial"), level.shape, strict=True)
        ]
        level[tuple(index)] = points.level_db
        image = draw_map(axis, level, low, high)
        axis.set_title(f"{first.title}\n{first.case}", fontsize=9)
        if targets is not None:
            ring(axis, 0 * targets.doppler.unique(), targets.doppler.unique())
    figure.supxlabel(SPATIAL, fontsize=10)
    figure.supylabel(DOPPLER, fontsize=10)
    figure.colorbar(image, ax=axes, label=label, aspect=30)
    return figure


def _false_alarms(table: pd.DataFrame) -> Figure:
    figure, axes = panels(table.case.nunique(), size=(4.2, 0.3 * table.method.nunique() + 0.8))
    for axis, (case, rows) in zip(axes, table.groupby("case", sort=False), strict=True):
        pfa = rows.pfa.iloc[0]
        labels = [label_of(method) for method in rows.method]
        axis.axvspan(pfa / 2, 2 * pfa, color="0.9", label="Within a factor of 2")
        for name, style, label in (
            ("textbook_pfa", "x", "Threshold −ln Pfa"),
            ("achieved_pfa", "o", "Detector's threshold"),
        ):
            spread = (rows[[f"{name}_low", f"{name}_high"]].T - rows[name]).abs() if style == "o" else None
            axis.errorbar(rows[name].clip(lower=pfa / 100), labels, xerr=spread, fmt=style, label=label)
        axis.set(xscale="log", title=str(case))
    return finish(figure, axes, f"Achieved Pfa, for {pfa:g} requested")

"""Figures of one cube's detections."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchstap.detection import Detection, Detections
from torchstap.detection.targets.rows import looks_of
from torchstap.model import Array, Dictionary, remove_ramp
from torchstap.plots.arrays import across_label, along_first_axis
from torchstap.plots.style import DOPPLER, draw_map, finish, panels, ring

MOST_MARKS = 30


def profile_figure(
    profiles: Mapping[str, Tensor],
    noise_power: float,
    marks: Sequence[Detection] = (),
    dictionary: Dictionary | None = None,
) -> Figure:
    """Angle-Doppler profiles (Nd, Ns) side by side, by title, with `marks` ringed.

    On a `dictionary` with a grid of directions, each is seen along the array's longest axis.
    """
    figure, axes = panels(len(profiles), size=(3.9, 3.2))
    draw_profiles(figure, axes, profiles, noise_power, marks, dictionary)
    return figure


def draw_profiles(
    figure: Figure,
    axes: Sequence[Axes],
    profiles: Mapping[str, Tensor],
    noise_power: float,
    marks: Sequence[Detection],
    dictionary: Dictionary | None,
) -> None:
    across, width = [mark.spatial for mark in marks], 1
    if dictionary is not None and not dictionary.uniform:
        profiles = {title: along_first_axis(profile.abs().cpu(), dictionary) for title, profile in profiles.items()}
        across = (looks_of(marks).view(-1, 3) @ dictionary.nominal.geometry.axes[0]).tolist()
        width = 2
    levels = [20 * torch.log10(profile.abs().cpu() / noise_power**0.5) for profile in profiles.values()]
    high = max(0.0, *(level.max().item() for level in levels))
    for axis, title, level in zip(axes, profiles, levels, strict=True):
        image = draw_map(axis, level.numpy(), min(high - 40, -15), high, width)
        ring(axis, across, [mark.doppler for mark in marks])
        axis.set(title=title, xlabel=across_label(None if dictionary is None else dictionary.nominal))
    axes[0].set_ylabel(DOPPLER)
    figure.colorbar(image, ax=axes, label="Amplitude over the noise (dB)")


def statistic_figure(found: Detections) -> Figure:
    """The statistic by range and Doppler, at its highest over the look directions, with the strongest peaks ringed."""
    figure, (axis,) = panels(1, size=(8.0, 3.4))
    draw_statistic(figure, axis, found)
    return figure


def draw_statistic(figure: Figure, axis: Axes, found: Detections) -> None:
    level = found.statistic_db.amax(-1).T.cpu().numpy()
    high = max(level[np.isfinite(level)].max(initial=0), 10)
    image = draw_map(axis, level, 0, high)
    image.set_extent((-0.5, level.shape[1] - 0.5, *image.get_extent()[2:]))
    axis.set_xlim(image.get_extent()[:2])
    peaks = found.peaks[:MOST_MARKS]
    ring(axis, [peak.range_cell for peak in peaks], [peak.doppler for peak in peaks])
    for rank, peak in enumerate(peaks[:5], 1):
        axis.annotate(str(rank), (peak.range_cell, peak.doppler), (8, 4), textcoords="offset points", color="#0072B2")
    shown = f"the strongest {len(peaks)} of {len(found.peaks)}" if len(found.peaks) > len(peaks) else len(peaks)
    axis.set(xlabel="Range cell", ylabel=DOPPLER, title=f"Detections ringed: {shown}")
    figure.colorbar(image, ax=axis, label="Statistic (dB)")


def gain_phase_figure(estimate: Tensor, truth: Tensor | None = None, array: Array | None = None) -> Figure:
    """Gain and phase (M,) by element, without the scale and the ramp that data cannot fix."""
    figure, axes = panels(2, size=(3.9, 2.8), share=False)
    draw_gain_phase(axes, estimate, truth, array)
    return finish(figure, axes, "Element")


def draw_gain_phase(axes: Sequence[Axes], estimate: Tensor, truth: Tensor | None, array: Array | None) -> None:
    curves = {"Estimated": (estimate, "o-", "#0072B2")} | ({} if truth is None else {"True": (truth, "x--", "#000000")})
    for label, (values, style, colour) in curves.items():
        live = estimate.cpu() != 0
        flat = remove_ramp(values.cpu() * live, array).masked_fill(~live, torch.nan)
        axes[0].plot(flat.abs(), style, color=colour, label=label)
        axes[1].plot(flat.angle().rad2deg(), style, color=colour)
    for axis, label in zip(axes, ("Gain (ratio to the mean)", "Phase, ramp removed (degrees)"), strict=True):
        axis.set_ylabel(label)
        axis.locator_params("x", integer=True)
        for dead in (estimate == 0).nonzero().flatten().tolist():
            axis.axvspan(dead - 0.4, dead + 0.4, color="0.85", label="Dead channel")

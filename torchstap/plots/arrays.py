"""Figures of an array that is no ideal line."""

import math

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchstap.detection import Detections
from torchstap.model import Array, Dictionary, LearnedDictionary
from torchstap.model.directions import angles
from torchstap.model.steering import wrap
from torchstap.plots.style import SPATIAL, panels, ring

BLUE = "#0072B2"


def across_label(array: Array | None) -> str:
    """What runs across an angle-Doppler map of this array."""
    if array is None or array.uniform:
        return SPATIAL
    axis = array.geometry.axes[0]
    return f"Direction cosine along {'xyz'[axis.argmax()] if axis.max() > 0.99 else 'the longest axis'}"


def along_first_axis(values: Tensor, dictionary: Dictionary) -> Tensor:
    """`values` (Nd, Ns) on a grid of directions, as the highest at each of evenly spaced cosines from −1 to 1."""
    sky = dictionary.nominal.geometry
    cosines = dictionary.looks @ sky.axes[0]
    bins = min(2 * math.ceil(4 * sky.extents[0]), dictionary.spatial_bins)
    which = ((cosines / 2 * bins).round().long() + bins // 2).clamp(0, bins - 1).expand_as(values)
    return values.new_zeros(len(values), bins).scatter_reduce(1, which, values, "amax")


def direction_figure(found: Detections) -> Figure:
    """The elements, and the statistic in every look at the strongest detection's range and Doppler."""
    figure, (layout, sky) = panels(2, size=(4.6, 3.2), share=False)
    positions = found.array.positions
    shown = positions.std(0, correction=0).argsort(descending=True, stable=True)[:2].sort().values.tolist()
    layout.plot(*positions[:, shown].T, "o", color=BLUE)
    for number, place in enumerate(positions[:32, shown].tolist()):
        layout.annotate(str(number), place, (0, 5), textcoords="offset points", fontsize=7, ha="center")
    layout.set(**{f"{side}label": f"{'xyz'[axis]} (wavelengths)" for side, axis in zip("xy", shown, strict=True)})
    layout.set(title="Elements")
    centred = positions[:, shown] - positions[:, shown].mean(0)
    layout.update_datalim((positions[:, shown] + 0.2 * centred).numpy(force=True))  # room for the numbers
    layout.set_aspect("equal", "datalim")
    level, title = found.statistic_db.amax((0, 1)), "Highest of all cells"
    if found.peaks:
        peak = found.peaks[0]
        level = found.statistic_db[peak.range_cell, wrap(found.doppler - peak.doppler).abs().argmin()]
        title = f"Cell {peak.range_cell}"
        known = (0.0, found.array.view.level_deg)
        pairs = [(peak.azimuth_deg, peak.elevation_deg), *peak.ambiguous_with]
        azimuth, elevation = torch.where(torch.tensor(pairs).isnan(), torch.tensor(known), torch.tensor(pairs)).T
        ring(sky, azimuth, elevation)
    high = max(level.max().item(), 10)
    points = sky.scatter(*angles(found.looks.cpu()), c=level.cpu(), cmap="magma_r", vmin=0, vmax=high, edgecolors="0.7")
    sky.set(xlabel="Azimuth (degrees)", ylabel="Elevation (degrees)", title=title)
    figure.colorbar(points, ax=sky, label="Statistic (dB)")
    return figure


@torch.no_grad()
def dictionary_figure(dictionary: LearnedDictionary) -> Figure:
    """Each term that was learned. One that was not kept lies at zero."""
    figure, (gain, phase, place, mixing, pulses) = panels(5, size=(3.5, 2.4), share=False)
    gain_phase = dictionary.gain_phase.cpu()
    pulse_phase = dictionary.pulse_phase
    gain.plot(20 * gain_phase.abs().log10(), "o-", color=BLUE)
    phase.plot(gain_phase.angle().rad2deg(), "o-", color=BLUE)
    for name, values in zip("xyz", dictionary.displacement.cpu().T, strict=True):
        place.plot(values, "o-", label=name)
    place.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    pulses.plot(
        torch.zeros(dictionary.pulses) if pulse_phase is None else pulse_phase.angle().rad2deg().cpu(), "o-", color=BLUE
    )
    labels = ("Gain (dB)", "Phase (degrees)", "Displacement (wavelengths)", "Phase (degrees)")
    for axis, label in zip((gain, phase, place, pulses), labels, strict=True):
        axis.set(xlabel="Pulse" if axis is pulses else "Element", ylabel=label)
        axis.locator_params("x", integer=True)
        axis.grid(alpha=0.3)
    coupling_db = 20 * dictionary.coupling.abs().cpu().fill_diagonal_(0).clamp_min(1e-5).log10()
    figure.colorbar(mixing.imshow(coupling_db, cmap="magma_r", vmin=-50, vmax=-10), ax=mixing, label="Coupling (dB)")
    mixing.set(xlabel="Element", ylabel="Channel")
    mixing.locator_params(integer=True)
    return figure

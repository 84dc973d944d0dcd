"""Figures of a linear filter."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchstap.detection import adapted_pattern, minimum_detectable_doppler
from torchstap.model import Array, Radar
from torchstap.plots.arrays import across_label
from torchstap.plots.style import DOPPLER, draw_map, panels, ring

# The loss at which a target counts as lost in the notch, and the lowest levels that are drawn, in dB.
DETECTABLE_DB, LOWEST_PATTERN_DB, LOWEST_LOSS_DB = -5.0, -70, -40


def pattern_figure(
    weights: Tensor,
    gain_phase: Tensor | None = None,
    target: tuple[float, float] | None = None,
    title: str = "",
    array: Array | None = None,
    direction: Tensor | None = None,
) -> Figure:
    """The `adapted_pattern` of `weights` (N, M), with the `target` (Doppler, spatial frequency) ringed.

    On an `array` that is no uniform line, the cut passes through the target's `direction` (3,).
    """
    figure, (axis,) = panels(1, size=(4.6, 3.6))
    level = 10 * torch.log10(adapted_pattern(weights, gain_phase, 256, 256, array, direction).nan_to_num(0) + 1e-30)
    image = draw_map(axis, level.numpy(force=True), LOWEST_PATTERN_DB, 0, 1 if array is None or array.uniform else 2)
    if target is not None and array is not None and not array.uniform:
        look = array.sky.at(torch.tensor(target[1])) if direction is None else direction
        target = (target[0], (look @ array.geometry.axes[0]).item())
    if target is not None:
        ring(axis, [target[1]], [target[0]])
    axis.set(xlabel=across_label(array), ylabel=DOPPLER, title=title)
    figure.colorbar(image, ax=axis, label="Adapted pattern (dB)")
    return figure


def sinr_loss_figure(doppler: Tensor, loss_db: Tensor, radar: Radar | None = None, title: str = "") -> Figure:
    """`loss_db` (D,) against Doppler, or against closing speed if the `radar` is known, with the notch's half width."""
    figure, (axis,) = panels(1, size=(6.0, 3.0))
    slowest = minimum_detectable_doppler(doppler, loss_db, DETECTABLE_DB)
    if radar is None:
        along, label, value = doppler, DOPPLER, f"{slowest:.3f} cycles per pulse"
    else:
        along, label = radar.velocity(doppler), "Closing speed (m/s)"
        value = f"{radar.velocity(torch.tensor(slowest)).abs():.1f} m/s"
    axis.plot(along.numpy(force=True), loss_db.clamp_min(LOWEST_LOSS_DB).numpy(force=True), color="#0072B2")
    axis.axhline(DETECTABLE_DB, color="0.4", linestyle=":", label=f"Minimum detectable velocity: {value}")
    axis.set(xlabel=label, ylabel="Estimated SINR loss (dB)", title=title, ylim=(LOWEST_LOSS_DB, 1))
    figure.legend(frameon=False, loc="outside lower center")  # Inside, any place can be the notch's.
    axis.grid(alpha=0.3)
    return figure

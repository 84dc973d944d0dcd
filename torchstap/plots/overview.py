"""The method in one figure."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchstap.detection import Detection, Detections
from torchstap.model import Dictionary
from torchstap.plots.detections import draw_gain_phase, draw_profiles, draw_statistic

LAYOUT = [["before", "gain", "after"], ["before", "phase", "after"], ["range", "range", "range"]]


def overview_figure(
    found: Detections,
    range_cell: int,
    before: Tensor,
    after: Tensor,
    dictionary: Dictionary,
    truth: Tensor | None = None,
) -> Figure:
    """Four steps from a cube to its detections.

    Args:
        found: The result of `detect`.
        range_cell: The cell whose profile is shown.
        before: Its profile (Nd, Ns) without the calibration.
        after: The same with the calibration.
        dictionary: The grid of both.
        truth: The true gains and phases (M,), if they are known.
    """
    figure = Figure(figsize=(11.5, 6.6), layout="constrained")
    axes = figure.subplot_mosaic(LAYOUT, height_ratios=(3, 3, 4), width_ratios=(4, 3, 4))  # type: ignore[arg-type]
    marks = [peak for peak in found.peaks if peak.range_cell == range_cell]
    profiles = {f"1. Range cell {range_cell}, not calibrated": before, "3. The same cell, calibrated": after}
    draw_profiles(figure, [axes["before"], axes["after"]], profiles, found.noise_power, marks, dictionary)
    if dictionary.uniform:
        _name_returns(axes["after"], after, marks, dictionary)

    draw_gain_phase([axes["gain"], axes["phase"]], found.gain_phase, truth, found.array)
    axes["gain"].set(title="2. The array's errors", ylabel="Gain", xticklabels=[])
    axes["gain"].margins(y=0.4)
    axes["gain"].legend(frameon=False, ncols=2, fontsize=9, loc="upper center", borderpad=0)
    axes["phase"].set(xlabel="Element", ylabel="Phase (degrees)")

    draw_statistic(figure, axes["range"], found)
    axes["range"].set(title="4. Every range cell is tested, and the detections are ringed", ylabel="Doppler")
    return figure


def _name_returns(axis: Axes, profile: Tensor, marks: Sequence[Detection], dictionary: Dictionary) -> None:
    """Point at each mark, and at the strongest return that shares no Doppler with one."""
    places = [("target", mark.spatial, mark.doppler, (30, -30)) for mark in marks]
    rest, doppler = profile.abs().cpu(), dictionary.doppler.cpu()
    for mark in marks:
        rest[(doppler - mark.doppler).abs() < 1 / dictionary.pulses] = 0
    # The edges would leave no room for the word.
    rest[:, dictionary.spatial.cpu().abs() > 0.25] = 0
    row, column = divmod(int(rest.argmax()), rest.shape[1])
    places.append(("clutter", dictionary.spatial[column].item(), doppler[row].item(), (-65, 30)))
    for name, x, y, offset in places:
        axis.annotate(name, (x, y), offset, textcoords="offset points", arrowprops={"arrowstyle": "->", "shrinkB": 8})

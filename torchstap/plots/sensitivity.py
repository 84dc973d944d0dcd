"""The figure of how faint a target could be seen."""

import numpy as np
from matplotlib.figure import Figure

from torchstap.detection import Detections
from torchstap.plots.style import DOPPLER, RANGE, SPATIAL, draw_map, panels

# The colours span so many dB from what noise alone would ask.
SPAN_DB = 25


def sensitivity_figure(found: Detections) -> Figure:
    """The SNR that a target needs: over range and Doppler, and over angle and Doppler, each as a median.

    Where the looks are no whole line of angles, the second panel is a curve over Doppler.
    """
    snr_db = found.sensitivity.snr_db.numpy(force=True)
    low = found.sensitivity.best_db
    snr_db, high = np.minimum(snr_db, low + 2 * SPAN_DB), low + SPAN_DB
    figure, (by_range, by_angle) = panels(2, size=(4.8, 3.0), share=False)
    image = draw_map(by_range, np.median(snr_db, 2).T, low, high)
    image.set_extent((-0.5, len(snr_db) - 0.5, *image.get_extent()[2:]))
    by_range.set(xlim=image.get_extent()[:2], xlabel=RANGE, ylabel=DOPPLER, title="Over range")
    usual = np.median(snr_db, 0)
    label = "SNR for Pd 0.5, per element and pulse (dB)"
    if found.sector.startswith("all") and found.array.uniform:
        draw_map(by_angle, usual, low, high)
        by_angle.set(xlabel=SPATIAL, title="Over angle")
    else:
        by_angle.plot(np.median(usual, 1), found.doppler.numpy(force=True), color="#0072B2")
        by_angle.axvline(low, color="0.4", linestyle="--", label="Noise alone")
        by_angle.set(xlim=(low - 2, high), ylim=by_range.get_ylim(), xlabel="SNR (dB)", title="In a usual cell")
        by_angle.legend(frameon=False, loc="upper right")
    figure.colorbar(image, ax=[by_range, by_angle], label=label)
    return figure

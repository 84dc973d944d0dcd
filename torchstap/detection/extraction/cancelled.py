"""What is narrow and off the ridge, and yet is no row. The user has to hear of it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchstap.detection.conditioning.inspection import Finding, Inspection
from torchstap.detection.extraction.rows import Detection, looks_of
from torchstap.detection.screening.profile import Return
from torchstap.model import Array

# A row stands for a return within so many resolution cells of its own extent, and so many beamwidths.
NEAR_CELLS, NEAR_BEAMS = 2, 0.75
# A return is in the searched sector within so many beamwidths of a look.
IN_SECTOR = 0.4
# So many are named in the warning.
MOST_NAMED = 8


def doubt_sources(inspection: Inspection, array: Array) -> list[Finding]:
    if not (sources := inspection.echoes.sources):
        return []
    message = (
        "the filter cancels narrow interference off the clutter ridge, and any target like it; it may be an emitter, "
        f"weather, high ground or dense traffic: {_listing(sources, inspection, array)}"
    )
    return [Finding("narrow_interference", _cells_of(sources, inspection), message)]


def doubt_unlisted(inspection: Inspection, peaks: list[Detection], looks: Tensor, array: Array) -> list[Finding]:
    """The strong returns that the inspection saw at the `looks`, and that none of the `peaks` stands for."""
    cells = torch.tensor([[peak.range_position, peak.extent_cells] for peak in peaks]).view(-1, 2)

    def is_listed(one: Return) -> bool:
        reach = cells[:, 1] / 2 + NEAR_CELLS * inspection.neighbours.spacing
        near = (cells[:, 0] - inspection.original(one.cells)[0]).abs() <= reach
        return bool(peaks) and bool((near & (array.sky.apart(looks_of(peaks), one.look.cpu()) < NEAR_BEAMS)).any())

    searched = [one for one in inspection.echoes.targets if array.sky.apart(looks, one.look).min() < IN_SECTOR]
    if not (lost := [one for one in searched if not is_listed(one)]):
        return []
    message = f"this detector has not listed strong returns off the clutter ridge: {_listing(lost, inspection, array)}"
    return [Finding("unlisted", _cells_of(lost, inspection), message)]


def _cells_of(returns: Sequence[Return], inspection: Inspection) -> list[int]:
    return inspection.original(sorted({cell for one in returns for cell in one.cells}))


def _listing(returns: Sequence[Return], inspection: Inspection, array: Array) -> str:
    def in_words(one: Return) -> str:
        snr_db = 10 * math.log10(one.snr * inspection.noise_floor / inspection.noise_power)
        direction = f"spatial frequency {array.sky.spatial(one.look).item():.2f}"
        if array.sky.rank > 1:
            direction = "azimuth {:.0f}° and elevation {:.0f}°".format(*map(float, array.sky.angles(one.look)))
        return f"{snr_db:.0f} dB at Doppler {one.doppler:.2f} and {direction} in {inspection.name_cells(one.cells)}"

    named = [in_words(one) for one in sorted(returns, key=lambda one: -one.snr)[:MOST_NAMED]]
    return "; ".join(named + [f"and {len(returns) - MOST_NAMED} weaker"] * (len(returns) > MOST_NAMED))

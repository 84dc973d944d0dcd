"""Stretches of range in which a detector cannot cope with the clutter."""

import math

import torch

from torchstap.detection.detector import Detector
from torchstap.detection.interference.background import Background
from torchstap.detection.interference.matched import Grid, output_power
from torchstap.detection.recording.inspection import Finding, Inspection
from torchstap.detection.stages.calibration import plain_background

# A moving ridge is worth a warning where following it gains this much, in nepers of cost: 1 dB.
NOTABLE_GAIN = 0.23
# A filter that follows the ridge fails first where the ground begins, so this many cells are checked there.
CHECKED_CELLS = 7
# It has failed in a cell whose output lies this far over the noise's, in dB, as a mean over all Dopplers and angles.
FAILED_DB = 3.5
# The mean in dB of an exponential power of unit mean.
UNIT_MEAN_DB = -2.5


def doubt_range(inspection: Inspection, background: Background, detector: Detector) -> list[Finding]:
    if not detector.follows_ridge:
        return _not_followed(
            inspection, plain_background(inspection, detector) if background.own else background, detector
        )
    return _too_quick(inspection, background) if background.own else []


def _not_followed(inspection: Inspection, background: Background, detector: Detector) -> list[Finding]:
    cells = [cell for stretch in background.stretches if stretch.gain > NOTABLE_GAIN for cell in stretch.cells]
    if not cells:
        return []
    flight = ", or detector=amf with detector.flight" if detector.uses_solver else ""
    message = (
        f"the clutter ridge moves with range in {inspection.name_cells(cells)}, which this {type(detector).__name__} "
        f"does not follow, so expect missed targets and false alarms there; use detector=auto{flight}"
    )
    return [Finding("range", inspection.original(cells), message)]


def _too_quick(inspection: Inspection, background: Background) -> list[Finding]:
    """A strong target would raise its cell's output too, so such cells are passed over."""
    points, reach = inspection.neighbours.points, CHECKED_CELLS * inspection.neighbours.spacing
    checked = [
        cell
        for stretch in background.stretches
        for cell in stretch.cells
        if stretch.gain > NOTABLE_GAIN and cell in (stretch.follower.pool or stretch.cells)[:reach]
    ]
    if not checked:
        return []
    output_db = torch.full_like(background.cells[:, 0, 0], -math.inf, dtype=torch.float32)
    grid = Grid.covering(background.cells.shape[1], background.gain_phase)
    for tested, whitened, _ in background.filters(torch.tensor(checked, device=output_db.device)):
        output_db[tested] = 10 * output_power(whitened, grid, None, torch.complex64).log10().mean((2, 3))
    failed = output_db > UNIT_MEAN_DB - 10 * math.log10(background.stretches[0].trend.floor) + FAILED_DB
    cells = (failed if points is None else failed & ~points).nonzero().flatten().tolist()
    if not cells:
        return []
    message = (
        f"the clutter changes too quickly to follow in {inspection.name_cells(cells)}, as it does at the altitude "
        "line; weak targets may be missed there, and rows may be clutter"
    )
    return [Finding("range", inspection.original(cells), message)]

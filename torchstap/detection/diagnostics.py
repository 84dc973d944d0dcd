"""Stretches of range in which a detector cannot cope with the clutter."""

import math
from collections.abc import Iterator

import torch

from torchstap.detection.cfar.normalisation import UNIT_MEAN_DB
from torchstap.detection.conditioning.inspection import Finding, Inspection
from torchstap.detection.covariance.background import Background
from torchstap.detection.covariance.calibration import plain_background
from torchstap.detection.detector import Detector
from torchstap.detection.extraction.rows import Detection, looks_of
from torchstap.detection.statistic import depth_of, output_power
from torchstap.model import wrap

# A moving ridge is worth a warning where following it gains this much, in nepers of cost: 1 dB.
NOTABLE_GAIN = 0.23
# A filter that follows the ridge fails first where the ground begins, so this many cells are checked there.
CHECKED_CELLS = 7
# It has failed in a cell whose output lies this far over the noise's, in dB, as a mean over all Dopplers and angles.
FAILED_DB = 3.5
# A cell holds a target if one bin has this share of its whitened power.
ONE_RETURN = 0.45
# A row lies at the ridge if the filter keeps less than this share of the SNR there.
AT_RIDGE = 0.5
# Such rows are too many beyond the first times all that chance would give, plus the second, as some may be targets.
EXCESS_RATIO, SLOW_TARGETS = 1.5, 4
# Residue seldom passes its threshold by more dB than this, and targets often do.
MARGINAL_DB = 4.0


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
    remedy = "detector=auto" + ", or detector=amf with detector.flight" * detector.uses_solver
    if hasattr(detector, "follow_range"):
        remedy = "detector.follow_range=true"
    message = (
        f"the clutter ridge moves with range in {inspection.name_cells(cells)}, which this {type(detector).__name__} "
        f"does not follow, so expect missed targets and false alarms there; use {remedy}"
    )
    return [Finding("range", inspection.original(cells), message)]


def _too_quick(inspection: Inspection, background: Background) -> list[Finding]:
    """A strong target would raise its cell's output too, so such cells are passed over."""
    reach = CHECKED_CELLS * inspection.neighbours.spacing
    checked = [
        cell
        for stretch in background.stretches
        for cell in stretch.cells
        if stretch.gain > NOTABLE_GAIN and cell in (stretch.follower.pool or stretch.cells)[:reach]
    ]
    if not checked:
        return []
    output_db = torch.full_like(background.cells[:, 0, 0], -math.inf, dtype=torch.float32)
    grid = background.covering
    steps = [pool.start for pool in inspection.neighbours.between_steps(len(output_db))[1:]]
    for tested, whitened, _ in background.filters(torch.tensor(checked, device=output_db.device)):
        power = output_power(whitened, grid, None, torch.complex64)
        whole = torch.linalg.vecdot(background.cells[tested].flatten(2).to(whitened.solved), whitened.solved.flatten(2))
        one_return = power.amax((2, 3)) > ONE_RETURN * whole.real
        one_return = one_return & ~torch.isin(tested, tested.new_tensor(steps))  # The nadir is one too.
        output_db[tested] = (10 * power.log10().mean((2, 3))).masked_fill(one_return, -math.inf)
    failed = output_db > UNIT_MEAN_DB - 10 * math.log10(background.stretches[0].trend.floor) + FAILED_DB
    cells = failed.nonzero().flatten().tolist()
    if not cells:
        return []
    message = (
        f"the clutter changes too quickly to follow in {inspection.name_cells(cells)}, as it does at the altitude "
        "line; weak targets may be missed there, and rows may be clutter"
    )
    return [Finding("range", inspection.original(cells), message)]


def doubt_rows(
    inspection: Inspection, background: Background, peaks: list[Detection], expected: float | None
) -> list[Finding]:
    """Where the background changes along range, many rows at the ridge show that the thresholds have not held."""
    if expected is None or not (background.changes or inspection.noise_levels is not None):
        return []
    most = EXCESS_RATIO * expected + SLOW_TARGETS
    weak = [peak for peak in peaks if peak.statistic_db - peak.threshold_db < MARGINAL_DB]
    cells = sorted(_at_ridge(inspection, background, weak)) if len(weak) > most else []
    if len(cells) <= most:
        return []
    stretch = range(cells[0], cells[-1] + 1)
    message = (
        f"{len(cells)} weak rows in {inspection.name_cells(stretch)} lie at the clutter ridge, far more than chance "
        "would give; unless slow targets crowd there, they are clutter that the filter leaves"
    )
    return [Finding("range", inspection.original(stretch), message)]


def _at_ridge(inspection: Inspection, background: Background, peaks: list[Detection]) -> Iterator[int]:
    """The cell of each such row."""
    grid = background.covering
    numbers, doppler = grid.doppler.new_tensor([peak[:2] for peak in peaks]).T
    cells = inspection.kept.cumsum(0)[numbers.long()] - 1
    rows = wrap(grid.doppler - doppler[:, None]).abs().argmin(1)
    looks = grid.antenna.sky.apart(grid.spatial, looks_of(peaks).to(doppler.device)[:, None]).argmin(1)
    for filtered in background.filters(cells):
        here = torch.isin(cells, filtered.tested)
        depth = depth_of(filtered.whitened, grid)[filtered.find(cells[here])[0], rows[here], looks[here]]
        yield from cells[here][depth < AT_RIDGE].tolist()

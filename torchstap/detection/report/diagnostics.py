"""Every warning about the result of `detect`. Those about the recording are in `preprocessing`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchstap.calibration.waves import UNEXPLAINED, unexplained_share
from torchstap.detection.cfar.rule import Threshold
from torchstap.detection.detectors.amf import AMF
from torchstap.detection.detectors.bank import FilterBank
from torchstap.detection.detectors.stationary_bank import StationaryBank
from torchstap.detection.inspection import Inspection
from torchstap.detection.report.description import spread_of
from torchstap.detection.report.self_checks import SelfCheck
from torchstap.detection.report.sensitivity import Sensitivity
from torchstap.detection.screening.range_profile import Return
from torchstap.detection.statistic import SAMPLE_LOOKS, Statistic, sample_cells
from torchstap.detection.targets.rows import Detection, in_words, looks_of
from torchstap.detection.windows import Scores
from torchstap.interference.background import Background
from torchstap.interference.snapshots import spread_out
from torchstap.model import Array, Dictionary
from torchstap.preprocessing.findings import Finding
from torchstap.support.arithmetic import decibels, divide_out, squared_magnitude
from torchstap.support.medians import true_median

# The half-axes, in radians and nepers RMS, of the ellipse of estimates within which the calibration is reliable.
# Gain counts too, because a failure on large phase errors can show as uneven gains with modest phases.
RELIABLE_PHASE, RELIABLE_GAIN = 0.6, 0.22
# A moving ridge is worth a warning where following it gains this much, in nepers of cost: 1 dB.
NOTABLE_GAIN = 0.23
# A sparse model does not fit if held-out cells keep this much more power than they should, in dB.
MISFIT_DB = 6.0
# Beyond this many samples a snapshot, only the AMF is checked, and only at so many Dopplers.
LARGEST_CHECKED, CHECKED_DOPPLERS = 1024, 64
# A row stands for a return within so many resolution cells of its own extent, and so many beamwidths.
NEAR_CELLS, NEAR_BEAMS = 2, 0.75
# So does one whose steering vector has this correlation with the return's.
SAME_RESPONSE = 0.9
# A return is in the searched sector within so many beamwidths of a look.
IN_SECTOR = 0.4
# So many are named in the warning.
MOST_NAMED = 8


def diagnose(
    inspection: Inspection,
    filters: FilterBank,
    statistic: Statistic,
    threshold: Threshold,
    rows: list[Detection],
    sensitivity: Sensitivity,
) -> list[Finding]:
    """All the checks."""
    background, array = filters.background, inspection.cpi.antenna
    kinds, found = {finding.kind for finding in inspection.findings}, []
    if not kinds & {"late_channels", "uneven_pulses"}:  # These would pass for errors of the array.
        found += check_calibration(statistic.gain_phase, inspection.cpi.gain_phase, array)
        found += check_array_fit(background, statistic.gain_phase, inspection, filters.solver.dictionary)
    in_other_units = bool(kinds & {"zero_cube", "noise_power"})
    failures = check_following(filters) + ([] if in_other_units else check_sparse_fit(filters, statistic))
    sources = check_narrow_interference(inspection, array)
    # Run the general checks only if no specific fault was reported. They go by the Pfa, so not by a threshold in dB.
    if not (failures or in_other_units or threshold.false_alarms is None):
        check = SelfCheck(inspection, background, statistic, sensitivity, rows, threshold.false_alarms)
        failures = check.blind_cells() + check.doubtful_rows()
        if statistic.even and not sources:
            failures += check.lasting_returns()
    found += failures + sources
    return found + check_bearings(rows, array) + check_unlisted(inspection, rows, statistic.looks, array)


def check_calibration(estimate: Tensor, known: Tensor, array: Array | None = None) -> list[Finding]:
    phase, gain = spread_of(divide_out(estimate, known), array)
    if not math.hypot(phase / RELIABLE_PHASE, gain / RELIABLE_GAIN) > 1:
        return []
    message = (
        f"the array's phase or gain errors (estimated: {math.degrees(phase):.0f}° and {8.686 * gain:.1f} dB RMS) "
        "are too large to calibrate reliably, and angles may be wrong; start from a known calibration, "
        "and check the order of the axes"
    )
    return [Finding("calibration", math.degrees(phase), message)]


def check_array_fit(
    background: Background, estimate: Tensor, inspection: Inspection, dictionary: Dictionary
) -> list[Finding]:
    """The array fits if it does with the `estimate` (M,) of its calibration, or with the known one."""
    cells, array = background.cells[:: inspection.cpi.spacing], dictionary.array
    share = unexplained_share(cells, array, estimate)
    if share > UNEXPLAINED and not torch.equal(estimate, inspection.cpi.gain_phase):
        share = min(share, unexplained_share(cells, array, inspection.cpi.gain_phase))
    message = (
        f"the data do not fit the {'assumed' if dictionary.given_array is None else 'given'} array, {array}: "
        f"waves in its view leave {share:.0%} of the interference unexplained, so angles may be wrong and targets may "
        "have ghosts; check the elements' positions and their order, or give a calibration or a steering table"
    )
    return [Finding("array", share, message)] if share > UNEXPLAINED else []


def check_bearings(rows: list[Detection], array: Array) -> list[Finding]:
    doubtful = [row for row in rows if row.ambiguous_with]
    if not doubtful:
        return []
    first = doubtful[0]
    message = (
        f"for {len(doubtful)} of the {len(rows)} rows, {array} cannot tell two directions apart: the target in cell "
        f"{first.range_cell} at {in_words([(first.azimuth_deg, first.elevation_deg)])} degrees may as well lie at "
        f"{in_words(first.ambiguous_with)}; see ambiguous_with, or limit the array's azimuth_deg and elevation_deg"
    )
    return [Finding("ambiguity", [row.range_cell for row in doubtful], message)]


def check_following(filters: FilterBank) -> list[Finding]:
    if (remedy := filters.detector.ridge_remedy) is None:
        return []
    stretches, cpi = filters.plain_background.stretches, filters.cpi
    if not (cells := [cell for stretch in stretches if stretch.gain > NOTABLE_GAIN for cell in stretch.cells]):
        return []
    message = (
        f"the clutter ridge moves with range in {cpi.name_cells(cells)}, which this {type(filters.detector).__name__} "
        f"does not follow, so expect missed targets and false alarms there; use {remedy}"
    )
    return [Finding("range", cpi.range_cells(cells), message)]


def check_sparse_fit(filters: FilterBank, statistic: Statistic) -> list[Finding]:
    """Filter a few cells with the sparse covariance of their neighbours.

    Where that is right, the output has unit mean. A solver can also meet that by spreading power over the whole
    grid, so the output is compared with that of the autoregression too.
    """
    cube, solver, background = filters.cpi.samples, filters.solver, filters.background
    large = statistic.samples is None and cube[0].numel() > LARGEST_CHECKED
    if large and not isinstance(filters, StationaryBank):
        return []
    cells = torch.tensor(sample_cells(len(cube)))
    if (windows := filters.solver_windows(cells)) is None:
        return []
    doppler = statistic.doppler[spread_out(len(statistic.doppler), CHECKED_DOPPLERS) if large else slice(None)]
    looks = statistic.looks[spread_out(len(statistic.looks), SAMPLE_LOOKS)]
    if (scores := statistic.samples) is None:
        own = filters.detector if isinstance(filters, StationaryBank) else AMF()
        there = own.score(solver, windows, doppler.to(filters.device), looks.to(filters.device))
        scores = Scores(*(part.cpu() for part in there if part is not None))
    excess = true_median(scores.statistic_db.flatten(), 0).item() - 10 * math.log10(math.log(2))
    if scores.weights is not None:
        steering = solver.dictionary.steering(doppler, looks)
        sparse = _passed(scores.weights, cube[cells], steering * scores.gain_phase[:, None, None, None])
        ideal = solver.dictionary.turned(steering, back=True)
        weights = background.weights_at(cells, doppler, looks)
        parametric = _passed(weights, cube[cells], ideal * background.pulse_phase[:, None] * background.gain_phase)
        excess = max(excess, true_median(decibels(sparse / parametric).flatten(), 0).item())
    cures = "detector=auto"
    if solver.held is None:
        cures += ", solver=unrolled_sbl, or a dictionary from calibrate_dictionary"
    message = (
        f"the sparse model does not fit these data: it leaves {excess:.0f} dB too much power in held-out cells, as "
        "coupling, position errors, phase noise, an uncalibrated array or too low a noise_power would, and weak "
        f"targets are lost; use {cures}"
    )
    return [Finding("model", excess, message)] if excess > MISFIT_DB else []


def _passed(weights: Tensor, cells: Tensor, steering: Tensor) -> Tensor:
    """(B, D, S): the output of `cells` (B, N, M) over that of a unit target, for `weights` (B, D, S, N, M)."""
    weights = weights.conj().to(steering)
    output, gain = (squared_magnitude((weights * x).sum((3, 4))) for x in (cells[:, None, None], steering))
    return output / gain


def check_narrow_interference(inspection: Inspection, array: Array) -> list[Finding]:
    if not (sources := inspection.echoes.sources):
        return []
    message = (
        "the filter cancels narrow interference off the clutter ridge, and any target like it; it may be an emitter, "
        f"weather, high ground, dense traffic or an uncompressed echo: {_listing(sources, inspection, array)}"
    )
    return [Finding("narrow_interference", _cells_of(sources, inspection), message)]


def check_unlisted(inspection: Inspection, peaks: list[Detection], looks: Tensor, array: Array) -> list[Finding]:
    """The strong returns that the inspection saw at the `looks`, and that none of the `peaks` stands for."""
    cells = torch.tensor([[peak.range_position, peak.extent_cells] for peak in peaks]).view(-1, 2)

    def is_listed(one: Return) -> bool:
        reach = cells[:, 1] / 2 + NEAR_CELLS * inspection.cpi.spacing
        near = (cells[:, 0] - inspection.cpi.range_cells(one.cells)[0]).abs() <= reach
        if not near.any():
            return False
        listed, look = looks_of(peaks)[near], one.look.cpu()
        # A row may give the direction of a grating lobe.
        rows, own = (torch.nn.functional.normalize(array.response(u), dim=1) for u in (listed, look[None]))
        alike = torch.linalg.vecdot(rows, own).abs() > SAME_RESPONSE
        return bool((alike | (array.sky.apart(listed, look) < NEAR_BEAMS)).any())

    searched = [one for one in inspection.echoes.targets if array.sky.apart(looks, one.look).min() < IN_SECTOR]
    if not (lost := [one for one in searched if not is_listed(one)]):
        return []
    message = f"this detector has not listed strong returns off the clutter ridge: {_listing(lost, inspection, array)}"
    return [Finding("unlisted", _cells_of(lost, inspection), message)]


def _cells_of(returns: Sequence[Return], inspection: Inspection) -> list[int]:
    return inspection.cpi.range_cells(sorted({cell for one in returns for cell in one.cells}))


def _listing(returns: Sequence[Return], inspection: Inspection, array: Array) -> str:
    def in_words(one: Return) -> str:
        snr_db = 10 * math.log10(one.snr * inspection.cpi.noise_floor / inspection.noise_power)
        direction = f"spatial frequency {array.sky.spatial(one.look).item():.2f}"
        if array.sky.rank > 1:
            direction = "azimuth {:.0f}° and elevation {:.0f}°".format(*map(float, array.sky.angles(one.look)))
        return f"{snr_db:.0f} dB at Doppler {one.doppler:.2f} and {direction} in {inspection.cpi.name_cells(one.cells)}"

    named = [in_words(one) for one in sorted(returns, key=lambda one: -one.snr)[:MOST_NAMED]]
    if len(returns) > MOST_NAMED:
        named.append(f"and {len(returns) - MOST_NAMED} weaker")
    return "; ".join(named)

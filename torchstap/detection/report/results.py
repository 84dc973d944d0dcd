"""What `detect` returns."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchstap.detection.cfar.rule import Threshold
from torchstap.detection.detectors.bank import FilterBank
from torchstap.detection.inspection import Inspection
from torchstap.detection.report.description import ambiguity_of, describe, sector_of
from torchstap.detection.report.diagnostics import diagnose
from torchstap.detection.report.response import AdaptedFilter, adapted_filter
from torchstap.detection.report.sensitivity import Sensitivity, sensitivity_of
from torchstap.detection.statistic import Statistic
from torchstap.detection.targets.rows import Detection
from torchstap.model import Array, ArrayFlaws
from torchstap.preprocessing.findings import Finding


@dataclass(frozen=True)
class Detections:
    """What `detect` found.

    Attributes:
        peaks: Strongest first. `pandas.DataFrame(found.peaks)` is their table.
        statistic_db: (range, Nd, S); −inf in a blanked cell.
        threshold_db: (Nd, S).
        threshold_source: How the threshold was set, in words.
        doppler: (Nd,).
        spatial: (S,), the look directions as spatial frequencies.
        gain_phase: (M,), the mean calibration over range; zero on a dead channel.
        pulse_phase: (N,), of unit modulus; zero for a pulse that was left out. Only the parametric detectors
            and a solver that finds the `flaws` correct for it.
        noise_power: As given or estimated.
        sector: The angles that were searched, in words.
        model: What a parametric detector chose, in one line.
        expected_false_alarms: How many of the `peaks` chance alone would give; None for a threshold given in dB.
        findings: What the warnings said.
        filter: The adapted filter at the strongest detection.
        array: As given, or as assumed.
        looks: The look directions on its sky. `array.sky.angles(looks)` gives them in degrees.
        ambiguity: What the array cannot tell apart in any row, in words.
        flaws: Of the radar, from a solver that finds them. They were fitted once, and held for every range cell.
        sensitivity: The SNR that a target needed, wherever it lay.
    """

    peaks: list[Detection]
    statistic_db: Tensor
    threshold_db: Tensor
    threshold_source: str
    doppler: Tensor
    spatial: Tensor
    gain_phase: Tensor
    pulse_phase: Tensor
    noise_power: float
    sector: str
    model: str
    expected_false_alarms: float | None
    findings: tuple[Finding, ...]
    filter: AdaptedFilter | None
    array: Array
    looks: Tensor
    ambiguity: str
    flaws: ArrayFlaws | None
    sensitivity: Sensitivity


def report(
    inspection: Inspection, filters: FilterBank, statistic: Statistic, threshold: Threshold, rows: list[Detection]
) -> Detections:
    """The `rows` with their sensitivity and warnings, over all range cells and on the cube's device."""
    cpi, device, held = inspection.cpi, inspection.device, filters.solver.held
    sensitivity = sensitivity_of(inspection, filters, statistic, threshold)
    return Detections(
        peaks=rows,
        statistic_db=cpi.over_all_cells(threshold.statistic_db, -math.inf).to(device),
        threshold_db=threshold.level_db.to(device),
        threshold_source=threshold.source,
        doppler=statistic.doppler.to(device),
        spatial=cpi.antenna.sky.spatial(statistic.looks).to(device),
        gain_phase=statistic.gain_phase.to(device),
        pulse_phase=(_pulse_phase(filters) * cpi.pulse_mask).to(device),
        noise_power=cpi.noise_power,
        sector=sector_of(filters.detector, statistic.looks, cpi.antenna),
        model=describe(filters.background, inspection) if statistic.normalised else "",
        expected_false_alarms=threshold.false_alarms,
        findings=(*inspection.findings, *diagnose(inspection, filters, statistic, threshold, rows, sensitivity)),
        filter=adapted_filter(filters, statistic, rows[0] if rows else None),
        array=cpi.antenna,
        looks=statistic.looks.to(device),
        ambiguity=ambiguity_of(cpi.antenna),
        flaws=held and held.flaws,
        sensitivity=sensitivity._replace(snr_db=cpi.over_all_cells(sensitivity.snr_db, math.inf).to(device)),
    )


def _pulse_phase(filters: FilterBank) -> Tensor:
    held = filters.solver.held and filters.solver.held.flaws.pulse_phase
    if held is None:
        return filters.background.pulse_phase
    return filters.solver.dictionary.turned(held[:, None])[:, 0].cpu()

"""From a cube to detections, stage by stage."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchstap.detection.cfar.thresholding import threshold
from torchstap.detection.defaults import detector_for, with_pfa
from torchstap.detection.detectors.base import Detector
from torchstap.detection.inspection import Finding, Inspection
from torchstap.detection.placement import HOST
from torchstap.detection.preparation import background_of, prepare
from torchstap.detection.report.description import ambiguity_of, describe, sector_of
from torchstap.detection.report.diagnostics import diagnose
from torchstap.detection.report.response import AdaptedFilter, adapted_filter
from torchstap.detection.report.sensitivity import Sensitivity, sensitivity_of
from torchstap.detection.scoring import statistic_map
from torchstap.detection.targets.peaks import list_targets
from torchstap.detection.targets.rows import Detection
from torchstap.interference.background import Background
from torchstap.model import Array, ArrayFlaws
from torchstap.simulation import Scene, Simulation
from torchstap.solvers import Solver
from torchstap.support.checks import DataWarning, as_tensor
from torchstap.support.execution import full_precision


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


@torch.no_grad()
def detect(
    cube: Tensor | np.ndarray,
    solver: Solver | None = None,
    detector: Detector | None = None,
    *,
    gain_phase: Tensor | np.ndarray | None = None,
    scene: Scene | None = None,
    truth: Simulation | None = None,
    generator: torch.Generator | None = None,
    progress: bool = False,
    inspection: Inspection | None = None,
    array: Array | None = None,
) -> Detections:
    """Test every range cell, Doppler bin and look direction of `cube`.

    Args:
        cube: (range, pulse, element), complex and pulse-compressed.
        solver: It also carries the grid. One without a `noise_power` is given that of the cube.
        detector: By default `AutoAMF`, or with a `solver` one that uses it: `AMF`, or `MedianCFAR` for a large CPI.
        gain_phase: A known calibration (M,), for the solver to start from or to keep.
        scene: For a detector that needs target-free cells to set its threshold, the scene to simulate them from.
            By default, and with a learned dictionary or held flaws, they are made from the cube's own cells.
        truth: The simulation that made `cube`, for a clairvoyant solver or detector.
        generator: For those target-free cells; by default seeded with 0.
        progress: Show progress bars, on a terminal.
        inspection: That of `inspect_cube`, if you have called it to learn the noise power. It holds `gain_phase`.
        array: By default that of the solver's dictionary, or else a uniform line at half a wavelength.
    """
    detector = detector or detector_for(solver)
    given = (detector, as_tensor(gain_phase), truth, inspection, array, detector.decides_on_host)
    inspection, solver, detector = prepare(as_tensor(cube), solver, *given)
    _warn(inspection.findings)
    with full_precision(HOST), full_precision(inspection.scored_on or inspection.cube.device):
        background = background_of(inspection, detector)
        survey = statistic_map(inspection, background, solver, detector, truth, progress)
        detector = with_pfa(detector, inspection, survey, solver.dictionary.array)
        limit = threshold(inspection, survey, solver, detector, scene, generator, progress)
        sensitivity = sensitivity_of(inspection, background, survey, limit, solver, detector)
        raw, survey = survey, limit.applied_to(survey)
        peaks = list_targets(inspection, background, survey, limit.level_db, solver.dictionary, detector)
        _warn(findings := diagnose(inspection, background, raw, solver, detector, peaks, limit, sensitivity))
        adapted = adapted_filter(inspection, background, survey, solver, detector, peaks[0] if peaks else None)
    array = background.covering.antenna
    found = Detections(
        peaks=peaks,
        statistic_db=_over_all_cells(survey.statistic_db, inspection, -math.inf),
        threshold_db=limit.level_db,
        threshold_source=limit.source,
        doppler=survey.doppler,
        spatial=array.sky.spatial(survey.looks),
        gain_phase=survey.gain_phase,
        pulse_phase=_pulse_phase(background, inspection, solver),
        noise_power=inspection.noise_power,
        sector=sector_of(detector, survey.looks, array),
        model=describe(background, inspection.gain_phase, inspection) if background.own else "",
        expected_false_alarms=limit.false_alarms,
        findings=(*inspection.findings, *findings),
        filter=adapted,
        array=array,
        looks=survey.looks,
        ambiguity=ambiguity_of(array),
        flaws=solver.held and solver.held.flaws,
        sensitivity=sensitivity._replace(snr_db=_over_all_cells(sensitivity.snr_db, inspection, math.inf)),
    )
    return inspection.sent(found)


def _warn(findings: Iterable[Finding]) -> None:
    for finding in findings:
        warnings.warn(finding.message, DataWarning, stacklevel=4)


def _over_all_cells(values: Tensor, inspection: Inspection, elsewhere: float) -> Tensor:
    if len(values) == len(inspection.kept):
        return values
    return values.new_full((len(inspection.kept), *values.shape[1:]), elsewhere).index_put_((inspection.kept,), values)


def _pulse_phase(background: Background, inspection: Inspection, solver: Solver) -> Tensor:
    held = solver.held and solver.held.flaws.pulse_phase
    phase = background.pulse_phase.clone() if held is None else solver.dictionary.turned(held[:, None])[:, 0].clone()
    phase[list(inspection.missing)] = 0
    return phase

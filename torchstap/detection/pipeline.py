"""From a cube to detections: inspect, calibrate, score, threshold, peaks."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstap.detection.antenna import doubt_array, settle_array, with_own_pulses
from torchstap.detection.cfar.thresholding import threshold
from torchstap.detection.conditioning.inspection import Finding, Inspection, check_cube, inspect_cube
from torchstap.detection.covariance.background import Background
from torchstap.detection.covariance.calibration import calibrate, describe, doubt_calibration
from torchstap.detection.covariance.misfit import doubt_model
from torchstap.detection.detector import Detector
from torchstap.detection.detectors.median_cfar import MedianCFAR
from torchstap.detection.diagnostics import doubt_range, doubt_rows
from torchstap.detection.extraction.bearings import ambiguity_of, doubt_bearings
from torchstap.detection.extraction.cancelled import doubt_sources, doubt_unlisted
from torchstap.detection.extraction.peaks import Detection, list_targets
from torchstap.detection.learning.holding import held_for
from torchstap.detection.response import AdaptedFilter, adapted_filter
from torchstap.detection.scoring import Survey, score
from torchstap.detection.snapshots import as_tensor
from torchstap.detection.windows import training_indices
from torchstap.model import Array, ArrayFlaws, DataWarning, InputError, LearnedDictionary
from torchstap.model.checks import check_complex
from torchstap.model.directions import angles
from torchstap.model.execution import full_precision
from torchstap.simulation import Scene, Simulation
from torchstap.solvers import Solver


@dataclass(frozen=True)
class Detections:
    """What `detect` found.

    Attributes:
        peaks: Strongest first.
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
    """

    peaks: list[Detection]
    statistic_db: Tensor
    threshold_db: Tensor
    threshold_source: str
    doppler: Tensor
    spatial: Tensor
    gain_phase: Tensor
    pulse_phase: Tensor | None = None
    noise_power: float | None = None
    sector: str = ""
    model: str = ""
    expected_false_alarms: float | None = None
    findings: tuple[Finding, ...] = ()
    filter: AdaptedFilter | None = None
    array: Array | None = None
    looks: Tensor | None = None
    ambiguity: str = ""
    flaws: ArrayFlaws | None = None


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
        solver: It carries the grid and the noise power. By default `JIEADM`, with the noise power estimated.
        detector: `MedianCFAR` by default. `AutoAMF` is the one for measured data.
        gain_phase: A known calibration (M,), for the solver to start from or to keep.
        scene: For a detector that needs target-free cells to set its threshold, the scene to simulate them from.
            By default, and with a learned dictionary or held flaws, they are made from the cube's own cells.
        truth: The simulation that made `cube`, for a clairvoyant solver or detector.
        generator: For those target-free cells; by default seeded with 0.
        progress: Show progress bars, on a terminal.
        inspection: That of `inspect_cube`, if you have called it to learn the noise power. It holds `gain_phase`.
        array: By default that of the solver's dictionary, or else a uniform line at half a wavelength.
    """
    cube, gain_phase = check_cube(as_tensor(cube)), as_tensor(gain_phase)
    noise_power = None if solver is None else solver.noise_power
    (cells, pulses, elements), detector = cube.shape, detector or MedianCFAR()
    if solver is not None:
        check_complex("cube", cube, "(range, pulse, element)", (None, *solver.dictionary.sizes[:2]))
    solver, array = settle_array(cube, solver, detector, array, inspection.array if inspection else None)
    detector = detector.on(array)
    detector.check(solver)
    training_indices(cells, detector.sized(pulses, elements, cells).training_cells, detector.guard_cells)
    if inspection is None:
        inspection = inspect_cube(
            cube, noise_power, known_calibration(gain_phase, truth, solver, detector), array=array
        )
    inspection = replace(inspection, array=array)
    solver = with_own_pulses(solver, inspection)
    if noise_power is None:
        solver.noise_power = inspection.noise_power
    _warn(inspection.findings)
    detector = detector.sized(pulses, elements, inspection.neighbours.usable(len(inspection.cube)))

    if detector.uses_solver:
        solver = held_for(solver, inspection.cube, inspection.neighbours, inspection.gain_phase)
    if solver.held is not None or isinstance(solver.dictionary, LearnedDictionary):
        scene = None  # Simulated cubes would have other flaws.

    with full_precision(cube.device):
        background = calibrate(inspection, detector)
        survey = score(inspection, background, solver, detector, truth, progress)
        doubts = doubt_calibration(survey.gain_phase, inspection.gain_phase, array)
        doubts += doubt_array(background, survey.gain_phase, inspection, solver.dictionary)
        doubts += doubt_range(inspection, background, detector) + doubt_sources(inspection, array)
        _warn(doubts := doubts + doubt_model(inspection, background, survey, solver, detector))
        limit = threshold(inspection, survey, solver, detector, scene, generator, progress)
        survey = limit.applied_to(survey)
        peaks = list_targets(inspection, background, survey, limit.level_db, solver.dictionary, detector)
        crowded = [] if doubts else doubt_rows(inspection, background, peaks, limit.false_alarms)
        _warn(
            crowded := crowded + doubt_bearings(peaks, array) + doubt_unlisted(inspection, peaks, survey.looks, array)
        )
        adapted = adapted_filter(inspection, background, survey, solver, detector, peaks[0] if peaks else None)
    return Detections(
        peaks=peaks,
        statistic_db=_over_all_cells(survey, inspection),
        threshold_db=limit.level_db,
        threshold_source=limit.source,
        doppler=survey.doppler,
        spatial=array.sky.spatial(survey.looks),
        gain_phase=survey.gain_phase,
        pulse_phase=_pulse_phase(background, inspection, solver),
        noise_power=inspection.noise_power,
        sector=_sector(detector, survey, array),
        model=describe(background, inspection.gain_phase, inspection) if background.own else "",
        expected_false_alarms=limit.false_alarms,
        findings=(*inspection.findings, *doubts, *crowded),
        filter=adapted,
        array=array,
        looks=survey.looks,
        ambiguity=ambiguity_of(array),
        flaws=solver.held and solver.held.flaws,
    )


def known_calibration(
    given: Tensor | None, truth: Simulation | None, solver: Solver, detector: Detector
) -> Tensor | None:
    """The calibration to start from: the true one for a clairvoyant method, or else the `given` one."""
    if truth is not None and (solver.clairvoyant or detector.clairvoyant):
        return truth.gain_phase
    if given is None and solver.clairvoyant:
        raise InputError(f"{type(solver).__name__} needs the true gain_phase; without it use ADM or JIEADM")
    return given


def _warn(findings: Any) -> None:
    for finding in findings:
        warnings.warn(finding.message, DataWarning, stacklevel=4)


def _over_all_cells(survey: Survey, inspection: Inspection) -> Tensor:
    if len(survey.statistic_db) == len(inspection.kept):
        return survey.statistic_db
    statistic = survey.statistic_db.new_full((len(inspection.kept), *survey.statistic_db.shape[1:]), -math.inf)
    statistic[inspection.kept] = survey.statistic_db
    return statistic


def _pulse_phase(background: Background, inspection: Inspection, solver: Solver) -> Tensor:
    held = solver.held and solver.held.flaws.pulse_phase
    phase = background.pulse_phase.clone() if held is None else solver.dictionary.turned(held[:, None])[:, 0].clone()
    phase[list(inspection.missing)] = 0
    return phase


def _sector(detector: Detector, survey: Survey, array: Array) -> str:
    if detector.all_angles:
        limits = [
            f" in {name[:-4]} {span[0]:g}° to {span[1]:g}°" for name, span in array.view._asdict().items() if span
        ]
        return f"all angles{' and'.join(limits)}, in {len(survey.looks)} beams"
    if array.uniform:
        looks = ", ".join(f"{look:g}" for look in survey.looks.tolist())
        return f"spatial frequency {looks} only, each ±{0.5 / array.elements:.2g}; spatial=all searches every angle"
    looks = ", ".join(f"({a:.1f}°, {e:.1f}°)" for a, e in torch.stack(angles(survey.looks), 1).tolist())
    return f"azimuth and elevation {looks} only, each ± half a beam; spatial=all searches every angle"

"""Before any scoring: the cube is conditioned and screened, and the solver and the detector are bound to it."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstap.detection.detectors.base import Detector
from torchstap.detection.inspection import Inspection
from torchstap.detection.placement import HOST, moved
from torchstap.detection.screening.screen import screen
from torchstap.interference.background import Background
from torchstap.interference.fitting import plain_fit
from torchstap.interference.holding import held_for
from torchstap.interference.training_cells import training_indices
from torchstap.model import Array, Dictionary, LearnedDictionary
from torchstap.model.array import check_array
from torchstap.preprocessing.repair import check_cube, condition
from torchstap.simulation import Simulation
from torchstap.solvers import JIEADM, Solver
from torchstap.support.checks import InputError, check_complex
from torchstap.support.execution import full_precision


@torch.no_grad()
def inspect_cube(
    cube: Tensor,
    noise_power: float | None = None,
    gain_phase: Tensor | None = None,
    clipped: float | None = None,
    *,
    array: Array | None = None,
) -> Inspection:
    """Check `cube` (range, N, M) for damage, estimate its noise, and make it ready for detection.

    Args:
        cube: Pulse-compressed.
        noise_power: If known. It is then only checked against the estimate.
        gain_phase: A known calibration (M,).
        clipped: The `clipped_share` of the samples before compression, if they were at hand.
        array: None is a uniform line. It serves to find the cells that hold targets.
    """
    inspection = _inspect_on_host(check_cube(cube), noise_power, gain_phase, clipped, array)
    return moved(inspection, cube.device)


@torch.no_grad()
def _inspect_on_host(
    cube: Tensor, noise_power: float | None, gain_phase: Tensor | None, clipped: float | None, array: Array | None
) -> Inspection:
    with full_precision(HOST):
        return screen(condition(cube.to(HOST), noise_power, moved(gain_phase, HOST), clipped, array))


def prepare(
    cube: Tensor,
    solver: Solver | None,
    detector: Detector,
    gain_phase: Tensor | None = None,
    truth: Simulation | None = None,
    inspection: Inspection | None = None,
    array: Array | None = None,
    on_host: bool = False,
) -> tuple[Inspection, Solver, Detector]:
    """What `detect` works with, from its arguments. Bad ones are refused before any work.

    With `on_host`, the inspection of a cube on a GPU lies on the host, and is `scored_on` that GPU.
    """
    (cells, pulses, elements), noise_power = check_cube(cube).shape, None if solver is None else solver.noise_power
    if solver is not None:
        check_complex("cube", cube, "(range, pulse, element)", (None, *solver.dictionary.sizes[:2]))
    solver, array = settle_array(cube, solver, detector, array, inspection.array if inspection else None)
    detector = detector.on(array)
    detector.check(solver)
    training_indices(cells, detector.sized(pulses, elements, cells).training_cells, detector.guard_cells)

    device = (cube if inspection is None else inspection.cube).device
    if inspection is None:
        known = known_calibration(gain_phase, truth, solver, detector)
        inspection = _inspect_on_host(cube, noise_power, known, None, array)
    scored_on = device if on_host and device != HOST else None
    inspection = replace(moved(inspection, HOST if on_host else device), array=array, scored_on=scored_on)
    solver = with_own_pulses(solver, inspection).at_noise(inspection.noise_power)
    if detector.uses_solver:
        solver = held_for(solver, inspection.cube, inspection.neighbours, inspection.gain_phase, scored_on)
    return inspection, solver, detector.sized(pulses, elements, inspection.neighbours.usable(len(inspection.cube)))


def background_of(inspection: Inspection, detector: Detector) -> Background:
    """A parametric detector's own fit. Any other calibrates as it scores, and gets a plain fit for its peaks."""
    return detector.own_background(inspection) or plain_fit(inspection, detector.guard_cells)


def known_calibration(
    given: Tensor | None, truth: Simulation | None, solver: Solver, detector: Detector
) -> Tensor | None:
    """The calibration to start from: the true one for a clairvoyant method, or else the `given` one."""
    if truth is not None and (solver.clairvoyant or detector.clairvoyant):
        return truth.gain_phase
    if given is None and solver.clairvoyant:
        raise InputError(f"{type(solver).__name__} needs the true gain_phase; without it use ADM or JIEADM")
    return given


def settle_array(cube: Tensor, solver: Solver | None, detector: Detector, *given: Array | None) -> tuple[Solver, Array]:
    """The one array that all the arguments of `detect` agree on, and a solver whose dictionary has it."""
    pulses, elements = cube.shape[1:]
    named = [check_array(array, elements) for array in (*given, detector.array) if array is not None]
    dictionary = None if solver is None else solver.dictionary
    if dictionary is not None and dictionary.given_array is not None:
        named = [dictionary.array, *(array for array in named if not dictionary.stands_for(array))]
    if others := [array for array in named[1:] if not array.is_like(named[0])]:
        raise InputError(f"detect was given two different arrays, {named[0]} and {others[0]}; give one")
    if solver is None:
        solver = JIEADM(Dictionary(pulses, elements, array=named[0] if named else None))
    elif named and solver.dictionary.given_array is None:
        if detector.uses_solver and not named[0].uniform:
            raise InputError(f"the solver's dictionary is of a uniform line, not of {named[0]}; give it array= too")
        bins = solver.dictionary.doppler_bins, solver.dictionary.spatial_bins if named[0].uniform else None
        solver = _on(solver, Dictionary(pulses, elements, *bins, array=named[0]))
    return solver, named[0] if named else solver.dictionary.array


def with_own_pulses(solver: Solver, inspection: Inspection) -> Solver:
    """A learned dictionary keeps its array, and takes the pulse phases of this CPI."""
    if not isinstance(solver.dictionary, LearnedDictionary):
        return solver
    return _on(solver, solver.dictionary.for_pulses(inspection.pulse_phase))


def _on(solver: Solver, dictionary: Dictionary) -> Solver:
    return solver.on(dictionary.to(solver.dictionary.doppler.device))

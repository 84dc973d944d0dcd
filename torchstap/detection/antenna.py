"""Which array `detect` works with, and whether the data fit it."""

import copy

import torch
from torch import Tensor

from torchstap.detection.conditioning.inspection import Finding, Inspection
from torchstap.detection.covariance.background import Background
from torchstap.detection.detector import Detector
from torchstap.detection.learning.waves import unexplained_share
from torchstap.model import Array, Dictionary, InputError, LearnedDictionary
from torchstap.model.array import check_array
from torchstap.solvers import JIEADM, Solver

# Coupling at −20 dB, or the paper's errors uncalibrated, leave about half of this share.
UNEXPLAINED = 0.14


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
    other = copy.copy(solver)
    other._modules = solver._modules | {"dictionary": dictionary.to(solver.dictionary.doppler.device)}
    return other


def doubt_array(
    background: Background, estimate: Tensor, inspection: Inspection, dictionary: Dictionary
) -> list[Finding]:
    """The array fits if it does with the `estimate` (M,) of its calibration, or with the known one."""
    cells, array = background.cells[:: inspection.neighbours.spacing], dictionary.array
    share = unexplained_share(cells, array, estimate)
    if share > UNEXPLAINED and not torch.equal(estimate, inspection.gain_phase):
        share = min(share, unexplained_share(cells, array, inspection.gain_phase))
    message = (
        f"the data do not fit the {'assumed' if dictionary.given_array is None else 'given'} array, {array}: "
        f"waves in its view leave {share:.0%} of the interference unexplained, so angles may be wrong and targets may "
        "have ghosts; check the elements' positions and their order, or give a calibration or a steering table"
    )
    return [Finding("array", share, message)] if share > UNEXPLAINED else []

"""From the arguments of `detect` to what it works with. Bad ones are refused before any work."""

from dataclasses import replace

from torch import Tensor

from torchstap.detection.detectors.amf import AMF
from torchstap.detection.detectors.auto import AutoAMF
from torchstap.detection.detectors.base import Detector
from torchstap.detection.detectors.median_cfar import MedianCFAR
from torchstap.detection.inspection import Inspection, inspect_cube
from torchstap.interference.training_cells import training_indices
from torchstap.model import Array, Dictionary
from torchstap.model.array import check_array
from torchstap.preprocessing.repair import check_cube
from torchstap.simulation import Simulation
from torchstap.solvers import JIEADM, Solver
from torchstap.support.checks import InputError, check_complex

# With more samples in a snapshot, the AMF takes seconds for each range cell.
LARGEST_FOR_AMF = 512


def detector_for(solver: Solver | None) -> Detector:
    """`AutoAMF` without a solver. With one, a detector that works from its profiles."""
    if solver is None:
        return AutoAMF()
    large = solver.dictionary.pulses * solver.dictionary.elements > LARGEST_FOR_AMF
    return MedianCFAR(pfa=None) if large and not solver.joint else AMF()


def prepare(
    cube: Tensor,
    solver: Solver | None,
    detector: Detector,
    gain_phase: Tensor | None = None,
    truth: Simulation | None = None,
    inspection: Inspection | None = None,
    array: Array | None = None,
) -> tuple[Inspection, Solver]:
    """The inspection of `cube` and a solver, both on the one array that the arguments agree on."""
    cells, pulses, elements = check_cube(cube).shape
    if solver is not None:
        check_complex("cube", cube, "(range, pulse, element)", (None, *solver.dictionary.sizes[:2]))
    array = _agreed_array(elements, solver, array, inspection.cpi.array if inspection else None, detector.array)
    if solver is None:  # It only carries the grid.
        solver = JIEADM(Dictionary(pulses, elements, array=array))
    elif array is not None and solver.dictionary.given_array is None:
        solver = detector.solver_on(solver, array)
    array = array or solver.dictionary.array
    detector.check(solver)
    training_indices(cells, detector.sized(pulses, elements, cells).training_cells, detector.guard_cells)
    if inspection is None:
        known = detector.known_calibration(solver, gain_phase, truth)
        inspection = inspect_cube(cube, solver.noise_power, known, array=array)
    return replace(inspection, cpi=replace(inspection.cpi, array=array)), solver


def _agreed_array(elements: int, solver: Solver | None, *given: Array | None) -> Array | None:
    """None if no argument names one."""
    named = [check_array(array, elements) for array in given if array is not None]
    if solver is not None and solver.dictionary.given_array is not None:
        named = [solver.dictionary.array, *(array for array in named if not solver.dictionary.stands_for(array))]
    if others := [array for array in named[1:] if not array.is_like(named[0])]:
        raise InputError(f"detect was given two different arrays, {named[0]} and {others[0]}; give one")
    return named[0] if named else None

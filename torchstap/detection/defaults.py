"""What `detect` chooses where its caller has not."""

import copy

from torchstap.detection.cfar.chances import expected_rows
from torchstap.detection.cfar.null_cells import SMALLEST_FITTED
from torchstap.detection.detectors.amf import AMF
from torchstap.detection.detectors.auto import AutoAMF
from torchstap.detection.detectors.base import Detector
from torchstap.detection.detectors.median_cfar import MedianCFAR
from torchstap.detection.inspection import Inspection
from torchstap.detection.scoring import StatisticMap
from torchstap.model import Array
from torchstap.solvers import Solver

# The Pfa is set for so many false rows in the cube. That leaves room for tails that are heavier than their fit.
FALSE_ROWS = 0.1
# A small cube would allow more, but it also shows its own level less well.
HIGHEST_PFA = 1e-6
# With more samples in a snapshot, the AMF takes seconds for each range cell.
LARGEST_FOR_AMF = 512


def detector_for(solver: Solver | None) -> Detector:
    """`AutoAMF` without a solver. With one, a detector that works from its profiles."""
    if solver is None:
        return AutoAMF()
    large = solver.dictionary.pulses * solver.dictionary.elements > LARGEST_FOR_AMF
    return MedianCFAR(pfa=None) if large and not solver.joint else AMF()


def with_pfa(detector: Detector, inspection: Inspection, survey: StatisticMap, array: Array) -> Detector:
    """`detector` with the Pfa that the number of tests in `survey` calls for, unless it has one."""
    if detector.pfa is not None:
        return detector
    pfa = HIGHEST_PFA
    for _ in range(2):  # The number of independent tests grows slowly as the Pfa falls.
        pfa = min(HIGHEST_PFA, pfa * FALSE_ROWS / expected_rows(inspection, survey, pfa, array))
    settled = copy.copy(detector)
    settled.pfa = max(float(f"{pfa:.0e}"), 0 if detector.linear else SMALLEST_FITTED)
    return settled

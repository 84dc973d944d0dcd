"""From a cube to detections, stage by stage."""

import warnings
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchstap.detection.arguments import detector_for, prepare
from torchstap.detection.cfar.rule import NullSource
from torchstap.detection.detectors.base import Detector
from torchstap.detection.inspection import Inspection
from torchstap.detection.report.results import Detections, report
from torchstap.detection.targets.peaks import list_targets
from torchstap.model import Array
from torchstap.preprocessing.findings import Finding
from torchstap.simulation import Scene, Simulation
from torchstap.solvers import Solver
from torchstap.support.checks import DataWarning, as_tensor
from torchstap.support.execution import HOST, full_precision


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
    inspection, solver = prepare(as_tensor(cube), solver, detector, as_tensor(gain_phase), truth, inspection, array)
    _warn(inspection.findings)
    with full_precision(HOST), full_precision(inspection.device):
        filters = detector.fit(inspection.cpi, inspection.selection, solver, truth=truth, device=inspection.device)
        statistic = filters.apply(progress)
        threshold = detector.cfar(statistic, filters, NullSource(scene, generator, progress))
        rows = list_targets(inspection, filters, statistic, threshold)
        found = report(inspection, filters, statistic, threshold, rows)
    _warn(found.findings[len(inspection.findings) :])
    return found


def _warn(findings: Iterable[Finding]) -> None:
    for finding in findings:
        warnings.warn(finding.message, DataWarning, stacklevel=4)

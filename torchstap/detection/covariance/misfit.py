"""Whether a sparse profile on the dictionary describes a cube's interference."""

import math

import torch
from torch import Tensor

from torchstap.detection.conditioning.inspection import Finding, Inspection
from torchstap.detection.covariance.background import Background
from torchstap.detection.detector import Detector
from torchstap.detection.detectors.amf import AMF
from torchstap.detection.scoring import SAMPLE_LOOKS, Survey, sample_cells, windows_at
from torchstap.detection.snapshots import decibels
from torchstap.detection.windows import spread_out, true_median
from torchstap.model import squared_magnitude
from torchstap.solvers import Solver

# It does not if held-out cells keep this much more power than they should, in dB.
MISFIT_DB = 6.0
# A detector that builds no covariance of its own is checked up to this many samples a snapshot.
LARGEST_CHECKED = 1024


def doubt_model(
    inspection: Inspection, background: Background, survey: Survey, solver: Solver, detector: Detector
) -> list[Finding]:
    """Filter a few cells with the sparse covariance of their neighbours.

    Where that is right, the output has unit mean. A solver can also meet that by spreading power over the whole
    grid, so the output is compared with that of the autoregression too.
    """
    cube = inspection.cube
    if not detector.uses_solver or any(finding.kind in ("zero_cube", "noise_power") for finding in inspection.findings):
        return []
    if survey.samples is None and cube[0].numel() > LARGEST_CHECKED:
        return []
    cells = torch.tensor(sample_cells(len(cube)), device=cube.device)
    doppler, looks = survey.doppler, survey.looks[spread_out(len(survey.looks), SAMPLE_LOOKS)]
    scores = survey.samples or AMF().score(solver, windows_at(inspection, detector, cells), doppler, looks)
    excess = true_median(scores.statistic_db.flatten(), 0).item() - 10 * math.log10(math.log(2))
    if scores.weights is not None:
        steering = solver.dictionary.steering(doppler, looks)
        sparse = _passed(scores.weights, cube[cells], steering * scores.gain_phase[:, None, None, None])
        ideal = solver.dictionary.turned(steering, back=True)
        weights = background.weights_at(cells, doppler, looks)
        parametric = _passed(weights, cube[cells], ideal * background.pulse_phase[:, None] * background.gain_phase)
        excess = max(excess, true_median(decibels(sparse / parametric).flatten(), 0).item())
    cures = "detector=auto" + ", solver=unrolled_sbl, or a dictionary from calibrate_dictionary" * (solver.held is None)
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

"""The adapted filter at the strongest detection, for the pictures."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.detection.detector import Detector
from torchstap.detection.interference.background import Background
from torchstap.detection.metrics import estimated_sinr_loss
from torchstap.detection.recording.inspection import Inspection
from torchstap.detection.snapshots import decibels
from torchstap.detection.stages.peaks import Detection
from torchstap.detection.stages.scoring import Survey, windows_at
from torchstap.detection.windows import training_indices
from torchstap.model import frequency_grid, space_time_steering
from torchstap.solvers import Solver

# The loss is estimated at no more Doppler frequencies than the first, and from a number of cells between the others.
MOST_DOPPLERS, FEWEST_CELLS, MOST_CELLS = 256, 8, 128


class AdaptedFilter(NamedTuple):
    """The filter of one range cell and look direction. A detector that is no filter gets that of `ParametricAMF`.

    Attributes:
        range_cell: That of the strongest detection, or the middle one.
        target: Its Doppler and spatial frequency.
        weights: (N, M), steered there, for data without their pulse phases.
        doppler: (D,).
        sinr_loss_db: (D,), by `estimated_sinr_loss`, of the filters steered at each Doppler in that direction.
    """

    range_cell: int
    target: tuple[float, float]
    weights: Tensor
    doppler: Tensor
    sinr_loss_db: Tensor


def adapted_filter(
    inspection: Inspection,
    background: Background,
    survey: Survey,
    solver: Solver,
    detector: Detector,
    peak: Detection | None,
) -> AdaptedFilter:
    (count, pulses, elements), device = inspection.cube.shape, inspection.cube.device
    original = inspection.kept.nonzero().flatten().tolist()
    cell = count // 2 if peak is None else original.index(peak.range_cell)
    target = (0.25, detector.looks[0].item()) if peak is None else (peak.doppler, peak.spatial)
    doppler = frequency_grid(min(max(100, 2 * pulses), MOST_DOPPLERS)).to(device)
    steered, look = torch.cat([doppler, doppler.new_tensor(target[:1])]), doppler.new_tensor(target[1:])
    weights = None
    if detector.linear and not (background.own or detector.clairvoyant):
        windows = windows_at(inspection, detector, torch.tensor([cell], device=device))
        weights = detector.score(solver, windows, steered, look).weights
        trained = training_indices(count, detector.training_cells, detector.guard_cells, inspection.neighbours)[cell]
    if weights is None:
        weights, trained = (
            background.weights(cell, steered, look)[None],
            background.training[cell // background.tested.shape[1]],
        )
    weights = weights[0, :, 0]

    # Cells that the filter has not seen show the interference that it really leaves.
    distance = (torch.arange(count, device=device) - cell).abs()
    spoilt = torch.isin(torch.arange(count, device=device), trained.to(device))
    if inspection.neighbours.avoid is not None:
        spoilt = spoilt | inspection.neighbours.avoid
    usable = min(count, MOST_CELLS, max(FEWEST_CELLS, int((~spoilt).sum())))
    cells = inspection.cube[(distance + count * spoilt).argsort(stable=True)[:usable]]
    steering = (
        survey.gain_phase * space_time_steering(doppler, look, pulses, elements) * background.pulse_phase[:, None]
    )
    loss = estimated_sinr_loss(weights[:-1], steering, cells, inspection.noise_power)
    return AdaptedFilter(
        original[cell], target, weights[-1] * background.pulse_phase.conj()[:, None], doppler, decibels(loss)
    )

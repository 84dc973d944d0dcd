"""The adapted filter at the strongest detection, for the pictures."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.detection.detectors.base import Detector
from torchstap.detection.inspection import Inspection
from torchstap.detection.scoring import StatisticMap, scores_of, windows_at
from torchstap.detection.targets.rows import Detection, looks_of
from torchstap.interference.background import Background
from torchstap.interference.metrics import estimated_sinr_loss
from torchstap.interference.training_cells import UNLIKE_DB, training_indices
from torchstap.model import frequency_grid, squared_magnitude
from torchstap.solvers import Solver
from torchstap.support.arithmetic import decibels

# These bound the time that the estimate of the SINR loss takes. A followed stretch uses only FEWEST_CELLS.
MOST_DOPPLERS, FEWEST_CELLS, MOST_CELLS = 256, 8, 128


class AdaptedFilter(NamedTuple):
    """The filter of one range cell and look direction. A detector that is no filter gets that of `ParametricAMF`.

    Attributes:
        range_cell: That of the strongest detection, or the middle one.
        target: Its Doppler and spatial frequency.
        weights: (N, M), steered there, for data without their pulse phases.
        doppler: (D,).
        sinr_loss_db: (D,), by `estimated_sinr_loss`, of the filters steered at each Doppler in that direction.
            Where the filter follows a ridge that moves, it is the loss that the filter's own model expects.
    """

    range_cell: int
    target: tuple[float, float]
    weights: Tensor
    doppler: Tensor
    sinr_loss_db: Tensor


def adapted_filter(
    inspection: Inspection,
    background: Background,
    survey: StatisticMap,
    solver: Solver,
    detector: Detector,
    peak: Detection | None,
) -> AdaptedFilter:
    (count, pulses, _), device = inspection.cube.shape, inspection.cube.device
    original = inspection.kept.nonzero().flatten().tolist()
    cell = count // 2 if peak is None else original.index(peak.range_cell)
    look = (detector.looks[:1] if peak is None else looks_of([peak])).to(device)
    target = (0.25 if peak is None else peak.doppler, solver.dictionary.nominal.sky.spatial(look).item())
    doppler = frequency_grid(min(max(100, 2 * pulses), MOST_DOPPLERS)).to(device)
    steered = torch.cat([doppler, doppler.new_tensor(target[:1])])
    weights = filters_at(inspection, background, solver, detector, torch.tensor([cell], device=device), steered, look)
    weights = weights[0, :, 0]
    steering = solver.dictionary.turned(solver.dictionary.steering(doppler, look)[:, 0], back=True)
    steering = survey.gain_phase * steering * background.pulse_phase[:, None]
    if (stretch := background.stretch_of(cell)) is not None and not _has_filters(background, detector):
        gain = squared_magnitude((weights[:-1].conj() * steering).sum((1, 2)))
        loss = (stretch.trend.floor * gain / squared_magnitude(steering).sum((1, 2))).clamp_max(1)
    else:
        cells = inspection.cube[_unseen(inspection, background, detector, cell)]
        loss = estimated_sinr_loss(weights[:-1], steering, cells, inspection.noise_power)
    return AdaptedFilter(
        original[cell], target, weights[-1] * background.pulse_phase.conj()[:, None], doppler, decibels(loss)
    )


def filters_at(
    inspection: Inspection,
    background: Background,
    solver: Solver,
    detector: Detector,
    cells: Tensor,
    doppler: Tensor,
    spatial: Tensor,
) -> Tensor:
    """The weights (B, D, S, N, M) of the `cells` (B,): the detector's own if it has any, and else the background's."""
    weights = None
    if _has_filters(background, detector):
        weights = scores_of(
            detector, solver, inspection, windows_at(inspection, detector, cells), doppler, spatial
        ).weights
    return background.weights_at(cells, doppler, spatial) if weights is None else weights


def _has_filters(background: Background, detector: Detector) -> bool:
    return detector.linear and not (background.own or detector.clairvoyant)


def _unseen(inspection: Inspection, background: Background, detector: Detector, cell: int) -> Tensor:
    """Cells like `cell` that have not trained its filter. They show the interference that it really leaves."""
    count, neighbours = len(inspection.cube), inspection.neighbours
    trained = background.training[cell // background.tested.shape[1]]
    if _has_filters(background, detector):
        trained = training_indices(count, detector.training_cells, detector.guard_cells, neighbours)[cell]
    index = torch.arange(count, device=inspection.cube.device)
    spoilt = torch.isin(index, trained.to(index.device))
    if neighbours.avoid is not None:
        spoilt = spoilt | neighbours.avoid
    if neighbours.level_db is not None:
        spoilt = spoilt | ((neighbours.level_db - neighbours.level_db[cell]).abs() > UNLIKE_DB)
    most = MOST_CELLS if background.stretch_of(cell) is None else FEWEST_CELLS
    usable = min(count, most, max(FEWEST_CELLS, int((~spoilt).sum())))
    return ((index - cell).abs() + count * spoilt).argsort(stable=True)[:usable]

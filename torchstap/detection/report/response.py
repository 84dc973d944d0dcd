"""The adapted filter at the strongest detection, for the pictures."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.detection.detectors.bank import FilterBank
from torchstap.detection.statistic import Statistic
from torchstap.detection.targets.rows import Detection, looks_of
from torchstap.interference.metrics import estimated_sinr_loss
from torchstap.interference.training_cells import UNLIKE_DB
from torchstap.model import frequency_grid
from torchstap.support.arithmetic import decibels, squared_magnitude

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


def adapted_filter(filters: FilterBank, statistic: Statistic, peak: Detection | None) -> AdaptedFilter:
    """It lies on the device that scored the cells."""
    cpi, dictionary, pulse_phase = filters.cpi, filters.solver.dictionary, filters.background.pulse_phase[:, None]
    (count, pulses, _), places = cpi.samples.shape, cpi.places.tolist()
    cell = count // 2 if peak is None else places.index(peak.range_cell)
    look = filters.detector.looks[:1] if peak is None else looks_of([peak])
    target = (0.25 if peak is None else peak.doppler, dictionary.nominal.sky.spatial(look).item())
    doppler = frequency_grid(min(max(100, 2 * pulses), MOST_DOPPLERS))
    weights = filters.weights(torch.tensor([cell]), torch.cat([doppler, doppler.new_tensor(target[:1])]), look)[0, :, 0]
    steering = (
        statistic.gain_phase * dictionary.turned(dictionary.steering(doppler, look)[:, 0], back=True) * pulse_phase
    )
    if (floor := filters.following_floor(cell)) is not None:
        gain = squared_magnitude((weights[:-1].conj() * steering).sum((1, 2)))
        loss = (floor * gain / squared_magnitude(steering).sum((1, 2))).clamp_max(1)
    else:
        loss = estimated_sinr_loss(weights[:-1], steering, cpi.samples[_held_out(filters, cell)], cpi.noise_power)
    tensors = (weights[-1] * pulse_phase.conj(), doppler, decibels(loss))
    return AdaptedFilter(places[cell], target, *(tensor.to(filters.device) for tensor in tensors))


def _held_out(filters: FilterBank, cell: int) -> Tensor:
    """Cells like `cell` that have not trained its filter. They show the interference that it really leaves."""
    count, selection = len(filters.cpi.samples), filters.selection
    index = torch.arange(count)
    spoilt = torch.isin(index, filters.training_of(cell))
    if selection.avoid is not None:
        spoilt = spoilt | selection.avoid
    if selection.level_db is not None:
        spoilt = spoilt | ((selection.level_db - selection.level_db[cell]).abs() > UNLIKE_DB)
    most = MOST_CELLS if filters.background.stretch_of(cell) is None else FEWEST_CELLS
    usable = min(count, most, max(FEWEST_CELLS, int((~spoilt).sum())))
    return ((index - cell).abs() + count * spoilt).argsort(stable=True)[:usable]

"""Following the background within one window of training cells, as a study tests it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.detection.covariance.autoregression import Autoregression, survey_order
from torchstap.detection.covariance.follower import Follower
from torchstap.detection.covariance.following import Search, costs
from torchstap.detection.covariance.precision import Precision
from torchstap.detection.covariance.trend import Layout
from torchstap.detection.screening.censoring import suspect_cells
from torchstap.detection.statistic import Levelling, whiten
from torchstap.model import Array


class Followed(NamedTuple):
    """One filter, with what `whiten` and `output_power` need."""

    precision: Precision
    floor: float
    levelling: Levelling


def follow_window(
    training: Tensor,
    places: Tensor,
    gain_phase: Tensor,
    missing: tuple[int, ...],
    order: int | None,
    array: Array | None = None,
) -> Followed | None:
    """The filter at the cell under test, or None if nothing is gained by following.

    Args:
        training: (K, N, M), of unit noise power.
        places: (K + 1,), their range cells, and last that of the cell under test.
        gain_phase: (M,).
        missing: The pulses that hold no data.
        order: If it is fixed.
        array: None is a uniform line.
    """
    rising = places[:-1].argsort(stable=True)
    rising = rising[~suspect_cells(training[rising], missing, array=array)[1]]
    cells, places, count = training[rising], torch.cat([places[rising], places[-1:]]), len(rising)
    index = torch.arange(count, device=cells.device)
    model = Autoregression(survey_order(cells.shape, missing) + 1 if order is None else order, missing)

    def steady(held_out: Tensor) -> Tensor:
        others = (held_out[:, None] + index[1:]) % count
        return costs(whiten(model(cells[others]), cells[held_out, None], model.floor), gain_phase, array)[:, 0]

    follower = Follower(cells, places[:-1], torch.zeros_like(index, dtype=torch.bool))
    found = Search(steady, gain_phase, count, missing, order, array).among([(follower, range(count))])
    if not found:
        return None
    trend, nearest = found[0].trend, (places[:-1] - places[-1]).abs().argsort(stable=True)
    layout = Layout(index.new_tensor([[count]]), nearest[None, : trend.cells + 1])
    return Followed(trend(cells, places, layout), trend.floor, found[0].levelling)

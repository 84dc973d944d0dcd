"""From a map of the statistic to one entry for each peak."""

import torch
from torch import Tensor

from torchstap.model import Dictionary, wrap


def find_peaks(statistic_db: Tensor, threshold_db: Tensor, dictionary: Dictionary, looks: Tensor) -> Tensor:
    """The indices (peaks, 3), strongest first, of the peaks of `statistic_db` (range, Nd, S) above the threshold.

    A peak has no higher value within one range cell, one Doppler resolution cell and one beamwidth. Of
    equal values the first counts.
    """
    above = statistic_db > threshold_db
    values = torch.where(above, statistic_db, -torch.inf).flatten()
    order = values.argsort(descending=True, stable=True)
    rank = order.argsort().view(statistic_db.shape)

    best = rank.clone()
    best[1:] = torch.minimum(best[1:], rank[:-1])
    best[:-1] = torch.minimum(best[:-1], rank[1:])
    reach = dictionary.doppler_bins // dictionary.pulses
    best = torch.stack([best.roll(shift, 1) for shift in range(-reach, reach + 1)]).amin(0)
    neighbours = wrap(looks - looks[:, None]).abs() <= 1 / dictionary.elements + 1e-9
    best = torch.stack([best[..., near].amin(-1) for near in neighbours], -1)

    peaks = above & (rank == best)
    return peaks.nonzero()[rank[peaks].argsort()]

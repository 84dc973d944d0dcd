"""Levelling a filter's output by how deep each bin lies in the notch, where the residue is higher than elsewhere."""

import math

import torch
from torch import Tensor

# The classes of depth lie between these shares of the SNR. The last is far from the clutter.
EDGES = (0.003, 0.03, 0.1, 0.25, 0.5, 0.75)
# The law is fitted to so many cells at a time, in which a class has some hundred independent bins.
FITTED_CELLS = 24
# At most so many bins of a cell give its levels.
MOST_BINS = 2048
# A power counts up to this, so that no target decides. A class starts out with so many bins' worth of the usual level.
CAP, PRIOR_BINS = 6.0, 50
# Residue is spikier than noise, so a class is lowered by this power of its level.
STEEPNESS = 1.5


def depth_classes(depth: Tensor) -> Tensor:
    """The class of each `depth_of`, in a byte."""
    return torch.bucketize(depth, depth.new_tensor(EDGES)).byte()


def level_by_depth(power: Tensor, classes: Tensor, *others: Tensor) -> None:
    """Lower the output `power` (K, D, S), and `others` alike, where its class lies over the bins far from clutter."""
    parts = (whole.tensor_split(max(1, len(power) // FITTED_CELLS)) for whole in (classes, power, *others))
    for members, *some in zip(*parts, strict=True):
        levels = _mean_levels(some[0], members)[members.long()]
        for part in some:
            part /= levels


def _mean_levels(power: Tensor, classes: Tensor) -> Tensor:
    """What to divide each class by."""
    step = math.ceil(power[0].numel() / MOST_BINS)
    capped = power[:, ::step].flatten().clamp_max(CAP)
    numbers = torch.arange(len(EDGES) + 1, device=power.device)
    members = (classes[:, ::step].flatten() == numbers[:, None]).to(power)
    sums, bins = members @ capped, members.sum(1)
    usual = (sums[-1] + PRIOR_BINS) / (bins[-1] + PRIOR_BINS)
    return ((sums / usual + PRIOR_BINS) / (bins + PRIOR_BINS)).clamp_min(1) ** STEEPNESS

"""How good a filter is."""

import torch
from torch import Tensor

from torchstap.solvers.solution import squared_magnitude


def sinr_loss(weights: Tensor, steering: Tensor, covariance: Tensor) -> Tensor:
    """The output SINR of a filter over that of the clairvoyant one, (..., D), from 0 to 1.

    Args:
        weights: w, (..., D, N, M).
        steering: The target's true steering vectors c ⊙ v, (..., D, N, M).
        covariance: The true interference, (..., NM, NM).
    """
    w, s = (vectors.flatten(-2).mT.to(covariance) for vectors in (weights, steering))
    achieved = (
        squared_magnitude(torch.linalg.vecdot(w, s, dim=-2)) / torch.linalg.vecdot(w, covariance @ w, dim=-2).real
    )
    return achieved / torch.linalg.vecdot(s, torch.linalg.solve(covariance, s), dim=-2).real

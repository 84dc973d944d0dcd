"""How good a filter is."""

import torch
from torch import Tensor

from torchstap.model import squared_magnitude


def sinr_loss(weights: Tensor, steering: Tensor, covariance: Tensor) -> Tensor:
    """The output SINR of a filter over that of the clairvoyant one, (..., D), from 0 to 1.

    Args:
        weights: w, (..., D, N, M).
        steering: The target's true steering vectors c ⊙ v, (..., D, N, M).
        covariance: The true interference, (..., NM, NM).
    """
    return output_sinr(weights, steering, covariance) / optimum_sinr(steering, covariance)


def output_sinr(weights: Tensor, steering: Tensor, covariance: Tensor) -> Tensor:
    """|wᴴs|² / wᴴRw, with the shapes of `sinr_loss`."""
    w, s = (vectors.flatten(-2).mT.to(covariance) for vectors in (weights, steering))
    passed = torch.linalg.vecdot(w, covariance @ w, dim=-2).real
    return squared_magnitude(torch.linalg.vecdot(w, s, dim=-2)) / passed


def optimum_sinr(steering: Tensor, covariance: Tensor) -> Tensor:
    """sᴴR⁻¹s, with the shapes of `sinr_loss`."""
    s = steering.flatten(-2).mT.to(covariance)
    return torch.linalg.vecdot(s, torch.linalg.solve(covariance, s), dim=-2).real

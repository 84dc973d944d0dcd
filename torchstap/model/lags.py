"""Products of Φ with a diagonal, from (2N − 1) × (2M − 1) lags and never from the dense Φ.

Entry ((n, m), (n', m')) of Φ diag(p) Φᴴ depends only on (n − n', m − m'), and that of Φ diag(p) Φᵀ
only on (n + n', m + m').
"""

import torch
from torch import Tensor

from torchstap.model.dictionary import Dictionary, steering_matrix


def gram(dictionary: Dictionary, power: Tensor) -> Tensor:
    """Φ diag(power) Φᴴ: real (..., Nd, Ns) to complex (..., NM, NM)."""
    power = power.to(power.dtype.to_complex())
    temporal, spatial = _lag_factors(dictionary, power, centred=True)
    position = _positions(dictionary, power.device)
    lags = (temporal @ (power @ spatial.T)).flatten(-2)
    return _spread(lags, position[:, None] - position + position[-1])


def pseudo_gram(dictionary: Dictionary, weight: Tensor) -> Tensor:
    """Φ diag(weight) Φᵀ: complex (..., Nd, Ns) to (..., NM, NM)."""
    temporal, spatial = _lag_factors(dictionary, weight, centred=False)
    position = _positions(dictionary, weight.device)
    return _spread((temporal @ (weight @ spatial.T)).flatten(-2), position[:, None] + position)


def quadratic_forms(dictionary: Dictionary, matrix: Tensor) -> Tensor:
    """diag(Φᴴ matrix Φ): Hermitian (..., NM, NM) to real (..., Nd, Ns)."""
    temporal, spatial = _lag_factors(dictionary, matrix, centred=True)
    position = _positions(dictionary, matrix.device)
    index = (position[:, None] - position + position[-1]).flatten()
    sums = matrix.new_zeros(*matrix.shape[:-2], len(temporal) * len(spatial))
    sums = sums.scatter_add(-1, index.expand(*matrix.shape[:-2], -1), matrix.flatten(-2))
    return ((temporal.mH @ sums.unflatten(-1, (len(temporal), -1))) @ spatial.conj()).real


def _spread(lags: Tensor, index: Tensor) -> Tensor:
    return lags.gather(-1, index.flatten().expand(*lags.shape[:-1], -1)).unflatten(-1, index.shape)


def _positions(dictionary: Dictionary, device: torch.device) -> Tensor:
    """Where each sample (n, m) lies in the flattened table of lags."""
    pulse = torch.arange(dictionary.pulses, device=device)
    element = torch.arange(dictionary.elements, device=device)
    return (pulse[:, None] * (2 * dictionary.elements - 1) + element).flatten()


def _lag_factors(dictionary: Dictionary, like: Tensor, centred: bool) -> tuple[Tensor, Tensor]:
    def factor(bins: int, length: int) -> Tensor:
        return steering_matrix(bins, 1 - length if centred else 0, 2 * length - 1, like.dtype, like.device)

    return factor(dictionary.doppler_bins, dictionary.pulses), factor(dictionary.spatial_bins, dictionary.elements)

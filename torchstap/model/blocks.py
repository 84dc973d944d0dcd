"""The products of `lags` for any array. The pulses are still evenly spaced, so each lag has one M × M block."""

import torch
from torch import Tensor

from torchstap.model.dictionary import Dictionary, steering_matrix
from torchstap.model.steering import steering


def gram(dictionary: Dictionary, power: Tensor) -> Tensor:
    """Φ diag(power) Φᴴ."""
    return gram_of_lags(dictionary, pulse_lags(dictionary, power))


def pulse_lags(dictionary: Dictionary, power: Tensor) -> Tensor:
    """(..., N, Ns), the correlation between pulses 0, 1, … apart in each spatial bin of `power` (..., Nd, Ns)."""
    temporal = steering_matrix(dictionary.doppler_bins, 0, dictionary.pulses, power.dtype.to_complex(), power.device)
    return torch.complex(temporal.real @ power, temporal.imag @ power)


def gram_of_lags(dictionary: Dictionary, lags: Tensor) -> Tensor:
    """`gram` from `pulse_lags`, which stay the same while the array is fitted."""
    spatial = dictionary.spatial_factor(lags.dtype, lags.device)
    return _toeplitz(dictionary, (spatial * lags[..., None, :]) @ spatial.mH)


def gram_at(dictionary: Dictionary, power: Tensor, doppler: Tensor, looks: Tensor) -> Tensor:
    """`gram` for points (..., P) off the grid."""
    spatial, lags = dictionary.response(looks).mT, steering(doppler, dictionary.pulses) * power[..., None]
    return _toeplitz(
        dictionary, torch.stack([(spatial * lag[..., None, :]) @ spatial.mH for lag in lags.unbind(-1)], -3)
    )


def pseudo_gram(dictionary: Dictionary, weight: Tensor) -> Tensor:
    """Φ diag(weight) Φᵀ."""
    pulse = torch.arange(dictionary.pulses, device=weight.device)
    temporal = steering_matrix(dictionary.doppler_bins, 0, 2 * len(pulse) - 1, weight.dtype, weight.device)
    spatial = dictionary.spatial_factor(weight.dtype, weight.device)
    parts = ((spatial * (temporal @ weight)[..., None, :]) @ spatial.T).index_select(
        -3, (pulse[:, None] + pulse).flatten()
    )
    phase = dictionary.pulse_phase
    return _joined(parts, None if phase is None else torch.outer(phase, phase))


def quadratic_forms(dictionary: Dictionary, matrix: Tensor) -> Tensor:
    """diag(Φᴴ matrix Φ), for a Hermitian one."""
    pulses, elements = dictionary.pulses, dictionary.elements
    parts = matrix.unflatten(-1, (pulses, elements)).unflatten(-3, (pulses, elements))
    if (phase := dictionary.pulse_phase) is not None:
        parts = parts * torch.outer(phase.conj(), phase).to(matrix)[:, None, :, None]
    # The blocks below the diagonal are the adjoints of those above it, so they double the real part.
    sums = torch.stack([parts.diagonal(lag, -4, -2).sum(-1) * (2 if lag else 1) for lag in range(pulses)], -3)
    spatial = dictionary.spatial_factor(matrix.dtype, matrix.device)
    by_beam = ((sums @ spatial) * spatial.conj()).sum(-2)
    temporal = steering_matrix(dictionary.doppler_bins, 0, pulses, matrix.dtype, matrix.device).T
    return torch.cat([temporal.real, -temporal.imag], 1) @ torch.cat([by_beam.real, by_beam.imag], -2)


def _toeplitz(dictionary: Dictionary, lags: Tensor) -> Tensor:
    """(..., NM, NM) from the blocks (..., N, M, M) of its first block column."""
    pulse, phase = torch.arange(dictionary.pulses, device=lags.device), dictionary.pulse_phase
    both = torch.cat([lags[..., 1:, :, :].flip(-3).mH, lags], -3)
    parts = both.index_select(-3, (pulse[:, None] - pulse + len(pulse) - 1).flatten())
    return _joined(parts, None if phase is None else torch.outer(phase, phase.conj()))


def _joined(parts: Tensor, turns: Tensor | None) -> Tensor:
    """One matrix from its blocks (..., N · N, M, M), each times its entry of `turns` (N, N)."""
    parts = parts if turns is None else parts * turns.to(parts).reshape(-1, 1, 1)
    pulses = round(parts.shape[-3] ** 0.5)
    return parts.unflatten(-3, (pulses, pulses)).transpose(-3, -2).flatten(-2).flatten(-3, -2)

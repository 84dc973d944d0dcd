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
    return gram_through(dictionary.spatial_factor(lags.dtype, lags.device), lags, dictionary.pulse_phase)


def gram_through(spatial: Tensor, lags: Tensor, phase: Tensor | None) -> Tensor:
    """`gram_of_lags` for the responses `spatial` (..., M, Ns) and the pulses' `phase` (..., N)."""
    return toeplitz(lags_through(spatial, lags), phase)


def lags_through(spatial: Tensor, lags: Tensor) -> Tensor:
    """(..., N, M, M), the first block column of `gram_through`."""
    weighted = lags.mT[..., None] * spatial.mT[..., None, :]
    # A product with few rows takes half the time of one with few columns.
    return (spatial.conj() @ weighted.flatten(-2)).mT.unflatten(-2, weighted.shape[-2:])


def gram_at(dictionary: Dictionary, power: Tensor, doppler: Tensor, looks: Tensor) -> Tensor:
    """`gram` for points (..., P) off the grid."""
    return gram_of_points(dictionary, power, doppler, dictionary.response(looks))


def gram_of_points(dictionary: Dictionary, power: Tensor, doppler: Tensor, response: Tensor) -> Tensor:
    """`gram_at`, given the channels' `response` (..., P, M) to the points."""
    return toeplitz(lags_of_points(dictionary.pulses, power, doppler, response), dictionary.pulse_phase)


def lags_of_points(pulses: int, power: Tensor, doppler: Tensor, response: Tensor) -> Tensor:
    """(..., N, M, M), the first block column of `gram_of_points` without the pulses' phases."""
    spatial = response.mT
    lags = steering(doppler, pulses) * power[..., None]
    return torch.stack([(spatial * lag[..., None, :]) @ spatial.mH for lag in lags.unbind(-1)], -3)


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
    spatial = dictionary.spatial_factor(matrix.dtype, matrix.device)
    return over_doppler((lag_sums(parts) @ spatial * spatial.conj()).sum(-2), dictionary.doppler_bins)


def lag_sums(matrix: Tensor) -> Tensor:
    """(..., N, M, M), the sums of the blocks of `matrix` (..., N, M, N, M) that lie 0, 1, … above its diagonal."""
    pulses = matrix.shape[-2]
    pulse = torch.arange(pulses, device=matrix.device)
    sums = matrix.new_zeros(*matrix.shape[:-4], 2 * pulses - 1, matrix.shape[-3], matrix.shape[-1])
    lag = (pulse - pulse[:, None] + pulses - 1).flatten()
    return sums.index_add(-3, lag, matrix.transpose(-3, -2).flatten(-4, -3))[..., pulses - 1 :, :, :]


def over_doppler(by_beam: Tensor, doppler_bins: int) -> Tensor:
    """`quadratic_forms` from those (..., N, Ns) of each of the `lag_sums` in each spatial bin."""
    temporal = steering_matrix(doppler_bins, 0, by_beam.shape[-2], by_beam.dtype, by_beam.device).T
    # The blocks below the diagonal are the adjoints of those above it, so they double the real part.
    temporal = torch.cat([temporal[:, :1], 2 * temporal[:, 1:]], 1)
    return torch.cat([temporal.real, -temporal.imag], 1) @ torch.cat([by_beam.real, by_beam.imag], -2)


def both_ways(lags: Tensor) -> Tensor:
    """The blocks (..., 2N − 1, M, M) of the lags from 1 − N on, of a Hermitian matrix with those from 0 on."""
    return torch.cat([lags[..., 1:, :, :].flip(-3).mH, lags], -3)


def toeplitz(lags: Tensor, phase: Tensor | None = None) -> Tensor:
    """(..., NM, NM) from the blocks (..., N, M, M) of its first block column, and the pulses' `phase` (..., N)."""
    pulse = torch.arange(lags.shape[-3], device=lags.device)
    parts = both_ways(lags).index_select(-3, (pulse[:, None] - pulse + len(pulse) - 1).flatten())
    return _joined(parts, None if phase is None else phase[..., None] * phase[..., None, :].conj())


def _joined(parts: Tensor, turns: Tensor | None) -> Tensor:
    """One matrix from its blocks (..., N · N, M, M), each times its entry of `turns` (..., N, N)."""
    parts = parts if turns is None else parts * turns.to(parts).flatten(-2)[..., None, None]
    pulses = round(parts.shape[-3] ** 0.5)
    return parts.unflatten(-3, (pulses, pulses)).transpose(-3, -2).flatten(-2).flatten(-3, -2)

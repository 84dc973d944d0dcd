"""Products of Φ with a diagonal, from (2N − 1) × (2M − 1) lags and never from the dense Φ.

Entry ((n, m), (n', m')) of Φ diag(p) Φᴴ depends only on (n − n', m − m'), and that of Φ diag(p) Φᵀ
only on (n + n', m + m'). Opposite lags of a real p are conjugate, so only half of them meet the grid.

That holds for a uniform line. Any other dictionary is passed on to `blocks`.
"""

from functools import lru_cache

import torch
from torch import Tensor

from torchstap.model import blocks
from torchstap.model.dictionary import Dictionary, steering_matrix
from torchstap.support.arithmetic import inverse_from, squared_magnitude
from torchstap.support.execution import lasting


def gram(dictionary: Dictionary, power: Tensor) -> Tensor:
    """Φ diag(power) Φᴴ: real (..., Nd, Ns) to complex (..., NM, NM)."""
    if not dictionary.uniform:
        return blocks.gram(dictionary, power)
    return _spread(_lags(dictionary, power), _indices(dictionary.pulses, dictionary.elements, power.device)[0])


def gram_at(dictionary: Dictionary, power: Tensor, doppler: Tensor, spatial: Tensor) -> Tensor:
    """`gram` for points (..., P) off the grid, each with its own Doppler and look."""
    if not dictionary.uniform:
        return blocks.gram_at(dictionary, power, doppler, spatial)
    pulses, elements = dictionary.pulses, dictionary.elements
    along, across = (
        torch.exp(2j * torch.pi * frequency[..., None] * torch.arange(1 - size, size, device=power.device))
        for frequency, size in ((doppler, pulses), (spatial, elements))
    )
    return _spread(((along * power[..., None]).mT @ across).flatten(-2), _indices(pulses, elements, power.device)[0])


def gram_inverse(dictionary: Dictionary, power: Tensor, loading: Tensor) -> Tensor:
    """(Φ diag(power) Φᴴ + loading · I)⁻¹, with `loading` (...).

    Reversing both axes of that matrix R conjugates it. With J the reversal, it is therefore unitarily
    similar to the real Re R + Im R · J, which is inverted in a quarter of the time.
    """
    if not dictionary.uniform:
        matrix = blocks.gram(dictionary, power)
        matrix = matrix.diagonal_scatter(matrix.diagonal(0, -2, -1) + loading[..., None], 0, -2, -1)
        return inverse_from(torch.linalg.cholesky_ex(matrix).L)
    table = _lags(dictionary, power)
    differences, sums = _indices(dictionary.pulses, dictionary.elements, power.device)
    middle = torch.arange(table.shape[-1], device=power.device) == table.shape[-1] // 2
    real = _spread(table.real + loading[..., None] * middle, differences) + _spread(table.imag.contiguous(), sums)
    half = inverse_from(torch.linalg.cholesky_ex(real).L).mT / 2
    reversed_columns = half.flip(-1)
    return torch.complex(half + reversed_columns.flip(-2), reversed_columns - half.flip(-2))


def pseudo_gram(dictionary: Dictionary, weight: Tensor) -> Tensor:
    """Φ diag(weight) Φᵀ: complex (..., Nd, Ns) to (..., NM, NM)."""
    if not dictionary.uniform:
        return blocks.pseudo_gram(dictionary, weight)
    pulses, elements, doppler_bins, spatial_bins = dictionary.sizes
    temporal = steering_matrix(doppler_bins, 0, 2 * pulses - 1, weight.dtype, weight.device)
    spatial = steering_matrix(spatial_bins, 0, 2 * elements - 1, weight.dtype, weight.device)
    return _spread((temporal @ (weight @ spatial.T)).flatten(-2), _indices(pulses, elements, weight.device)[1])


def quadratic_forms(dictionary: Dictionary, matrix: Tensor) -> Tensor:
    """diag(Φᴴ matrix Φ): Hermitian (..., NM, NM) to real (..., Nd, Ns)."""
    if not dictionary.uniform:
        return blocks.quadratic_forms(dictionary, matrix)
    pulses, elements = dictionary.pulses, dictionary.elements
    index = _indices(pulses, elements, matrix.device)[0].flatten()
    sums = matrix.new_zeros(*matrix.shape[:-2], (2 * pulses - 1) * (2 * elements - 1))
    sums = sums.scatter_add(-1, index.expand(*matrix.shape[:-2], -1), matrix.flatten(-2))
    return _on_grid(dictionary, sums.unflatten(-1, (2 * pulses - 1, -1))[..., elements - 1 :])


def mean_response(dictionary: Dictionary, x: Tensor) -> Tensor:
    """mean_l |Φᴴx_l|², (..., L, N, M) to (..., Nd, Ns), from the autocorrelation: its cost hardly grows with L."""
    if not dictionary.uniform:
        return blocks.quadratic_forms(dictionary, x.flatten(-2).mT @ x.flatten(-2).conj() / x.shape[-3])
    pulses, elements = dictionary.pulses, dictionary.elements
    table = torch.fft.ifft2(squared_magnitude(torch.fft.fft2(x, (2 * pulses, 2 * elements))).mean(-3))
    return _on_grid(dictionary, table.roll(pulses - 1, -2)[..., :-1, :elements])


def _lags(dictionary: Dictionary, power: Tensor) -> Tensor:
    """The flattened table of the lags of `power`."""
    temporal, spatial = _factors(dictionary.sizes, power.dtype.to_complex(), power.device)
    half = temporal @ torch.view_as_complex((power @ spatial).unflatten(-1, (-1, 2)))
    return torch.cat([half[..., 1:].flip(-2, -1).conj(), half], -1).flatten(-2)


def _on_grid(dictionary: Dictionary, half: Tensor) -> Tensor:
    """The adjoint, from the `half` (..., 2N − 1, M) of a table that has no negative lag between elements."""
    temporal, spatial = _factors(dictionary.sizes, half.dtype, half.device)
    both = torch.cat([half[..., :1], 2 * half[..., 1:]], -1)
    return torch.view_as_real(temporal.mH @ both).flatten(-2) @ spatial.T


def _spread(lags: Tensor, index: Tensor) -> Tensor:
    return lags.gather(-1, index.flatten().expand(*lags.shape[:-1], -1)).unflatten(-1, index.shape)


@lru_cache(maxsize=4)
def _indices(pulses: int, elements: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Where the difference and the sum of each pair of samples lie in a flattened table of lags, each (NM, NM)."""
    with lasting():
        position = (torch.arange(pulses)[:, None] * (2 * elements - 1) + torch.arange(elements)).flatten()
        return (position[:, None] - position + position[-1]).to(device), (position[:, None] + position).to(device)


@lru_cache(maxsize=128)
def _factors(sizes: tuple[int, int, int, int], dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """Complex (2N − 1, Nd), and real (Ns, 2M) with the two parts of each lag side by side."""
    pulses, elements, doppler_bins, spatial_bins = sizes
    with lasting():
        spatial = torch.view_as_real(steering_matrix(spatial_bins, 0, elements, dtype, device).T.contiguous())
        return steering_matrix(doppler_bins, 1 - pulses, 2 * pulses - 1, dtype, device), spatial.flatten(1)

"""Finding receiver channels that carry no signal."""

import torch
from torch import Tensor

from torchstap.solvers.solution import squared_magnitude


def find_dead_channels(x: Tensor) -> Tensor:
    """Which channels (..., M) of snapshots (..., L, N, M), in units of the noise, to leave out of the fit.

    The constraint Σt = M is cheapest to meet by putting all weight on a channel without clutter, and
    the profile then collapses to zero. A channel counts as dead if it is 10 dB below the upper
    quartile of the channels, or at the noise floor while that quartile is 5 dB above it. Both
    limits tighten when there are few samples, whose power varies by chance.
    """
    power = squared_magnitude(x.detach()).mean((-3, -2))
    elements = x.shape[-1]
    typical = power.sort(-1).values[..., max(3 * (elements - 1) // 4, elements // 2), None]
    samples = x.shape[-3] * x.shape[-2]
    weak = power < typical * (0.1 * samples / (samples + 10))
    noise_only = (power < 1 + 3 / samples**0.5) & (power < typical * (0.32 * samples / (samples + 20)))
    return torch.logical_or(weak, noise_only & (typical > 3))


def restrict(matrix: Tensor, live: Tensor) -> Tensor:
    """Zero the rows and columns of `matrix` (..., NM, NM) that belong to channels not `live` (..., M)."""
    if live.device.type == "cpu" and live.all():  # Elsewhere, asking would cost more than the product.
        return matrix
    keep = live.tile(matrix.shape[-1] // live.shape[-1])
    return matrix * (keep[..., :, None] & keep[..., None, :])


def live_inverse(clutter: Tensor, loading: Tensor, live: Tensor) -> Tensor:
    """(clutter + loading · I)⁻¹ over the `live` channels (B, M), and zero elsewhere. `loading` is (B,)."""
    matrix = restrict(clutter, live)
    matrix = matrix.diagonal_scatter(matrix.diagonal(0, -2, -1) + loading[:, None], 0, -2, -1)
    return restrict(torch.cholesky_inverse(torch.linalg.cholesky(matrix)), live)

"""Finding the channels and pulses that carry no signal, and leaving them out."""

from typing import Any

import torch
from torch import Tensor

from torchstap.support.arithmetic import inverse_from
from torchstap.support.execution import is_readable
from torchstap.support.small import numpy_when_small, power_of, sorted_of


def find_dead_channels(x: Tensor, live_pulses: Tensor | None = None) -> Tensor:
    """Which channels (..., M) of snapshots (..., L, N, M), in units of the noise, to leave out of the fit.

    The constraint Σt = M is cheapest to meet by putting all weight on a channel without clutter, and
    the profile then collapses to zero. A channel counts as dead if it is 10 dB below the upper
    quartile of the channels, or at the noise floor while that quartile is 5 dB above it. Both
    limits tighten when there are few samples, whose power varies by chance. `x` is zero outside `live_pulses`.
    """
    return survey(x.detach(), live_pulses)[0]


@numpy_when_small
def survey(library: Any, x: Any, live_pulses: Any) -> tuple[Any, Any]:
    """`find_dead_channels`, and three numbers that one read from the device brings.

    They are the largest power of a sample, the number of dead channels, and the least energy of a pulse.
    """
    (snapshots, pulses, elements), each = x.shape[-3:], power_of(x)
    power = _summed_over_cells(library, each.sum(-2), pulses)
    samples = snapshots * pulses
    power = power / (samples if live_pulses is None else snapshots * live_pulses.sum(-1)[..., None])
    typical = sorted_of(power)[..., max(3 * (elements - 1) // 4, elements // 2), None]
    weak = power < typical * (0.1 * samples / (samples + 10))
    noise_only = (power < 1 + 3 / samples**0.5) & (power < typical * (0.32 * samples / (samples + 20)))
    dead = weak | (noise_only & (typical > 3))
    return dead, library.concatenate([one[None] for one in (each.max(), dead.sum(), each.sum((-3, -1)).min())])


def _summed_over_cells(library: Any, energy: Any, pulses: int) -> Any:
    """(..., M) from (..., L, M). One cell's leakage or discrete must not speak for the channels."""
    if not (last := energy.shape[-2] - 1):
        return energy[..., 0, :]
    level = energy.sum(-1) / (pulses * energy.shape[-1])
    ranked = sorted_of(level)
    most = 4 * ranked[..., last // 2, None].clip(min=1)
    outlying = ranked[..., last - last // 16, None]
    weight = (most / level).clip(max=1) * (level <= library.maximum(most, outlying))
    return (energy * weight[..., None]).sum(-2)


def heard_pulses(x: Tensor) -> Tensor:
    """(..., N), false for a pulse that is zero in all the snapshots (..., L, N, M), unless every pulse is."""
    heard = (x != 0).any(-1).any(-2)
    return heard | ~heard.any(-1, keepdim=True)


def pulses_with_data(x: Tensor) -> Tensor | None:
    """`heard_pulses`, or None if all are."""
    heard = heard_pulses(x)
    return None if heard.all() else heard


def live_samples(live: Tensor, live_pulses: Tensor | None, pulses: int) -> Tensor:
    """(B, NM), true for each sample on a `live` channel (B, M) and in one of the `live_pulses` (B, N)."""
    return live.tile(pulses) if live_pulses is None else (live_pulses[:, :, None] & live[:, None]).flatten(1)


def restrict(matrix: Tensor, live: Tensor) -> Tensor:
    """Zero the rows and columns of `matrix` (..., NM, NM) that are not `live`, (..., M) or (..., NM)."""
    # On another device, asking would cost more than the product.
    if live.device.type == "cpu" and is_readable(live) and live.all():
        return matrix
    keep = live.tile(matrix.shape[-1] // live.shape[-1])
    return matrix * (keep[..., :, None] & keep[..., None, :])


def live_inverse(clutter: Tensor, loading: Tensor, live: Tensor) -> Tensor:
    """(clutter + loading · I)⁻¹ over what is `live`, as for `restrict`, and zero elsewhere. `loading` is (B,).

    The loading keeps the matrix definite, so the factorisation need not wait for the device to say so.
    """
    matrix = restrict(clutter, live)
    matrix = matrix.diagonal_scatter(matrix.diagonal(0, -2, -1) + loading[:, None], 0, -2, -1)
    return restrict(inverse_from(torch.linalg.cholesky_ex(matrix).L), live)

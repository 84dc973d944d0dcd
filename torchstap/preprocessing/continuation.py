"""Letting an autoregression continue the interference where the recording does not."""

import math

import torch
from torch import Tensor

from torchstap.interference.autoregression import Autoregression, floored, rough_order, run_covariance
from torchstap.interference.precision import cholesky, least_squares, sliding
from torchstap.preprocessing.noise import estimate_noise_power
from torchstap.preprocessing.pulse_phases import even_power
from torchstap.preprocessing.pulses import without_gains
from torchstap.support.arithmetic import squared_magnitude

# A block shares a fit. It is short, as the ridge may move, but has about so many cells and so many pulses in all.
BLOCK_CELLS, BLOCK_PULSES = 32, 512
# The fit and the filling improve each other so many times in a call.
STEPS = 5
# A higher order would converge more slowly, and cost a target more pulses at a break.
ORDER = 2


def refilled(cells: Tensor, gain: Tensor, removed: Tensor, lost: tuple[int, ...], spacing: int, last: bool) -> Tensor:
    """`cells` (K, N, M) of this `gain` (N, 1), with what the rest predicts in the `removed` directions (N, ·).

    The `last` time they also get their noise back, so that no filter finds a quiet place there.
    """
    along = without_gains(removed, gain)
    channels = torch.eye(cells.shape[2], device=cells.device)
    parts = []
    basis = (along.T[:, None, :, None] * channels[:, None]).flatten(0, 1)
    for block in _blocks(cells / gain, spacing):
        model = Autoregression(min(rough_order(block.shape, lost), ORDER), lost, 0)
        for _ in range(STEPS):
            weights, _ = least_squares(model(even_power(block)[None]), basis)
            block = block - torch.tensordot(block.flatten(1) @ weights[0], basis, 1)
        parts.append(block)
    whole = torch.cat(parts)
    if last:
        noise = estimate_noise_power((whole - along @ (along.mH @ whole))[::spacing], 0.0)
        whole = whole + math.sqrt(noise) * along @ _noise(whole[:, : along.shape[1]])
    return whole.to(cells) * gain


def rejoined(cells: Tensor, gaps: tuple[float, ...], spacing: int) -> tuple[Tensor, int]:
    """`cells` (K, N, M) whose interference goes on across the `gaps` between pulses, and how many pulses are renewed.

    Each pulse keeps its error of prediction, and so its targets. Those just after a gap have none, and draw one.
    """
    _, pulses, elements = cells.shape
    blocks = _blocks(cells, spacing)
    parts = []
    breaks = [math.ceil(gap) for gap in gaps if gap % 1]
    if min(breaks) < pulses - max(breaks):  # The longer end stays as it is.
        cells, renewed = rejoined(cells.flip(1), tuple(pulses - 1 - gap for gap in gaps), spacing)
        return cells.flip(1), renewed
    order = min(min(breaks), rough_order(blocks[-1].shape, gaps), ORDER)
    after = {pulse for first in breaks for pulse in range(first, min(first + order, pulses))}
    for block, drawn in zip(blocks, _blocks(_noise(cells), spacing), strict=True):
        usual = squared_magnitude(block).mean((1, 2)).median().sqrt()
        covariance = floored(run_covariance(usual * even_power(block)[None], order + 1, gaps), 0)
        predictor = torch.linalg.inv(cholesky(covariance))[:, -elements:]
        past, own = predictor[0].split([order * elements, elements], 1)
        errors = sliding(predictor, block[None])[0]
        block = block.clone()
        colour = torch.linalg.inv(own).T
        for pulse in range(min(breaks), pulses):
            error = drawn[:, pulse] if pulse in after else errors[:, pulse - order]
            block[:, pulse] = (error - block[:, pulse - order : pulse].flatten(1) @ past.T) @ colour
        parts.append(block)
    return torch.cat(parts).to(cells), len(after)


def _blocks(cells: Tensor, spacing: int) -> tuple[Tensor, ...]:
    size = spacing * max(BLOCK_CELLS, BLOCK_PULSES // cells.shape[1])
    return cells.to(torch.complex128).tensor_split(max(1, len(cells) // size))


def _noise(like: Tensor) -> Tensor:
    """The same on every device, and in every run."""
    return torch.randn(like.shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(0)).to(like.device)

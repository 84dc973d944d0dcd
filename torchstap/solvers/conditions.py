"""What an adaptive unrolled model knows of a problem before its first layer."""

import math

import torch
from torch import Tensor

from torchstap.model import Array, squared_magnitude

CONDITIONS = 7


def conditions(x: Tensor, array: Array | None = None) -> Tensor:
    """(B, 7) numbers that describe problems (B, L, N, M) of unit noise power, whatever the data's units.

    They are the power over the noise, that in excess of the paper's, the number of snapshots, how much the power
    varies between them, and how narrowly it is spread: over the angle-Doppler plane, over angle and over
    Doppler. Each is near 0 on the paper's scene and is held to the span that training covers, about ±1.
    """
    if array is None or array.uniform:
        spectrum = squared_magnitude(torch.fft.fft2(x, norm="ortho")) + 1
    else:
        beams = array.response(array.sky.covering(1)).conj().T.to(x) / math.sqrt(array.elements)
        spectrum = squared_magnitude(torch.fft.fft(x, dim=2, norm="ortho") @ beams) + 1
    power = spectrum.mean((2, 3), keepdim=True)
    decades = power.log10().mean((1, 2, 3))
    level = ((decades - 3) / 3).clamp(-1, 1.2)
    snapshots = torch.full_like(level, math.log10(min(x.shape[1], 30) / 10))
    unevenness = (power.mean((1, 2, 3)).log10() - decades).clamp_max(1)
    shape = (spectrum / power).mean(1)
    spreads = torch.stack([one.square().mean(1) for one in (shape.flatten(1) / 2, shape.mean(1), shape.mean(2))])
    narrowness = (2 * spreads.log10() - 0.3).clamp(-1, 1.5).unbind()
    return torch.stack([level, level.clamp_min(0), snapshots, unevenness, *narrowness], 1)

"""What an adaptive unrolled model knows of a problem before its first layer."""

import math
from typing import Any

import torch
from torch import Tensor

from torchstap.model import Array
from torchstap.support.devices import resident
from torchstap.support.small import mean_of, numpy_when_small, power_of

CONDITIONS = 7


def conditions(x: Tensor, array: Array | None = None) -> Tensor:
    """(B, 7) numbers that describe problems (B, L, N, M) of unit noise power, whatever the data's units.

    They are the power over the noise, that in excess of the paper's, the number of snapshots, how much the power
    varies between them, and how narrowly it is spread: over the angle-Doppler plane, over angle and over
    Doppler. Each is near 0 on the paper's scene and is held to the span that training covers, about ±1.
    """
    if array is None or array.uniform:
        return _conditions(torch.fft.fft2(x, norm="ortho"))
    beams = resident(array.response(array.sky.covering(1)), x.device).mH.to(x) / math.sqrt(array.elements)
    return _conditions(torch.fft.fft(x, dim=2, norm="ortho") @ beams)


@numpy_when_small
def _conditions(library: Any, amplitudes: Any) -> Any:
    spectrum = power_of(amplitudes) + 1
    power = mean_of(spectrum, 2, 3)
    decades = mean_of(library.log10(power), 1)
    level = ((decades - 3) / 3).clip(-1, 1.2)
    snapshots = library.full_like(level, math.log10(min(spectrum.shape[1], 30) / 10))
    unevenness = (library.log10(mean_of(power, 1)) - decades).clip(max=1)
    shape = mean_of(spectrum / power[..., None, None], 1)
    spreads = [mean_of(shape**2, 1, 2) / 4, *(mean_of(mean_of(shape, axis) ** 2, 1) for axis in (1, 2))]
    narrowness = (2 * library.log10(library.stack(spreads)) - 0.3).clip(-1, 1.5)
    return library.stack([level, level.clip(min=0), snapshots, unevenness, *narrowness], 1)

"""Comparing gain/phase vectors, which data fix only up to a complex scale and a phase ramp."""

import math
from typing import Any

import torch
from torch import Tensor

from torchstap.model.array import Array, check_array
from torchstap.model.steering import steering, wrap
from torchstap.support.arithmetic import divide_out, squared_magnitude
from torchstap.support.devices import resident
from torchstap.support.small import numpy_when_small


def phase_ramp(gain_phase: Tensor) -> Tensor:
    """The spatial frequency (...) whose steering vector best matches `gain_phase` (..., M)."""
    gain_phase = gain_phase.detach()
    elements = gain_phase.shape[-1]
    bins = 16 * elements
    highest = squared_magnitude(torch.fft.fft(gain_phase, bins)).argmax(-1, keepdim=True)
    places = torch.arange(elements, device=highest.device, dtype=gain_phase.real.dtype) - (elements - 1) / 2
    return wrap(_peak_near(gain_phase, highest.to(places) / bins, 2 * math.pi * places)[..., 0])


@numpy_when_small
def _peak_near(library: Any, gain_phase: Any, ramp: Any, turns: Any) -> Any:
    """Newton's method on the periodogram, from `ramp` (..., 1). A unit of that turns the elements by `turns` (M,)."""
    slope = -1j * turns
    powers = library.stack([library.ones_like(slope), slope, slope * slope], 1)
    for _ in range(3):
        sums = ((gain_phase * library.exp(ramp * slope))[..., None] * powers).sum(-2)
        products = (sums[..., :1].conj() * sums).real
        curvature = products[..., 2:] + abs(sums[..., 1:2]) ** 2
        ramp = ramp - library.where(curvature < 0, products[..., 1:2] / curvature, 0)
    return ramp


def turn_of(gain_phase: Tensor, array: Array) -> Tensor:
    """The vector k (..., 3) near zero for which exp(j2π p·k) best matches `gain_phase` (..., M) on `array`.

    It lies along the axes on which the array extends, and shifts every direction by that much.
    """
    sky = array.geometry
    gain_phase = gain_phase.detach().to(torch.complex128)
    places = 2 * math.pi * (array.positions - array.positions.mean(0)) @ sky.axes.T
    starts = torch.cartesian_prod(*[torch.linspace(-1, 1, 9).double()] * sky.rank).view(-1, sky.rank) / sky.extents
    constants = (places, places.pinverse(), starts, sky.axes)
    places, inverse, starts, axes = (resident(constant, gain_phase.device) for constant in constants)
    turn = starts[(gain_phase @ torch.exp(-1j * (places @ starts.T))).abs().argmax(-1)]
    for _ in range(10):  # Gauss-Newton on the beam's power, from its highest point.
        terms = gain_phase * torch.exp(-1j * (turn @ places.T))
        turn = turn + (terms * terms.sum(-1, True).sgn().conj() / terms.abs().mean(-1, True)).imag @ inverse.T
    return turn @ axes


def remove_ramp(gain_phase: Tensor, array: Array | None = None) -> Tensor:
    """`gain_phase` (..., M) without its best ramp, scaled so that its non-zero entries average 1.

    On an `array`, a ramp is a phase that is linear in position. None is a uniform line.
    """
    if array is None or array.uniform:
        flat = gain_phase * steering(-phase_ramp(gain_phase), gain_phase.shape[-1])
    else:
        turn = turn_of(gain_phase, check_array(array, gain_phase.shape[-1]))
        phase = turn @ resident(array.positions, turn.device).T
        flat = gain_phase * torch.exp(-2j * math.pi * phase).to(gain_phase)
    return flat * (flat != 0).sum(-1, keepdim=True) / flat.sum(-1, keepdim=True)


def calibration_error(truth: Tensor, estimate: Tensor, array: Array | None = None) -> Tensor:
    """How far estimated gains and phases lie from the true ones.

    It is mean |q − 1|² (...), where q is truth / estimate (..., M) without scale, and without its ramp on `array`.
    Channels that `estimate` reports dead, with a zero, are left out.
    """
    live = estimate != 0
    miss = (remove_ramp(divide_out(truth, estimate), array) - 1) * live
    return torch.view_as_real(miss).square().sum((-2, -1)) / live.sum(-1)


def pointing_bias(truth: Tensor, estimate: Tensor, array: Array | None = None) -> Tensor:
    """The spatial frequency (...) by which `estimate` shifts the whole profile."""
    if array is None or array.uniform:
        return phase_ramp(divide_out(truth, estimate))
    return array.sky.spatial(turn_of(divide_out(truth, estimate), array)).to(truth.real)

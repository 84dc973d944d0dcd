"""Comparing gain/phase vectors, which data fix only up to a complex scale and a phase ramp."""

import math

import torch
from torch import Tensor

from torchstap.model.arithmetic import divide_out
from torchstap.model.steering import steering, wrap


def phase_ramp(gain_phase: Tensor) -> Tensor:
    """The spatial frequency (...) whose steering vector best matches `gain_phase` (..., M)."""
    gain_phase = gain_phase.detach()
    elements = gain_phase.shape[-1]
    bins = 16 * elements
    ramp = torch.fft.fft(gain_phase, bins).abs().argmax(-1).to(gain_phase.real.dtype) / bins
    slope = -2j * math.pi * (torch.arange(elements, device=ramp.device, dtype=ramp.dtype) - (elements - 1) / 2)
    for _ in range(3):  # Newton's method on the periodogram, from its highest bin.
        terms = gain_phase * steering(-ramp, elements)
        value, first, second = ((terms * slope**order).sum(-1) for order in range(3))
        curvature = (value.conj() * second).real + first.abs().square()
        ramp = ramp - torch.where(curvature < 0, (value.conj() * first).real / curvature, 0)
    return wrap(ramp)


def remove_ramp(gain_phase: Tensor) -> Tensor:
    """`gain_phase` (..., M) without its best ramp, scaled so that its non-zero entries average 1."""
    flat = gain_phase * steering(-phase_ramp(gain_phase), gain_phase.shape[-1])
    return flat * (flat != 0).sum(-1, keepdim=True) / flat.sum(-1, keepdim=True)


def calibration_error(truth: Tensor, estimate: Tensor) -> Tensor:
    """mean |q − 1|² (...), where q is truth / estimate (..., M) without ramp and scale.

    Channels that `estimate` reports dead, with a zero, are left out.
    """
    live = estimate != 0
    miss = (remove_ramp(divide_out(truth, estimate)) - 1) * live
    return torch.view_as_real(miss).square().sum((-2, -1)) / live.sum(-1)


def pointing_bias(truth: Tensor, estimate: Tensor) -> Tensor:
    """The spatial frequency (...) by which `estimate` shifts the whole profile."""
    return phase_ramp(divide_out(truth, estimate))

"""Pulse compression."""

import math

import torch
from torch import Tensor

from torchstap.support.checks import InputError, check_complex, check_number, check_positive


def chirp(bandwidth: float, duration: float, sample_rate: float) -> Tensor:
    """A linear FM pulse centred on 0 Hz. A negative `bandwidth` sweeps down. Units are Hz and seconds."""
    samples = round(check_positive("the chirp's duration", duration) * check_positive("sample_rate", sample_rate))
    check_number("the chirp's bandwidth", bandwidth, -sample_rate, sample_rate)
    check_number("the chirp's duration × sample_rate", samples, 1, 1e7)
    time = (torch.arange(samples, dtype=torch.float64) - samples // 2) / sample_rate
    return torch.exp(1j * math.pi * bandwidth / duration * time.square())


def compress(cube: Tensor, replica: Tensor) -> Tensor:
    """Apply the unit-energy matched filter of `replica` (K,) along the range of `cube` (range, N, M).

    Cell i of the result is the echo that starts at sample i. Only cells that hold a whole pulse are
    kept, so there are K − 1 fewer.
    """
    check_complex("cube", cube, "(range, pulse, element)", (None, None, None))
    check_complex("replica", replica, "(sample,)", (None,))
    cells = cube.shape[-3]
    if replica.ndim != 1 or len(replica) > cells or not replica.any():
        raise InputError(
            f"the replica must be a non-zero vector of at most {cells} samples, got {tuple(replica.shape)}"
        )
    matched = torch.fft.fft(replica / torch.linalg.vector_norm(replica), cells).conj().to(cube)
    filtered = torch.fft.ifft(torch.fft.fft(cube, dim=-3) * matched[:, None, None], dim=-3)
    return filtered[..., : cells - len(replica) + 1, :, :].contiguous()

"""The two factors of Φ as the kernel takes them: without their scale, and with the bins in slots of their own order."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from torchstap.solvers.jie_adm.cpu.fourier import RADICES, Fourier
from torchstap.solvers.jie_adm.cpu.matrix import Matrix
from torchstap.solvers.jie_adm.cpu.products import Product

# From about this many pulses or elements on, the FFT beats the matrix product.
FEWEST_FFT_PULSES = 32

Factor = Product | Fourier | Matrix


@lru_cache(maxsize=256)
def make_factor(length: int, bins: int) -> Factor:
    """An FFT ends with radix 2: that pass shares a loop with the shrinkage, and a wider one runs out of registers."""
    radices = fft_radices(length, bins)
    return Fourier(length, bins, (*reversed(radices), 2)) if radices else Product(length, bins)


def fft_radices(pulses: int, doppler_bins: int) -> list[int]:
    """The passes, beside one of radix 2, of the shortest FFT that holds the pulses and divides the bins.

    The list is empty where there is none, or where the matrix product is faster.
    """
    for length in range(pulses + pulses % 2, doppler_bins + 1, 2) if pulses >= FEWEST_FFT_PULSES else ():
        radices: list[int] = []
        rest = length // 2
        for radix in RADICES:
            while rest % radix == 0:
                radices, rest = [*radices, radix], rest // radix
        if rest == 1 and doppler_bins % length == 0:
            return radices
    return []


@lru_cache(maxsize=256)
def slots_of(factor: Factor) -> NDArray:
    """For each bin of the profile, the first slot that has its frequency."""
    return np.unique((factor.frequencies() + factor.bins // 2) % factor.bins, return_index=True)[1].astype(np.int64)


@lru_cache(maxsize=256)
def bins_of(factor: Factor) -> NDArray:
    """For each slot, its bin of the profile, or −1 if it repeats another."""
    bins = np.full(len(factor.frequencies()), -1)
    bins[slots_of(factor)] = np.arange(factor.bins)
    return bins


def turns_of(factor: Factor) -> NDArray:
    """For each bin, what takes the kernel's profile to that of Φ itself."""
    frequency = (np.arange(factor.bins) - factor.bins // 2) / factor.bins
    return np.exp(-2j * np.pi * frequency * factor.centre) / np.sqrt(factor.bins)

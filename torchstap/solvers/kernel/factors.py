"""The factors of Φ as the kernel takes them. W is the number of lanes in a vector.

Doppler bins come in pairs, held as half their sum and half their difference, and P pairs make a tile. With
the matrix product a pair is ±f and there is one tile. With the FFT it is f and f + 0.5, the half sum
comes from the even pulses and the half difference from the odd ones, and each FFT fills one tile.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchstap.model import frequency_grid
from torchstap.solvers.folding import centred_steering, pulse_basis
from torchstap.solvers.kernel.fourier import RADICES
from torchstap.solvers.kernel.simd import VECTOR_BYTES

# From about this many pulses on, the FFT beats the matrix product.
FEWEST_FFT_PULSES = 32


class Factors(NamedTuple):
    """Matrices are padded with zeros to whole vectors. Those of the transform that is not used are empty.

    Attributes:
        to_pairs: (N, P), cosines above sines.
        from_pairs: (P, N), its transpose, counting each Doppler bin of a pair.
        radices: Of the FFT's passes.
        twiddles: (tiles, blocks, 2): those of each block of each pass in turn, then one for each pair.
        single: The pairs whose two bins are the same: Doppler 0 and −0.5, with the matrix product.
        rows: (tiles, 2, P), the profile's row for each bin of each pair.
        to_bins: (M, W + Ns + W), cos + sin, between zeros for a strip that overhangs the snapshot.
        from_bins: (vectors of elements, Ns, W), its transpose.
        inside: (W + Ns + W,), ones between the same zeros.
        phase: (Nd, Ns) complex, from the kernel's profile to that of Φ itself.
    """

    to_pairs: NDArray
    from_pairs: NDArray
    radices: NDArray
    twiddles: NDArray
    single: NDArray
    rows: NDArray
    to_bins: NDArray
    from_bins: NDArray
    inside: NDArray
    phase: NDArray


def aligned_zeros(dtype: np.dtype, *shape: int) -> NDArray:
    """Zeros that start on a vector boundary."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + VECTOR_BYTES, np.uint8)
    return raw[-raw.ctypes.data % VECTOR_BYTES :][:size].view(dtype).reshape(shape)


def whole_vectors(count: int, dtype: np.dtype) -> int:
    return count + -count % (VECTOR_BYTES // dtype.itemsize)


@lru_cache(maxsize=32)
def make_factors(sizes: tuple[int, int, int, int], dtype: np.dtype) -> Factors:
    pulses, elements, doppler_bins, spatial_bins = sizes
    spatial = centred_steering(frequency_grid(spatial_bins), elements) / math.sqrt(spatial_bins)
    hartley, width = (spatial.real + spatial.imag) / math.sqrt(doppler_bins), VECTOR_BYTES // dtype.itemsize
    if radices := fft_radices(pulses, doppler_bins):
        temporal, single = torch.zeros(0, 0), np.zeros(0, np.int64)
        twiddles, bins = _fft_tables(radices, doppler_bins)
        turn = torch.ones(doppler_bins)
    else:
        pair = torch.arange(doppler_bins // 2 + 1)
        temporal = (pulse_basis(pulses) @ centred_steering(pair.double() / doppler_bins, pulses)).real
        single, twiddles = np.flatnonzero(2 * pair % doppler_bins == 0), np.zeros((1, 0, 2))
        bins = torch.stack([pair, -pair])[None].numpy()
        turn = centred_steering(frequency_grid(doppler_bins), pulses)[0]
    counted = temporal.clone()
    counted[:, single] /= 2
    from_bins = torch.nn.functional.pad(2 * hartley.T, (0, -elements % width)).unflatten(1, (-1, width)).transpose(0, 1)
    return Factors(
        _padded(temporal, dtype),
        _padded(counted.T, dtype),
        np.array(radices, np.int64),
        twiddles.astype(dtype),
        single,
        (bins + doppler_bins // 2) % doppler_bins,
        _padded(torch.nn.functional.pad(hartley, (width, width)), dtype),
        _padded(from_bins.flatten(0, 1), dtype).reshape(from_bins.shape),
        np.pad(np.ones(spatial_bins, dtype), width),
        (torch.outer(turn.to(spatial), spatial[0]).numpy() / math.sqrt(doppler_bins)).astype(np.result_type(dtype, 1j)),
    )


def fft_radices(pulses: int, doppler_bins: int) -> list[int]:
    """The passes, before the last of radix 2, of the shortest FFT that holds the pulses and divides the bins.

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


def _fft_tables(radices: list[int], doppler_bins: int) -> tuple[NDArray, NDArray]:
    """`Factors.twiddles`, and the signed Doppler bins of `Factors.rows`.

    A block of `length` samples is the pulses' polynomial modulo z^length − exp(−j2π · bin · length / Nd).
    """
    length = 2 * math.prod(radices)
    bins, turns = np.arange(doppler_bins // length)[:, None], []
    for radix in radices:
        step, length = doppler_bins // length, length // radix
        turns.append((bins[..., None] * length * np.arange(1, radix)).reshape(len(bins), -1))
        bins = (bins[..., None] + step * np.arange(radix)).reshape(len(bins), -1)
    twiddles = np.exp(-2j * np.pi * np.concatenate([*turns, bins], 1) / doppler_bins)
    return np.stack([twiddles.real, twiddles.imag], -1), np.stack([bins, bins + doppler_bins // 2], 1)


def _padded(matrix: torch.Tensor, dtype: np.dtype) -> NDArray:
    out = aligned_zeros(dtype, len(matrix), whole_vectors(matrix.shape[1], dtype))
    out[:, : matrix.shape[1]] = matrix.numpy()
    return out

"""The arrays that the kernel works in. W is the number of lanes in a vector and P = Nd // 2 + 1."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchstap.model import frequency_grid
from torchstap.solvers.folding import centred_steering, pulse_basis
from torchstap.solvers.kernel.simd import VECTOR_BYTES


class Factors(NamedTuple):
    """The real factors of Φ, padded with zeros to whole vectors.

    Attributes:
        to_pairs: (N, P), cosines above sines.
        from_pairs: (P, N), its transpose, counting each Doppler bin of a pair.
        bins_in_pair: (P,): 2, or 1 at Doppler 0 and −0.5, which are their own partners.
        to_bins: (M, W + Ns + W), cos + sin, between zeros for a strip that overhangs the snapshot.
        from_bins: (vectors of elements, Ns, W), its transpose.
    """

    to_pairs: NDArray
    from_pairs: NDArray
    bins_in_pair: NDArray
    to_bins: NDArray
    from_bins: NDArray


class Snapshots(NamedTuple):
    """One thread's snapshots, each array (M, snapshots · N · 2), with real and imaginary parts interleaved.

    Attributes:
        x: The data.
        multiplier: λ.
        fit: Φα.
        last_fit: Φα one iteration earlier.
        residual: r.
        mirrored: What goes into Φᴴ or comes out of Φ, with mirrored elements.
    """

    x: NDArray
    multiplier: NDArray
    fit: NDArray
    last_fit: NDArray
    residual: NDArray
    mirrored: NDArray


class Profiles(NamedTuple):
    """One thread's profiles. A column is one spatial bin of one snapshot, and a strip is W columns.

    Snapshots lie side by side, `stride` columns apart, so that no lane idles. Joint shrinkage alone
    starts each on a new strip.

    Attributes:
        profile: α, (strips, sum or difference, P, real or imaginary, W).
        last_profile: α one iteration earlier, if there is momentum.
        trial: α before shrinkage, for the strips that shrink together.
        rows: (N, 2, W), one strip between the temporal and the spatial factor.
        flat_rows: The same memory as (2N, W).
        elements: (snapshots, vectors of elements, 2N, W), what comes out of the spatial factor.
        norms: (2, columns), ‖α‖² and ‖Δα‖² by column.
        owners: (strips, 2), the range of snapshots that have columns in each strip.
    """

    profile: NDArray
    last_profile: NDArray
    trial: NDArray
    rows: NDArray
    flat_rows: NDArray
    elements: NDArray
    norms: NDArray
    owners: NDArray
    stride: int
    snapshots: int


def aligned_zeros(dtype: np.dtype, *shape: int) -> NDArray:
    """Zeros that start on a vector boundary."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + VECTOR_BYTES, np.uint8)
    return raw[-raw.ctypes.data % VECTOR_BYTES :][:size].view(dtype).reshape(shape)


def _whole_vectors(count: int, dtype: np.dtype) -> int:
    return count + -count % (VECTOR_BYTES // dtype.itemsize)


def _padded(matrix: torch.Tensor, dtype: np.dtype) -> NDArray:
    out = aligned_zeros(dtype, len(matrix), _whole_vectors(matrix.shape[1], dtype))
    out[:, : matrix.shape[1]] = matrix.numpy()
    return out


@lru_cache(maxsize=32)
def make_factors(sizes: tuple[int, int, int, int], dtype: np.dtype) -> Factors:
    pulses, elements, doppler_bins, spatial_bins = sizes
    pair = torch.arange(doppler_bins // 2 + 1, dtype=torch.float64)
    bins_in_pair = torch.where(2 * pair % doppler_bins == 0, 1.0, 2.0)
    temporal = (pulse_basis(pulses) @ centred_steering(pair / doppler_bins, pulses)).real / math.sqrt(doppler_bins)
    spatial = centred_steering(frequency_grid(spatial_bins), elements) / math.sqrt(spatial_bins)
    hartley, width = spatial.real + spatial.imag, VECTOR_BYTES // dtype.itemsize
    from_bins = torch.nn.functional.pad(hartley.T, (0, -elements % width)).unflatten(1, (-1, width)).transpose(0, 1)
    return Factors(
        _padded(temporal, dtype),
        _padded((temporal * bins_in_pair).T, dtype),
        bins_in_pair.numpy().astype(dtype),
        _padded(torch.nn.functional.pad(hartley, (width, width)), dtype),
        _padded(from_bins.flatten(0, 1), dtype).reshape(from_bins.shape),
    )


def allocate(
    sizes: tuple[int, int, int, int], snapshots: int, dtype: np.dtype, *, joint: bool, momentum: bool
) -> tuple[Snapshots, Profiles]:
    pulses, elements, doppler_bins, spatial_bins = sizes
    width = VECTOR_BYTES // dtype.itemsize
    stride = _whole_vectors(spatial_bins, dtype) if joint else spatial_bins
    strips = -(-snapshots * stride // width)
    strip = (2, doppler_bins // 2 + 1, 2, width)
    rows = aligned_zeros(dtype, pulses, 2, width)
    first = width * np.arange(strips)
    samples = _whole_vectors(2 * snapshots * pulses, dtype)
    return Snapshots(*aligned_zeros(dtype, len(Snapshots._fields), elements, samples)), Profiles(
        profile=aligned_zeros(dtype, strips, *strip),
        last_profile=aligned_zeros(dtype, strips if momentum else 0, *strip),
        trial=aligned_zeros(dtype, snapshots if joint else 1, *strip),
        rows=rows,
        flat_rows=rows.reshape(2 * pulses, -1),
        elements=aligned_zeros(dtype, snapshots, -(-elements // width), 2 * pulses, width),
        norms=aligned_zeros(dtype, 2, strips * width),
        owners=np.stack([first // stride, np.minimum((first + width - 1) // stride + 1, snapshots)], 1),
        stride=stride,
        snapshots=snapshots,
    )

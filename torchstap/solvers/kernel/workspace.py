"""The arrays that the kernel works in. `factors` explains W, P and the tiles."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchstap.solvers.kernel.factors import Factors, aligned_zeros, make_factors, whole_vectors
from torchstap.solvers.kernel.simd import VECTOR_BYTES

__all__ = ["Factors", "Profiles", "Snapshots", "aligned_zeros", "allocate", "make_factors"]


class Snapshots(NamedTuple):
    """One thread's snapshots, each array (M, snapshots · N · 2), with real and imaginary parts interleaved.

    Attributes:
        x: The data.
        multiplier: λ.
        fit: Φα.
        last_fit: Φα one iteration earlier.
        origin: Φα where the step starts, after the momentum.
        residual: r.
        mirrored: What goes into Φᴴ or comes out of Φ, with mirrored elements.
    """

    x: NDArray
    multiplier: NDArray
    fit: NDArray
    last_fit: NDArray
    origin: NDArray
    residual: NDArray
    mirrored: NDArray


class Profiles(NamedTuple):
    """One thread's profiles. A column is one spatial bin of one snapshot, and a strip is W columns.

    Snapshots lie side by side, `stride` columns apart, so that no lane idles.

    Attributes:
        profile: α, (strips, tiles, sum or difference, P, real or imaginary, W). With the cap it is the proposal,
            and `theta` is applied when it is next read.
        last_profile: α one iteration earlier, if there is momentum.
        origin: α where the step starts, if there is momentum or the cap.
        trial: One tile before shrinkage.
        rows: (3, N or the FFT's length, 2, W), one strip on its way into the temporal factor, on its way out, and
            inside the FFT.
        flat_rows: The same memory as (3, 2N or twice that length, W).
        elements: (snapshots, vectors of elements, 2N, W), what comes out of the spatial factor.
        shrinkage: (tiles, 2, P, Ns + 2W), half of what joint shrinkage leaves of each bin, repeating after Ns.
        norms: (2, snapshots), ‖α‖² and ‖Δα‖².
        theta: (snapshots,), the share of the proposed step that is taken.
        owners: (strips, 2), the range of snapshots that have columns in each strip.
    """

    profile: NDArray
    last_profile: NDArray
    origin: NDArray
    trial: NDArray
    rows: NDArray
    flat_rows: NDArray
    elements: NDArray
    shrinkage: NDArray
    norms: NDArray
    theta: NDArray
    owners: NDArray
    stride: int
    snapshots: int
    pulses: int


def allocate(
    sizes: tuple[int, int, int, int],
    snapshots: int,
    dtype: np.dtype,
    *,
    joint: bool,
    momentum: bool,
    capped: bool = False,
) -> tuple[Snapshots, Profiles]:
    (pulses, elements, _, stride), factors = sizes, make_factors(sizes, dtype)
    width, (tiles, _, pairs) = VECTOR_BYTES // dtype.itemsize, factors.rows.shape
    strips, tile = -(-snapshots * stride // width), (2, pairs, 2, width)
    rows = aligned_zeros(dtype, 3, 2 * pairs if len(factors.radices) else pulses, 2, width)
    first = width * np.arange(strips)
    samples = whole_vectors(2 * snapshots * pulses, dtype)
    return Snapshots(*aligned_zeros(dtype, len(Snapshots._fields), elements, samples)), Profiles(
        profile=aligned_zeros(dtype, strips, tiles, *tile),
        last_profile=aligned_zeros(dtype, strips if momentum else 0, tiles, *tile),
        origin=aligned_zeros(dtype, strips if momentum or capped else 0, tiles, *tile),
        trial=aligned_zeros(dtype, *tile),
        rows=rows,
        flat_rows=rows.reshape(3, -1, width),
        elements=aligned_zeros(dtype, snapshots, -(-elements // width), 2 * pulses, width),
        shrinkage=aligned_zeros(dtype, tiles if joint else 0, 2, pairs, whole_vectors(stride, dtype) + 2 * width),
        norms=np.zeros((2, snapshots)),
        theta=np.ones(snapshots),
        owners=np.stack([first // stride, np.minimum((first + width - 1) // stride + 1, snapshots)], 1),
        stride=stride,
        snapshots=snapshots,
        pulses=pulses,
    )

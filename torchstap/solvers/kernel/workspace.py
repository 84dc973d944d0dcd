"""The arrays that one thread works in.

Its snapshots are cut into equal blocks, each small enough to stay in cache between the two factors of Φ. Within a
block they lie side by side, so that no lane idles. The spatial factor has a sample, one pulse of one snapshot, in
each lane. The temporal factor has a column in each, which is one spatial bin of one snapshot; W columns are a strip.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchstap.solvers.kernel.factors import Factor, bins_of, slots_of, turns_of
from torchstap.solvers.kernel.matrix import Matrix
from torchstap.solvers.kernel.simd import VECTOR_BYTES, lanes
from torchstap.solvers.variant import Variant

BLOCK_BYTES = 100_000
# What is kept of each sample: x, λ, Φα, Φα one iteration earlier, r, what is passing into Φᴴ or out of Φ,
# and in a real part alone the scale of Φ, or 0 for a dead channel or a lost pulse.
X, MULTIPLIER, FIT, LAST_FIT, RESIDUAL, PASSING, WEIGHT = SAMPLE_FIELDS = range(7)
# The entries of `Workspace.settings`: 1/β, the scaled τ/(1 + ρβ), ρβ/(1 + ρβ), τ/β, the momentum, the last
# iteration's step of λ, and the share of λ that is kept.
INVERSE_BETA, LENGTH, SLACK, THRESHOLD, MOMENTUM, DUAL_STEP, KEPT = SETTINGS = range(7)
# The rows of `Workspace.norms`.
SIZE, CHANGE = range(2)


class Workspace(NamedTuple):
    """The numbers are sizes.

    Attributes:
        samples: (blocks, vectors, M, `SAMPLE_FIELDS`, real or imaginary, W).
        profile: (blocks, strips, slots, `Variant.depth`, real or imaginary, W).
        rows: (N + 1, real or imaginary, `stride`), one block between the two factors. Idle lanes use the last row.
        starts: (vectors · W,), where the spatial bins of each sample start in `rows`.
        norms: (2, blocks, columns), the parts of ‖α‖² and of ‖Δα‖².
        theta: (blocks, columns), the share of the proposed step that is taken.
        seen: (blocks, vectors · W), the parts of ‖ΦΔα‖², and then θ again.
        powers: (team, slots, `span`), shared: each thread's power at each grid point, for joint shrinkage.
        shrinkage: (slots, `span`), what that leaves of each grid point, repeating after Ns.
        correction: (M, 2), t.
        correlation: (M, 2, W), this thread's part of b − t a, in each lane.
        row_slots: (Nd,), the slot of each Doppler bin.
        row_turns: (Nd, 2), and `column_turns`, (2, W + Ns + W): see `turns_of`.
        matrix: (slots, M, 2), the entries of a spatial factor that is a `Matrix`.
        table: The address or the value of each of these fields, which is how the routines find them.
    """

    samples: NDArray
    profile: NDArray
    rows: NDArray
    starts: NDArray
    norms: NDArray
    theta: NDArray
    seen: NDArray
    powers: NDArray
    shrinkage: NDArray
    settings: NDArray
    correction: NDArray
    correlation: NDArray
    row_slots: NDArray
    row_turns: NDArray
    column_turns: NDArray
    matrix: NDArray
    scratch: NDArray
    snapshots: int
    per_block: int
    blocks: int
    vectors: int
    strips: int
    slots: int
    stride: int
    span: int
    team: int
    rank: int
    pulses: int
    elements: int
    doppler_bins: int
    spatial_bins: int
    table: NDArray


def aligned_empty(dtype: np.dtype, *shape: int) -> NDArray:
    """An array that starts on a vector boundary."""
    raw = np.empty(math.prod(shape) * dtype.itemsize + VECTOR_BYTES, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % VECTOR_BYTES)


def aligned_zeros(dtype: np.dtype, *shape: int) -> NDArray:
    array = aligned_empty(dtype, *shape)
    array.fill(0)
    return array


def shared_powers(factors: tuple[Factor, Factor], dtype: np.dtype, team: int, joint: bool) -> NDArray:
    """`Workspace.powers`, wide enough for a strip that starts at the last bin and for whole repeats of the bins."""
    slots, width = len(bins_of(factors[0])), lanes(dtype)
    return aligned_zeros(dtype, team, slots, (2 * (factors[1].bins // width) + 4) * width if joint else 0)


@lru_cache(maxsize=32)
def _turns(temporal: Factor, spatial: Factor, dtype: np.dtype) -> tuple[NDArray, NDArray]:
    rows, columns = turns_of(temporal), np.pad(turns_of(spatial), lanes(dtype))
    return np.stack([rows.real, rows.imag], 1).astype(dtype), np.stack([columns.real, columns.imag]).astype(dtype)


def allocate(
    factors: tuple[Factor, Factor], snapshots: int, variant: Variant, powers: NDArray, rank: int, scratch_rows: int
) -> Workspace:
    """For thread `rank` of the team that shares `powers`. Snapshots of zeros fill the last block."""
    (temporal, spatial), dtype, (team, slots, span) = factors, powers.dtype, powers.shape
    pulses, elements, bins, width = temporal.length, spatial.length, spatial.bins, lanes(dtype)
    blocks = -(-snapshots // max(BLOCK_BYTES // (2 * pulses * bins * dtype.itemsize), -(-4 * width // bins)))
    per_block = -(-snapshots // blocks)
    vectors, strips = -(-per_block * pulses // width), -(-per_block * bins // width)
    stride = (strips + 1 | 1) * width  # Room to overhang, and odd so that the rows spread over the cache's sets.
    snapshot, pulse = np.divmod(np.arange(vectors * width, dtype=np.int64), pulses)
    arrays = (
        aligned_zeros(dtype, blocks, vectors, elements, len(SAMPLE_FIELDS), 2, width),
        aligned_zeros(dtype, blocks, strips, slots, variant.depth, 2, width),
        aligned_zeros(dtype, pulses + 1, 2, stride),
        np.where(snapshot < per_block, 2 * stride * pulse + bins * snapshot, 2 * stride * pulses),
        np.zeros((2, blocks, strips * width), dtype),
        np.ones((blocks, strips * width), dtype),
        np.zeros((blocks, vectors * width), dtype),
        powers,
        np.zeros((slots, span), dtype),
        np.zeros(len(SETTINGS), dtype),
        np.zeros((elements, 2), dtype),
        np.zeros((elements, 2, width), dtype),
        slots_of(temporal),
        *map(np.copy, _turns(temporal, spatial, dtype)),
        aligned_zeros(dtype, len(bins_of(spatial)) * isinstance(spatial, Matrix), elements, 2),
        aligned_zeros(dtype, scratch_rows, 2, width),
    )
    numbers = [snapshots, per_block, blocks, vectors, strips, slots, stride, span, team, rank]
    numbers += [pulses, elements, temporal.bins, bins]
    table = np.array([*(array.ctypes.data for array in arrays), *numbers], np.int64)
    return Workspace._make((*arrays, *numbers, table))

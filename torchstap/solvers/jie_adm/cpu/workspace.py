"""The arrays that one thread works in.

Its snapshots are cut into equal blocks, each small enough to stay in cache between the two factors of Φ. Within a
block they lie side by side, so that no lane idles. The spatial factor has a sample, one pulse of one snapshot, in
each lane. The temporal factor has a column in each, which is one spatial bin of one snapshot; W columns are a strip.
"""

import math
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchstap.solvers.jie_adm.cpu.factors import Factor, bins_of, slots_of, turns_of
from torchstap.solvers.jie_adm.cpu.matrix import Matrix
from torchstap.solvers.jie_adm.cpu.simd import VECTOR_BYTES, lanes
from torchstap.solvers.jie_adm.variant import Variant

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


@lru_cache(maxsize=128)
def _turns(temporal: Factor, spatial: Factor, dtype: np.dtype) -> tuple[NDArray, NDArray]:
    rows = turns_of(temporal)
    columns = np.pad(turns_of(spatial), lanes(dtype))
    return np.stack([rows.real, rows.imag], 1).astype(dtype), np.stack([columns.real, columns.imag]).astype(dtype)


class _Layout(NamedTuple):
    """What all workspaces of one kind have in common.

    Attributes:
        places: The shape and the first byte of each array of floats. They share one buffer of `size` bytes.
        fixed: The other fields, which are never written.
        table: `Workspace.table`, with those first bytes for addresses. `movable` is 1 where it has one.
    """

    places: dict[str, tuple[tuple[int, ...], int]]
    size: int
    fixed: dict[str, Any]
    table: NDArray
    movable: NDArray


@lru_cache(maxsize=256)
def _layout(
    factors: tuple[Factor, Factor],
    snapshots: int,
    depth: int,
    dtype: np.dtype,
    shared: tuple[int, int, int],
    rank: int,
    scratch_rows: int,
    block_bytes: int,
) -> _Layout:
    (temporal, spatial), (team, slots, span) = factors, shared
    pulses = temporal.length
    elements = spatial.length
    bins = spatial.bins
    width = lanes(dtype)
    blocks = -(-snapshots // max(block_bytes // (2 * pulses * bins * dtype.itemsize), -(-4 * width // bins)))
    per_block = -(-snapshots // blocks)
    vectors, strips = -(-per_block * pulses // width), -(-per_block * bins // width)
    stride = (strips + 1 | 1) * width  # Room to overhang, and odd so that the rows spread over the cache's sets.
    snapshot, pulse = np.divmod(np.arange(vectors * width, dtype=np.int64), pulses)
    shapes = {
        "samples": (blocks, vectors, elements, len(SAMPLE_FIELDS), 2, width),
        "profile": (blocks, strips, slots, depth, 2, width),
        "rows": (pulses + 1, 2, stride),
        "norms": (2, blocks, strips * width),
        "theta": (blocks, strips * width),
        "seen": (blocks, vectors * width),
        "shrinkage": (slots, span),
        "settings": (len(SETTINGS),),
        "correction": (elements, 2),
        "correlation": (elements, 2, width),
        "column_turns": (2, bins + 2 * width),
        "matrix": (len(bins_of(spatial)) * isinstance(spatial, Matrix), elements, 2),
        "scratch": (scratch_rows, 2, width),
    }
    *firsts, size = accumulate((-(-math.prod(one) // width) * VECTOR_BYTES for one in shapes.values()), initial=0)
    arrays = {
        "starts": np.where(snapshot < per_block, 2 * stride * pulse + bins * snapshot, 2 * stride * pulses),
        "row_slots": slots_of(temporal),
        "row_turns": _turns(temporal, spatial, dtype)[0],
    }
    sizes = [snapshots, per_block, blocks, vectors, strips, slots, stride, span, team, rank]
    sizes += [pulses, elements, temporal.bins, bins]
    numbers = dict(zip(Workspace._fields[-1 - len(sizes) : -1], sizes, strict=True))
    entries = dict(zip(shapes, firsts, strict=True)) | {name: one.ctypes.data for name, one in arrays.items()} | numbers
    table, movable = np.array([(entries.get(name, 0), name in shapes) for name in Workspace._fields[:-1]], np.int64).T
    return _Layout(
        {name: (shape, entries[name]) for name, shape in shapes.items()}, size, arrays | numbers, table, movable
    )


def allocate(
    factors: tuple[Factor, Factor], snapshots: int, variant: Variant, powers: NDArray, rank: int, scratch_rows: int
) -> Workspace:
    """For thread `rank` of the team that shares `powers`. Snapshots of zeros fill the last block."""
    dtype = powers.dtype
    layout = _layout(factors, snapshots, variant.depth, dtype, powers.shape, rank, scratch_rows, BLOCK_BYTES)
    buffer = aligned_empty(np.dtype(np.uint8), layout.size)
    buffer[layout.places["rows"][1] :] = 0  # Each problem clears the samples and the profile, on its own thread.
    arrays: dict[str, Any] = {name: np.ndarray(shape, dtype, buffer, at) for name, (shape, at) in layout.places.items()}
    table = layout.table + layout.movable * buffer.ctypes.data
    table[Workspace._fields.index("powers")] = powers.ctypes.data
    work = Workspace(**arrays, **layout.fixed, powers=powers, table=table)
    work.theta[:], work.column_turns[:] = 1, _turns(*factors, dtype)[1]
    return work

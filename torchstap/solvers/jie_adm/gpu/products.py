"""Φ and Φᴴ on tensor cores, one tile of a profile at a time, with the accuracy of single precision.

Each factor is cut into a high and a low half of 11 bits, and three products of halves stand for one. Half precision
has a narrow range, so each tile of data is first scaled by a power of two that suits it.

A tile of a profile has a row for each part of each angle, and a column for each Doppler. `beams` have the same rows,
and a column for each pulse.
"""

import triton
import triton.language as tl

from torchstap.solvers.jie_adm.gpu.layout import Given, Sizes, field_size

# The largest entry of a tile is scaled to between this and its double. The factors of Φ, which are below 1, by this.
PEAK = tl.constexpr(2.0**14)
EXPONENT_BITS = tl.constexpr(0x7F800000)


@triton.jit
def _halves(value: tl.tensor, largest: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The two halves of the scaled `value`, and what takes their product with a factor of Φ back."""
    exponent = tl.maximum(largest, 2.0**-96).to(tl.int32, bitcast=True) & EXPONENT_BITS
    scale = (0x7F000000 - exponent).to(tl.float32, bitcast=True) * PEAK
    scaled = value * scale
    high = scaled.to(tl.float16)
    low = (scaled - high.to(tl.float32)).to(tl.float16)
    return high, low, exponent.to(tl.float32, bitcast=True) * (1 / (PEAK * PEAK))


@triton.jit
def row_halves(value: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    return _halves(value, tl.max(tl.abs(value), 1, keep_dims=True))


@triton.jit
def _tile_halves(value: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    return _halves(value, tl.max(tl.max(tl.abs(value), 1), 0))


@triton.jit
def _product(high: tl.tensor, low: tl.tensor, other_high: tl.tensor, other_low: tl.tensor) -> tl.tensor:
    """The small terms come first, because tensor cores cut their sums off without rounding."""
    return tl.dot(high, other_high, tl.dot(high, other_low, tl.dot(low, other_high)))


@triton.jit
def profile_tile(tile: tl.tensor, first: tl.tensor, sizes: Sizes, PLAN: tl.constexpr) -> tl.tuple:
    """The offsets of a tile from the Doppler `first` on, a quad to a row, and which of them lie inside the profile.

    In this order each thread loads the very entries that a tensor core gives it, so none passes through shared memory.
    With more axes, the order would depend on the version of Triton.
    """
    index = tl.arange(0, PLAN.rows * PLAN.dopplers // 4)[:, None]
    angle = tile * (PLAN.rows // 2) + index // 4 % (PLAN.rows // 2)
    part = index // (2 * PLAN.rows) % 2
    start = first // 4 + 4 * (index // (4 * PLAN.rows))  # The first quad of a block.
    width = tl.minimum(4, sizes.quads - start)
    quad = 2 * start * sizes.bins + (part * sizes.bins + angle) * width + index % 4
    return 4 * quad + tl.arange(0, 4)[None, :], (angle < sizes.bins) & (index % 4 < width)


@triton.jit
def load_tile(profile: tl.tensor, place: tl.tuple, PLAN: tl.constexpr) -> tl.tensor:
    """The tile at a `place` from `profile_tile`, with its rows and columns in the order of the factors."""
    value = tl.load(profile + place[0], place[1], 0.0, cache_modifier=".cg")
    axes = tl.reshape(value, (PLAN.dopplers // 16, 2, PLAN.rows // 16, 8, 4, 2, 2))
    return tl.reshape(tl.permute(axes, (2, 1, 3, 0, 5, 4, 6)), (PLAN.rows, PLAN.dopplers))


@triton.jit
def store_tile(profile: tl.tensor, place: tl.tuple, value: tl.tensor, PLAN: tl.constexpr) -> None:
    axes = tl.reshape(value, (PLAN.rows // 16, 2, 8, PLAN.dopplers // 16, 2, 4, 2))
    tl.store(profile + place[0], tl.reshape(tl.permute(axes, (3, 1, 0, 2, 5, 4, 6)), place[0].shape), place[1])


@triton.jit
def add_parts(value: tl.tensor) -> tl.tensor:
    """For each grid point of a tile, the sum over its real and its imaginary row."""
    return tl.sum(tl.reshape(value, (value.shape[0] // 16, 2, 8, value.shape[1])), 1, keep_dims=True)


@triton.jit
def on_both_parts(value: tl.tensor) -> tl.tensor:
    """A tile from one value for each grid point, in the shape that `add_parts` gives."""
    both = tl.broadcast_to(value, (value.shape[0], 2, 8, value.shape[3]))
    return tl.reshape(both, (value.shape[0] * 16, value.shape[3]))


@triton.jit
def temporal_tile(
    given: Given, first: tl.tensor, pulse: tl.tensor, sizes: Sizes, PLAN: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The halves of the temporal factor, from the Doppler `first` and from `pulse` on."""
    width = tl.cdiv(sizes.pulses, PLAN.pulses) * PLAN.pulses if PLAN.long else PLAN.pulses
    doppler = first + tl.arange(0, PLAN.dopplers)[:, None]
    place = given.temporal + (2 * width * doppler + pulse + tl.arange(0, PLAN.pulses)[None, :])
    return tl.load(place), tl.load(place + width)


@triton.jit
def _spatial_tile(
    given: Given, tile: tl.tensor, term: tl.tensor, sizes: Sizes, PLAN: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    width = 2 * PLAN.elements
    row = tile * PLAN.rows + tl.arange(0, PLAN.rows)[:, None]
    place = given.spatial + (2 * width * row + term + tl.arange(0, PLAN.terms)[None, :])
    return tl.load(place), tl.load(place + width)


@triton.jit
def _field_tile(term: tl.tensor, pulse: tl.tensor, sizes: Sizes, PLAN: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    row = term + tl.arange(0, PLAN.terms)[:, None]
    column = pulse + tl.arange(0, PLAN.pulses)[None, :]
    return row * sizes.pulses + column, (row < 2 * sizes.elements) & (column < sizes.pulses)


@triton.jit
def _some_beams(
    given: Given, field: tl.tensor, tile: tl.tensor, term: tl.tensor, pulse: tl.tensor, sizes: Sizes, PLAN: tl.constexpr
) -> tl.tensor:
    offset, inside = _field_tile(term, pulse, sizes, PLAN)
    factor_high, factor_low = _spatial_tile(given, tile, term, sizes, PLAN)
    high, low, unit = _tile_halves(tl.load(field + offset, inside, 0.0))
    return _product(factor_high, factor_low, high, low) * unit


@triton.jit
def form_beams(
    given: Given, field: tl.tensor, tile: tl.tensor, pulse: tl.tensor, sizes: Sizes, PLAN: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The spatial half of Φᴴ on a `field` of samples, from `pulse` on, as `row_halves`."""
    beams = _some_beams(given, field, tile, 0, pulse, sizes, PLAN)
    if PLAN.terms < 2 * PLAN.elements:
        for term in range(PLAN.terms, 2 * sizes.elements, PLAN.terms):
            beams += _some_beams(given, field, tile, term, pulse, sizes, PLAN)
    return row_halves(beams)


@triton.jit
def _to_dopplers(beams: tl.tuple, temporal: tl.tuple, length: tl.tensor) -> tl.tensor:
    return _product(beams[0], beams[1], tl.trans(temporal[0]), tl.trans(temporal[1])) * (beams[2] * length)


@triton.jit
def adjoint(
    given: Given,
    field: tl.tensor,
    length: tl.tensor,
    beams: tl.tuple,
    temporal: tl.tuple,
    tile: tl.tensor,
    first: tl.tensor,
    sizes: Sizes,
    PLAN: tl.constexpr,
) -> tl.tensor:
    """A tile of `length` · Φᴴ `field`, given the `beams` and the `temporal_tile` of the first pulses."""
    total = _to_dopplers(beams, temporal, length)
    if PLAN.long:
        for pulse in range(PLAN.pulses, sizes.pulses, PLAN.pulses):
            later = form_beams(given, field, tile, pulse, sizes, PLAN)
            total += _to_dopplers(later, temporal_tile(given, first, pulse, sizes, PLAN), length)
    return total


@triton.jit
def to_pulses(profile: tl.tensor, temporal: tl.tuple) -> tl.tensor:
    """What a tile of a profile adds to the beams: the temporal half of Φ."""
    high, low, unit = row_halves(profile)
    return _product(high, low, temporal[0], temporal[1]) * unit


@triton.jit
def store_echo(
    given: Given,
    parts: tl.tensor,
    beams: tl.tensor,
    tile: tl.tensor,
    pulse: tl.tensor,
    sizes: Sizes,
    PLAN: tl.constexpr,
) -> None:
    """The spatial half of Φ, into this tile's field among the `parts`."""
    high, low, unit = _tile_halves(beams)
    for term in range(0, 2 * sizes.elements if PLAN.terms < 2 * PLAN.elements else 1, PLAN.terms):
        width = sizes.tiles * PLAN.rows
        row = term + tl.arange(0, PLAN.terms)[:, None]
        factor = given.steering + (2 * width * row + tile * PLAN.rows + tl.arange(0, PLAN.rows)[None, :])
        offset, inside = _field_tile(term, pulse, sizes, PLAN)
        echo = _product(tl.load(factor), tl.load(factor + width), high, low) * unit
        tl.store(parts + tile * field_size(sizes) + offset, echo, inside)


@triton.jit
def store_later_echoes(
    given: Given, parts: tl.tensor, profile: tl.tensor, tile: tl.tensor, sizes: Sizes, PLAN: tl.constexpr
) -> None:
    """Φ of a `profile` that this program has just stored, for the pulses beyond those in its registers."""
    tl.debug_barrier()
    for pulse in range(PLAN.pulses, sizes.pulses, PLAN.pulses):
        beams = tl.zeros((PLAN.rows, PLAN.pulses), tl.float32)
        for first in range(0, 4 * sizes.quads, PLAN.dopplers):
            place = profile_tile(tile, first, sizes, PLAN)
            beams += to_pulses(load_tile(profile, place, PLAN), temporal_tile(given, first, pulse, sizes, PLAN))
        store_echo(given, parts, beams, tile, pulse, sizes, PLAN)

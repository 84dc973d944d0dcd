"""Complex arithmetic on the fields of samples. A complex tile is the pair of its real and its imaginary part."""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from torchstap.solvers.jie_adm.gpu import layout as at
from torchstap.solvers.jie_adm.gpu.layout import Given, Sizes, field_size

# The rows of `Layer.team_sums` that are read at once.
MEMBERS = tl.constexpr(16)


class Tile(NamedTuple):
    """The `offset` of each real part, which are `inside`, and how far the imaginary `plane` lies beyond."""

    offset: Any
    inside: Any
    plane: Any


@triton.jit
def channel_tile(sizes: Sizes, PLAN: tl.constexpr) -> Tile:
    """A column with one value for each element."""
    element = tl.arange(0, PLAN.elements)[:, None]
    return Tile(element, element < sizes.elements, sizes.elements)


@triton.jit
def _tile_of(pulse: tl.tensor, sizes: Sizes, PLAN: tl.constexpr) -> Tile:
    element = tl.arange(0, PLAN.elements)[:, None]
    inside = (element < sizes.elements) & (pulse < sizes.pulses)
    return Tile(element * sizes.pulses + pulse, inside, sizes.elements * sizes.pulses)


@triton.jit
def sample_tile(first: tl.tensor, sizes: Sizes, PLAN: tl.constexpr) -> Tile:
    """All elements, from the pulse `first` on."""
    return _tile_of(first + tl.arange(0, PLAN.columns)[None, :], sizes, PLAN)


@triton.jit
def read(fields: tl.tensor, index: tl.tensor, tile: Tile) -> tl.tuple:
    place = fields + (2 * tile.plane * index + tile.offset)
    return tl.load(place, tile.inside, 0.0), tl.load(place + tile.plane, tile.inside, 0.0)


@triton.jit
def write(fields: tl.tensor, index: tl.tensor, tile: Tile, value: tl.tuple) -> None:
    place = fields + (2 * tile.plane * index + tile.offset)
    tl.store(place, value[0], tile.inside)
    tl.store(place + tile.plane, value[1], tile.inside)


@triton.jit
def channel_row(given: Given, row: tl.tensor, channels: Tile) -> tl.tensor:
    return tl.load(given.channels + (channels.plane * row + channels.offset), channels.inside, 0.0)


@triton.jit
def zeros(PLAN: tl.constexpr) -> tl.tuple:
    zero = tl.zeros((PLAN.elements, PLAN.columns), tl.float32)
    return zero, zero


@triton.jit
def scaled(value: tl.tuple, factor: tl.tensor) -> tl.tuple:
    return value[0] * factor, value[1] * factor


@triton.jit
def add(value: tl.tuple, other: tl.tuple, factor: tl.tensor = 1.0) -> tl.tuple:
    """value + factor · other, for a real factor."""
    return value[0] + other[0] * factor, value[1] + other[1] * factor


@triton.jit
def times(value: tl.tuple, other: tl.tuple) -> tl.tuple:
    return value[0] * other[0] - value[1] * other[1], value[0] * other[1] + value[1] * other[0]


@triton.jit
def conjugate_times(value: tl.tuple, other: tl.tuple) -> tl.tuple:
    return value[0] * other[0] + value[1] * other[1], value[0] * other[1] - value[1] * other[0]


@triton.jit
def inner(value: tl.tuple, other: tl.tuple) -> tl.tensor:
    """The terms of the real inner product."""
    return value[0] * other[0] + value[1] * other[1]


@triton.jit
def by_element(value: tl.tuple) -> tl.tuple:
    return tl.sum(value[0], 1, keep_dims=True), tl.sum(value[1], 1, keep_dims=True)


@triton.jit
def total(value: tl.tensor) -> tl.tensor:
    return tl.sum(tl.sum(value, 1), 0)


@triton.jit
def team_sums(sums: tl.tensor, sizes: Sizes, PLAN: tl.constexpr) -> tuple[tl.tuple, tl.tensor, tl.tensor]:
    """A problem's total of `Layer.sums`. Each of its snapshots adds them in the same order, so all agree."""
    element = tl.arange(0, PLAN.elements)[:, None]
    zero = tl.zeros((PLAN.elements, MEMBERS), tl.float32)
    correlation = (zero, zero)
    size = tl.zeros((1, MEMBERS), tl.float32)
    change = tl.zeros((1, MEMBERS), tl.float32)
    for first in range(0, sizes.members, MEMBERS):
        member = first + tl.arange(0, MEMBERS)[None, :]
        row = member * (2 * sizes.elements + 2)
        present = member < sizes.members
        tile = Tile(row + element, present & (element < sizes.elements), sizes.elements)
        correlation = add(correlation, read(sums, 0, tile))
        if PLAN.stopping:
            size += tl.load(sums + (row + 2 * sizes.elements), present, 0.0)
            change += tl.load(sums + (row + 2 * sizes.elements + 1), present, 0.0)
    return by_element(correlation), total(size), total(change)


@triton.jit
def sum_of_parts(parts: tl.tensor, count: tl.tensor, tile: Tile) -> tl.tuple:
    value = read(parts, 0, tile)
    for part in range(1, count):
        value = add(value, read(parts, part, tile))
    return value


@triton.jit
def observed(
    given: Given, samples: tl.tensor, count: tl.tensor, first: tl.tensor, sizes: Sizes, PLAN: tl.constexpr
) -> tl.tuple:
    """A tile of the sum of `count` parts, without the channels and the pulses that are left out."""
    parts = samples + field_size(sizes) * at.PARTS
    value = sum_of_parts(parts, count, sample_tile(first, sizes, PLAN))
    if PLAN.projected:  # The fold mixes a pulse with its mirror alone, into one cosine and one sine.
        pulse = first + tl.arange(0, PLAN.columns)[None, :]
        cosines = (sizes.pulses + 1) // 2
        mirror = tl.where(pulse < cosines, pulse + cosines, pulse - cosines)
        other = sum_of_parts(parts, count, _tile_of(mirror, sizes, PLAN))
        kept, taken = read(given.projector, 0, Tile(pulse, pulse < sizes.pulses, sizes.pulses))
        value = add(scaled(value, kept), (-other[1], other[0]), taken)
    return scaled(value, channel_row(given, at.LIVE, channel_tile(sizes, PLAN)))

"""The routines that work on the profiles: the temporal factor and the shrinkage, fused, a strip at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from operator import add, mul
from typing import NamedTuple

import numpy as np

from torchstap.solvers.jie_adm.cpu.factors import Factor, bins_of
from torchstap.solvers.jie_adm.cpu.simd import Code, Complex, Index, Memory, Value
from torchstap.solvers.jie_adm.cpu.workspace import MOMENTUM, SIZE, THRESHOLD
from torchstap.solvers.jie_adm.variant import Variant

# The rows of a grid point. With a step apart, α is where that step starts, and θ is applied when it is next read.
VALUE, STEP = range(2)
# Added to each power, because the rough inverse root of a subnormal number is infinite.
LEAST_POWER = 1e-36


class Strip(NamedTuple):
    """W columns of the profiles.

    Attributes:
        points: Its part of `Workspace.profile`.
        rows: Its part of `Workspace.rows`.
        column: Its first, counted over all blocks.
        first_bin: The spatial bin in its first lane.
        theta: The share of the last step that is taken.
    """

    code: Code
    variant: Variant
    points: Memory
    rows: Memory
    column: Value
    first_bin: Value
    theta: Value

    def point(self, first: Value, index: int = 0) -> Memory:
        return self.points.from_row(first * self.variant.depth).from_row(index * self.variant.depth)

    def value(self, point: Memory) -> Complex:
        """α, once the last step is taken."""
        if not self.variant.stepped:
            return point[VALUE]
        return point[VALUE] + (point[STEP] * self.theta if self.variant.capped else point[STEP])

    def origin(self, point: Memory, momentum: Value) -> Complex:
        """Move α to where this step starts."""
        value, earlier = self.value(point), self.variant.depth - 1
        if self.variant.momentum:
            last, point[earlier] = point[earlier], value
            value = value + (value - last) * momentum
        if self.variant.depth > 1:
            point[VALUE] = value
        return value

    def settle(self, first: Value, group: list[Complex], norms: tuple[int, ...], sums: list[Value]) -> None:
        """Keep the shrunken values, and add them to those of the `norms` that are wanted.

        The group is summed by itself first, because the running sums may have to live in memory.
        """
        own: dict[int, Value] = {}
        for index, new in enumerate(group):
            point = self.point(first, index)
            step = new - point[VALUE]
            if self.variant.stepped:
                point[STEP] = step
            else:
                point[VALUE] = new
            own = {which: (new if which == SIZE else step).power(own.get(which)) for which in norms}
        for which in norms:
            sums[which] += own[which]

    def write_norms(self, norms: tuple[int, ...], sums: list[Value]) -> None:
        columns = self.code.number("blocks") * self.code.number("strips") * self.code.width
        for which in norms:
            (self.code.array("norms") + (columns * which + self.column)).write(sums[which])


def strips(code: Code, variant: Variant, block: Value, first: Index, last: Index) -> Iterator[Strip]:
    for strip in code.range(first, last):
        number = block * code.number("strips") + strip
        stride = code.number("stride")
        points = code.array("profile").from_row(number * code.number("slots") * variant.depth)
        rows = replace(code.array("rows") + strip * code.width, plane=stride, step=2 * stride)
        column = number * code.width
        first_bin = strip * code.width % code.number("spatial_bins")
        yield Strip(code, variant, points, rows, column, first_bin, (code.array("theta") + column).read())


def _remainder(power: Value, threshold: Value, whole: Value) -> Value:
    """max(whole − threshold / √power, 0)."""
    rough = power.rough_inverse_root()
    if rough is None:
        return (whole - threshold / power.root()).positive_part()
    return (whole + rough * (threshold * 0.5) * (power * rough * rough - 3)).positive_part()


def shrink(code: Code, temporal: Factor, variant: Variant, norms: tuple[int, ...]) -> None:
    """α ← soft(α + Φᴴ rows, τ/β), then rows ← Φα, on the strips from a first to a last of one block."""

    def trials(first: Value) -> Memory:
        return waiting.from_row(first % (2 * temporal.group))

    def take(first: Value, values: list[Complex]) -> list[Value]:
        powers = []
        for index, value in enumerate(values):
            trials(first)[index] = trial = strip.origin(strip.point(first, index), momentum) + value
            powers.append(trial.power(code.constant(LEAST_POWER)))
        return powers

    def give(first: Value, powers: list[Value]) -> list[Complex]:
        shares = [_remainder(power, threshold, (counted + first).item(i)) for i, power in enumerate(powers)]
        shrunken = [trials(first)[index] * share for index, share in enumerate(shares)]
        if norms == (SIZE,):  # Without the change no problem stops, so a bound will do, at half the cost.
            sums[SIZE] += reduce(add, map(mul, powers, shares))
        strip.settle(first, shrunken, () if norms == (SIZE,) else norms, sums)
        return shrunken

    waiting = code.scratch(2 * temporal.group)
    threshold, momentum = (code.array("settings").item(index) for index in (THRESHOLD, MOMENTUM))
    counted = code.table((bins_of(temporal) >= 0).astype(float))  # A repeated slot stays zero.
    for strip in strips(code, variant, *code.arguments):
        with code.sums(2) as sums:
            temporal.sweep(code, (strip.rows, take), (strip.rows, give))
        strip.write_norms(norms, sums)


def propose(code: Code, temporal: Factor, variant: Variant) -> None:
    """The first half of joint shrinkage: keep α + Φᴴ rows in place of the step, and add up its power."""

    def take(first: Value, values: list[Complex]) -> list[Value]:
        for index, value in enumerate(values):
            point = strip.point(first, index)
            power = powers + (strip.first_bin + (first + index) * span)
            point[STEP] = trial = strip.origin(point, momentum) + value
            power.write(trial.power(power.read()))
        return []

    momentum = code.array("settings").item(MOMENTUM)
    span = code.number("span")
    powers = code.array("powers") + code.number("rank") * code.number("slots") * span
    for strip in strips(code, variant, *code.arguments):
        temporal.sweep(code, (strip.rows, take), None)


def pool_powers(code: Code, temporal: Factor) -> None:
    """From the team's powers to the shrinkage."""

    def share(power: Value, slot: Value) -> Value:
        return _remainder(power + LEAST_POWER, threshold, counted.item(slot))

    threshold = code.array("settings").item(THRESHOLD)
    counted = code.table((bins_of(temporal) >= 0).astype(float))
    pool(code, code.array("powers"), code.array("shrinkage"), share)


def pool(code: Code, parts: Memory, target: Memory, change: Callable[[Value, Value], Value]) -> None:
    """Write `change(sum, slot)` of the team's `parts`. What overhangs a snapshot belongs to the next's first bins."""
    bins, span, slots, team = map(code.number, ("spatial_bins", "span", "slots", "team"))
    vectors = (bins + (code.width - 1)) // code.width
    repeats = (bins + (code.width - 1)) // bins + 1
    for done in code.range(vectors):  # The last bins overhang the next repeat, so they are written before it.
        for slot in code.range(slots):
            first = slot * span + (vectors - done - 1) * code.width
            with code.sums(1) as total:
                for rank in code.range(team):
                    for repeat in code.range(repeats):
                        total[0] += (parts + (rank * slots * span + first + repeat * bins)).read()
            changed = change(total[0], slot)
            for repeat in code.range(repeats):
                (target + (first + repeat * bins)).write(changed)


def shrink_jointly(code: Code, temporal: Factor, variant: Variant, norms: tuple[int, ...]) -> None:
    """The second half of joint shrinkage: apply it, then rows ← Φα."""

    def give(first: Value, _: list[Value]) -> list[Complex]:
        shares = [shrinkage + (strip.first_bin + (first + index) * span) for index in range(temporal.group)]
        shrunken = [strip.point(first, index)[STEP] * share.read() for index, share in enumerate(shares)]
        strip.settle(first, shrunken, norms, sums)
        return shrunken

    shrinkage, span = code.array("shrinkage"), code.number("span")
    for strip in strips(code, variant, *code.arguments):
        with code.sums(2) as sums:
            temporal.sweep(code, None, (strip.rows, give))
        strip.write_norms(norms, sums)


def write_profile(code: Code, variant: Variant) -> None:
    """Write α of a block's snapshot to an address, as complex (Nd, Ns) and for Φ itself."""
    block, snapshot, address = code.arguments
    width = code.width
    bins = code.number("spatial_bins")
    slots = code.array("row_slots", integers=True)
    row_turns = code.array("row_turns")
    start = snapshot * bins
    halves = np.arange(2 * width).reshape(2, 2, -1).transpose(1, 2, 0).reshape(2, -1).tolist()
    for strip in strips(code, variant, block, start // width, (start + bins - 1) // width + 1):
        first_bin = strip.column - block * code.number("strips") * width - start
        turn = replace(code.array("column_turns") + (first_bin + width), plane=bins + 2 * width)[0]
        inside = turn.power()
        for row in code.range(code.number("doppler_bins")):
            value = strip.value(strip.point(slots.item(row))) * (turn * row_turns.complex_item(row))
            out = code.at(address) + 2 * (row * bins + first_bin)
            for half, order in enumerate(halves):
                (out + half * width).write_where(value.real.shuffled(value.imag, order), inside.shuffled(inside, order))

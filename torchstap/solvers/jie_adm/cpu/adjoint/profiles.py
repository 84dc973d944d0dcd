"""The adjoint of the routines that work on the profiles, fused with the temporal factor as those are.

Each routine's arguments are a block, and how far from the pulls the tape has α, after the iteration and before it.
The rows of a grid point hold the pull on α, that on the shrunken proposal while it waits, and that on the earlier α.
"""

from collections.abc import Iterator
from typing import NamedTuple

from torchstap.solvers.jie_adm.cpu.adjoint.snapshots import add_to_settings
from torchstap.solvers.jie_adm.cpu.factors import Factor
from torchstap.solvers.jie_adm.cpu.profiles import LEAST_POWER, STEP, VALUE, Strip, pool, strips
from torchstap.solvers.jie_adm.cpu.simd import Code, Complex, Memory, Value
from torchstap.solvers.jie_adm.cpu.workspace import CHANGE, MOMENTUM, THRESHOLD
from torchstap.solvers.jie_adm.variant import Variant

# A strip's sums: the pulls on τ/β, on the momentum, and on θ of the iteration before.
ON_THRESHOLD, ON_MOMENTUM, ON_THETA = SUMS = range(3)


class _Reversal(NamedTuple):
    """A `strip` of pulls, with twice the pull on ‖Δα‖² of each column, two settings and its running `sums`."""

    strip: Strip
    on_moved: Value
    threshold: Value
    momentum: Value
    sums: list[Value]

    def kept(self, point: Memory) -> tuple[Memory, Memory]:
        """That grid point after the iteration, and before it."""
        _, after, before = self.strip.code.arguments
        return point + after, point + before

    def proposal(self, point: Memory) -> Complex:
        """α as it was shrunken. Where that gave zero, so does this."""
        after = self.kept(point)[0]
        return after[VALUE] + after[STEP] if self.strip.variant.stepped else after[VALUE]

    def reverse_step(self, point: Memory, from_fit: Complex) -> Complex:
        """Split the pull on α between where the step starts, which stays at `point`, and the proposal."""
        on_step = pull = point[VALUE]
        if self.strip.variant.capped:
            on_step = pull * self.strip.theta + self.kept(point)[0][STEP] * self.on_moved
            point[VALUE] = pull - on_step
        return on_step + from_fit

    def reverse_shrinkage(self, proposal: Complex, pull: Complex, power: Value, overlap: Value) -> Complex:
        """The pull on what was shrunken, given the sums of |proposal|² and of proposal · pull that shrank together.

        Along the proposal a change passes whole. Across it, it shrinks as the value did.
        """
        size = power.root()
        whole = size + self.threshold
        inverse = (size.like(1) / (size * whole)).where(power - LEAST_POWER)
        inverse_size = inverse * whole
        self.sums[ON_THRESHOLD] -= proposal.dot(pull) * inverse_size
        return pull * (power * inverse) + proposal * (overlap * inverse_size * (self.threshold * inverse))

    def reverse_origin(self, point: Memory, on_trial: Complex) -> None:
        """From the pull on where the step starts to those on the last two values of α."""
        after, before = self.kept(point)
        variant = self.strip.variant
        sums = self.sums
        pull = point[VALUE] + on_trial if variant.capped else on_trial
        earlier = variant.depth - 1
        if variant.momentum:
            sums[ON_MOMENTUM] = pull.dot(after[earlier] - before[earlier], sums[ON_MOMENTUM])
            carried = pull * self.momentum
            pull, point[earlier] = pull + carried + point[earlier], -carried
        if variant.capped:
            sums[ON_THETA] = pull.dot(before[STEP], sums[ON_THETA])
        point[VALUE] = pull

    def write_sums(self) -> None:
        code = self.strip.code
        add_to_settings(code, {THRESHOLD: self.sums[ON_THRESHOLD], MOMENTUM: self.sums[ON_MOMENTUM]})
        self.strip.write_norms((CHANGE,), [self.sums[ON_THETA]] * 2)


def _reversals(code: Code, variant: Variant) -> Iterator[_Reversal]:
    threshold, momentum = (code.array("settings").item(index) for index in (THRESHOLD, MOMENTUM))
    for strip in strips(code, variant, code.arguments[0], 0, code.number("strips")):
        with code.sums(len(SUMS)) as sums:
            yield _Reversal(strip, (code.array("by_column") + strip.column).read(), threshold, momentum, sums)


def reverse_shrink(code: Code, temporal: Factor, variant: Variant) -> None:
    """From rows with the pull on Φα to rows with that on the descent direction."""

    def waiting(first: Value) -> Memory:
        return scratch.from_row(first % (2 * temporal.group))

    def take(first: Value, values: list[Complex]) -> list[Value]:
        for index, value in enumerate(values):
            point = back.strip.point(first, index)
            proposal, pull = back.proposal(point), back.reverse_step(point, value)
            waiting(first)[index] = back.reverse_shrinkage(proposal, pull, proposal.power(), proposal.dot(pull))
        return []

    def give(first: Value, _: list[Value]) -> list[Complex]:
        for index in range(temporal.group):
            back.reverse_origin(back.strip.point(first, index), waiting(first)[index])
        return [waiting(first)[index] for index in range(temporal.group)]

    scratch = code.scratch(2 * temporal.group)
    for back in _reversals(code, variant):
        temporal.sweep(code, (back.strip.rows, take), (back.strip.rows, give))
        back.write_sums()


def gather_pulls(code: Code, temporal: Factor, variant: Variant) -> None:
    """The first half for joint shrinkage: keep the pull on the proposal, and add up what the snapshots share."""

    def take(first: Value, values: list[Complex]) -> list[Value]:
        for index, value in enumerate(values):
            point = back.strip.point(first, index)
            place = back.strip.first_bin + (first + index) * span
            power, overlap = (array + place for array in own)
            point[STEP] = pull = back.reverse_step(point, value)
            power.write(back.proposal(point).power(power.read()))
            overlap.write(back.proposal(point).dot(pull, overlap.read()))
        return []

    span = code.number("span")
    own = [code.array(name) + code.number("rank") * code.number("slots") * span for name in ("powers", "overlaps")]
    for back in _reversals(code, variant):
        temporal.sweep(code, (back.strip.rows, take), None)


def pool_pulls(code: Code) -> None:
    for source, target in (("powers", "shrinkage"), ("overlaps", "pooled_overlaps")):
        pool(code, code.array(source), code.array(target), lambda total, _: total)


def reverse_jointly(code: Code, temporal: Factor, variant: Variant) -> None:
    """The second half: back through the shrinkage, to rows with the pull on the descent direction."""

    def give(first: Value, _: list[Value]) -> list[Complex]:
        pulls = []
        for index in range(temporal.group):
            point = back.strip.point(first, index)
            place = back.strip.first_bin + (first + index) * span
            power, overlap = ((array + place).read() for array in pooled)
            pulls.append(back.reverse_shrinkage(back.proposal(point), point[STEP], power, overlap))
            back.reverse_origin(point, pulls[-1])
        return pulls

    span = code.number("span")
    pooled = [code.array(name) for name in ("shrinkage", "pooled_overlaps")]
    for back in _reversals(code, variant):
        temporal.sweep(code, None, (back.strip.rows, give))
        back.write_sums()

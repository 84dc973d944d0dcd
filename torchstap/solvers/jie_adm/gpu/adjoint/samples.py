"""Back through `settle` and `aim`."""

import triton
import triton.language as tl

from torchstap.solvers.jie_adm.gpu import fields
from torchstap.solvers.jie_adm.gpu import layout as at
from torchstap.solvers.jie_adm.gpu.fields import Tile, add, conjugate_times, inner, read, scaled, times, total, write
from torchstap.solvers.jie_adm.gpu.layout import Given, Layer, Sizes, field_size
from torchstap.solvers.jie_adm.gpu.samples import TINY_POWER, fit_step, over_tiles


@triton.jit
def _coefficient(given: Given, column: tl.constexpr, ahead: tl.constexpr = 0) -> tl.tensor:
    return tl.load(given.coefficients + (column + ahead * at.COEFFICIENTS))


@triton.jit
def _pull_on_correlation(given: Given, following: Layer, sizes: Sizes, PLAN: tl.constexpr) -> tl.tuple:
    """From the pull on the next change of t, to that on the b − t a behind it."""
    channels = fields.channel_tile(sizes, PLAN)
    on_shift = fields.team_sums(following.team_sums, sizes, PLAN)[0]
    shared = scaled(on_shift, fields.channel_row(given, at.SHARE, channels))
    weight = fields.channel_row(given, at.INVERSE_ENERGY, channels) * _coefficient(given, at.RELAXATION, 1)
    return scaled(add(on_shift, (total(shared[0]), total(shared[1])), -1.0), weight)


@triton.jit
def _pulls_on_results(
    given: Given, pulls: tl.tuple, on_correlation: tl.tuple, tile: Tile, PLAN: tl.constexpr
) -> tuple[tl.tuple, tl.tuple]:
    """A tile of the pulls on the new Φα and on the miss."""
    later, following, _ = pulls
    on_fit = read(following.samples, at.FIT, tile)
    if PLAN.stepped:
        on_fit = scaled(on_fit, 1 + _coefficient(given, at.MOMENTUM, 1))
        on_fit = add(on_fit, read(later.samples, at.FIT, tile), -_coefficient(given, at.MOMENTUM, 2))
    on_miss = times(read(given.x, 0, tile), on_correlation)
    return on_fit, add(on_miss, read(following.samples, at.MULTIPLIER, tile), -_coefficient(given, at.PUSH, 1))


@triton.jit
def _reverse_cap(
    given: Given,
    tape: tl.tuple,
    pulls: tl.tuple,
    on_correlation: tl.tuple,
    by_coefficient: tl.tensor,
    sizes: Sizes,
    PLAN: tl.constexpr,
) -> tl.tensor:
    """From the pull on θ to those on the length and on ‖Δα‖², which it stores. Returns that on ‖ΦΔα‖²."""
    earlier, last, now = tape
    pull, terms = pulls[2], fields.zeros(PLAN)[0]
    for first in range(0, sizes.pulses, PLAN.columns):
        on_fit, on_miss = _pulls_on_results(given, pulls, on_correlation, fields.sample_tile(first, sizes, PLAN), PLAN)
        terms += inner(add(on_fit, on_miss), fit_step(given, earlier, last, now, first, sizes, PLAN)[1])
    theta, seen = tl.load(now.norms + 2 * sizes.tiles), tl.load(now.norms + 2 * sizes.tiles + 1)
    length = _coefficient(given, at.LENGTH)
    on_logarithm = tl.where(theta < 1, (total(terms) + over_tiles(pull.norms, sizes)) * theta, 0.0)
    on_divisor = -on_logarithm / (length * seen + TINY_POWER)
    tl.store(pull.norms + 2 * sizes.tiles, on_logarithm / (over_tiles(now.norms + 1, sizes) + TINY_POWER))
    tl.store(by_coefficient + at.LENGTH, on_divisor * seen)
    return on_divisor * length


@triton.jit
def reverse_settle(
    given: Given,
    tape: tl.tuple,
    pulls: tl.tuple,
    by_x: tl.tensor,
    by_coefficient: tl.tensor,
    sizes: Sizes,
    PLAN: tl.constexpr,
) -> None:
    earlier, last, now = tape
    pull = pulls[2]
    on_correlation = _pull_on_correlation(given, pulls[1], sizes, PLAN)
    if PLAN.capped:
        theta = tl.load(now.norms + 2 * sizes.tiles)
        on_seen = _reverse_cap(given, tape, pulls, on_correlation, by_coefficient, sizes, PLAN)
    on_give = fields.zeros(PLAN)[0]
    for first in range(0, sizes.pulses, PLAN.columns):
        tile = fields.sample_tile(first, sizes, PLAN)
        on_fit, on_miss = _pulls_on_results(given, pulls, on_correlation, tile, PLAN)
        on_step = add(on_fit, on_miss)
        if PLAN.capped:
            step = fit_step(given, earlier, last, now, first, sizes, PLAN)[1]
            on_step = add(scaled(on_step, theta), step, 2 * on_seen)
        on_give -= inner(on_miss, read(now.samples, at.GAP, tile))
        on_x = conjugate_times(on_correlation, read(now.samples, at.MISS, tile))
        write(by_x, 0, tile, add(read(by_x, 0, tile), on_x))
        write(pull.samples, at.MISS, tile, on_miss)
        write(pull.samples, at.FIT, tile, add(on_fit, on_step, -1.0))
        write(pull.samples, at.PARTS, tile, on_step)
    tl.store(by_coefficient + at.GIVE, total(on_give))
    tl.debug_barrier()
    for first in range(0, sizes.pulses, PLAN.columns):  # Leaving samples out is its own adjoint.
        on_parts = fields.observed(given, pull.samples, 1, first, sizes, PLAN)
        write(pull.samples, at.GAP, fields.sample_tile(first, sizes, PLAN), on_parts)


@triton.jit
def reverse_aim(
    given: Given,
    tape: tl.tuple,
    pulls: tl.tuple,
    by_x: tl.tensor,
    by_coefficient: tl.tensor,
    sizes: Sizes,
    PLAN: tl.constexpr,
) -> None:
    earlier, last, now = tape
    _, following, pull = pulls
    channels = fields.channel_tile(sizes, PLAN)
    parts = pull.samples + field_size(sizes) * at.PARTS
    correction, shift = read(now.corrections, 0, channels), read(now.corrections, 1, channels)
    length, give, push = _coefficient(given, at.LENGTH), _coefficient(given, at.GIVE), _coefficient(given, at.PUSH)
    on_correction = fields.zeros(PLAN)
    on_shift = fields.zeros(PLAN)
    zero = fields.zeros(PLAN)[0]
    on_length, on_momentum, on_keep, on_push = zero, zero, zero, zero
    for first in range(0, sizes.pulses, PLAN.columns):
        tile = fields.sample_tile(first, sizes, PLAN)
        x = read(given.x, 0, tile)
        echo = fields.sum_of_parts(parts, sizes.tiles, tile)
        on_gap = add(scaled(echo, length), read(pull.samples, at.MISS, tile), -give)
        on_origin = add(read(pull.samples, at.FIT, tile), on_gap, -1.0)
        on_multiplier = add(on_gap, read(following.samples, at.MULTIPLIER, tile), _coefficient(given, at.KEEP, 1))
        on_length += inner(echo, read(now.samples, at.GAP, tile))
        if PLAN.stepped:
            velocity = add(read(last.samples, at.FIT, tile), read(earlier.samples, at.FIT, tile), -1.0)
            on_momentum += inner(on_origin, velocity)
        on_keep += inner(on_multiplier, read(last.samples, at.MULTIPLIER, tile))
        on_push += inner(on_multiplier, add(times(shift, x), read(last.samples, at.MISS, tile), -1.0))
        on_correction = add(on_correction, conjugate_times(x, on_gap))
        on_shift = add(on_shift, conjugate_times(x, on_multiplier), push)
        on_x = add(conjugate_times(correction, on_gap), conjugate_times(shift, on_multiplier), push)
        write(by_x, 0, tile, add(read(by_x, 0, tile), on_x))
        write(pull.samples, at.FIT, tile, on_origin)
        write(pull.samples, at.MULTIPLIER, tile, on_multiplier)
    on_t = add(read(following.corrections, 0, channels), fields.by_element(on_correction))
    write(pull.corrections, 0, channels, on_t)
    write(pull.sums, 0, channels, add(on_t, fields.by_element(on_shift)))
    tl.store(by_coefficient + at.LENGTH, total(on_length))
    tl.store(by_coefficient + at.MOMENTUM, total(on_momentum))
    tl.store(by_coefficient + at.KEEP, total(on_keep))
    tl.store(by_coefficient + at.PUSH, total(on_push))

"""The stages of an iteration that work on one snapshot's samples: t and λ before the profile's stage, Φα after it."""

import triton
import triton.language as tl

from torchstap.solvers.jie_adm.gpu import fields
from torchstap.solvers.jie_adm.gpu import layout as at
from torchstap.solvers.jie_adm.gpu.fields import Tile, add, read, scaled, times, write
from torchstap.solvers.jie_adm.gpu.layout import Given, Layer, Sizes
from torchstap.support import arithmetic

TINY_POWER = tl.constexpr(arithmetic.TINY_POWER)


@triton.jit
def fit_at_origin(given: Given, earlier: Layer, last: Layer, tile: Tile, PLAN: tl.constexpr) -> tl.tuple:
    """A tile of Φα where the step starts."""
    fit = read(last.samples, at.FIT, tile)
    if PLAN.stepped:
        velocity = add(fit, read(earlier.samples, at.FIT, tile), -1.0)
        fit = add(fit, velocity, tl.load(given.coefficients + at.MOMENTUM))
    return fit


@triton.jit
def fit_step(
    given: Given, earlier: Layer, last: Layer, now: Layer, first: tl.tensor, sizes: Sizes, PLAN: tl.constexpr
) -> tuple[tl.tuple, tl.tuple]:
    """A tile of Φα where the step starts, and of ΦΔα for the step as proposed."""
    origin = fit_at_origin(given, earlier, last, fields.sample_tile(first, sizes, PLAN), PLAN)
    return origin, add(fields.observed(given, now.samples, sizes.tiles, first, sizes, PLAN), origin, -1.0)


@triton.jit
def over_tiles(norms: tl.tensor, sizes: Sizes) -> tl.tensor:
    value = tl.load(norms)
    for tile in range(1, sizes.tiles):
        value += tl.load(norms + 2 * tile)
    return value


@triton.jit
def aim(
    given: Given, earlier: Layer, last: Layer, now: Layer, tol: tl.tensor, sizes: Sizes, PLAN: tl.constexpr
) -> tl.tensor:
    """Finish the last iteration's t and λ, and store the gap Tx + λ/β − Φα. Returns whether that iteration settled."""
    channels = fields.channel_tile(sizes, PLAN)
    weight = fields.channel_row(given, at.INVERSE_ENERGY, channels) * tl.load(given.coefficients + at.RELAXATION)
    share = fields.channel_row(given, at.SHARE, channels)
    correction = read(last.corrections, 0, channels)
    keep, push = tl.load(given.coefficients + at.KEEP), tl.load(given.coefficients + at.PUSH)
    correlation, size, change = fields.team_sums(last.team_sums, sizes, PLAN)
    free = scaled(correlation, weight)
    shift = add(free, (fields.total(free[0]), fields.total(free[1])), -share)  # γ keeps Σt as it is.
    correction = add(correction, shift)
    write(now.corrections, 0, channels, correction)
    write(now.corrections, 1, channels, shift)
    for first in range(0, sizes.pulses, PLAN.columns):
        tile = fields.sample_tile(first, sizes, PLAN)
        x = read(given.x, 0, tile)
        miss = add(read(last.samples, at.MISS, tile), times(shift, x), -1.0)
        multiplier = add(scaled(read(last.samples, at.MULTIPLIER, tile), keep), miss, -push)
        residual = add(times(correction, x), fit_at_origin(given, earlier, last, tile, PLAN), -1.0)
        write(now.samples, at.MULTIPLIER, tile, multiplier)
        write(now.samples, at.GAP, tile, add(residual, multiplier))
    return (size > 0) & (change <= tol * size)


@triton.jit
def settle(given: Given, earlier: Layer, last: Layer, now: Layer, sizes: Sizes, PLAN: tl.constexpr) -> None:
    """Take the new Φα, or the share θ of its step, and store the snapshot's sums for t and for the stopping rule."""
    theta = 1.0
    if PLAN.capped:
        squares = fields.zeros(PLAN)[0]
        for first in range(0, sizes.pulses, PLAN.columns):
            proposed = fit_step(given, earlier, last, now, first, sizes, PLAN)[1]
            squares += fields.inner(proposed, proposed)
        seen = fields.total(squares)
        length = tl.load(given.coefficients + at.LENGTH)
        theta = tl.minimum((over_tiles(now.norms + 1, sizes) + TINY_POWER) / (length * seen + TINY_POWER), 1.0)
        tl.store(now.norms + 2 * sizes.tiles + 1, seen)
    if PLAN.stepped:
        tl.store(now.norms + 2 * sizes.tiles, theta)
    if PLAN.stopping:
        size, change = over_tiles(now.norms, sizes), over_tiles(now.norms + 1, sizes)
    give = tl.load(given.coefficients + at.GIVE)
    correlation = fields.zeros(PLAN)
    for first in range(0, sizes.pulses, PLAN.columns):
        tile = fields.sample_tile(first, sizes, PLAN)
        x, gap = read(given.x, 0, tile), read(now.samples, at.GAP, tile)
        origin, proposed = fit_step(given, earlier, last, now, first, sizes, PLAN)
        miss = add(scaled(proposed, theta), gap, -give)
        write(now.samples, at.FIT, tile, add(origin, proposed, theta))
        write(now.samples, at.MISS, tile, miss)
        correlation = add(correlation, fields.conjugate_times(x, miss))
    write(now.sums, 0, fields.channel_tile(sizes, PLAN), fields.by_element(correlation))
    if PLAN.stopping:
        tl.store(now.sums + 2 * sizes.elements, tl.sqrt(size))
        tl.store(now.sums + 2 * sizes.elements + 1, tl.sqrt(change))

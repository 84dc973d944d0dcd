"""The stage of an iteration that works on the profile. Each tile passes through the registers once."""

import triton
import triton.language as tl

from torchstap.solvers.jie_adm.gpu import layout as at
from torchstap.solvers.jie_adm.gpu import products
from torchstap.solvers.jie_adm.gpu.layout import Given, Layer, Sizes, field_size
from torchstap.solvers.jie_adm.gpu.products import load_tile, store_tile

# The root of a smaller power would overflow when it is inverted twice.
LEAST_POWER = tl.constexpr(1e-36)


@triton.jit
def extrapolated(value: tl.tensor, before: tl.tensor, momentum: tl.tensor) -> tl.tensor:
    return value + momentum * (value - before)


@triton.jit
def _origin(
    given: Given, earlier: Layer, last: Layer, place: tl.tuple, sizes: Sizes, PLAN: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """A tile of α at the end of the last step, as capped, and then with this step's momentum."""
    profile = load_tile(last.proposed, place, PLAN)
    origin = profile
    if PLAN.stepped:
        last_momentum = tl.load(given.coefficients + (at.MOMENTUM - at.COEFFICIENTS))
        last_profile = load_tile(last.profile, place, PLAN)
        earlier_profile = load_tile(earlier.profile, place, PLAN)
        last_origin = extrapolated(last_profile, earlier_profile, last_momentum)
        profile = last_origin + tl.load(last.norms + 2 * sizes.tiles) * (profile - last_origin)
        origin = extrapolated(profile, last_profile, tl.load(given.coefficients + at.MOMENTUM))
    return profile, origin


@triton.jit
def descend(
    given: Given,
    earlier: Layer,
    last: Layer,
    now: Layer,
    squares: tl.tensor,
    tile: tl.tensor,
    sizes: Sizes,
    PLAN: tl.constexpr,
    SURVEY: tl.constexpr,
) -> None:
    """α ← soft(α + length · Φᴴ gap) on one tile of the angles, and that tile's part of Φα.

    Joint shrinkage takes two passes. With `SURVEY` it only stores the `squares` of what is to shrink. Then it is
    given their mean over the snapshots.
    """
    gap, parts = now.samples + field_size(sizes) * at.GAP, now.samples + field_size(sizes) * at.PARTS
    length, threshold = tl.load(given.coefficients + at.LENGTH), tl.load(given.coefficients + at.THRESHOLD)
    beams = products.form_beams(given, gap, tile, 0, sizes, PLAN)
    echo = tl.zeros((PLAN.rows, PLAN.pulses), tl.float32)
    size, change = tl.zeros((PLAN.rows,), tl.float32), tl.zeros((PLAN.rows,), tl.float32)
    for first in range(0, 4 * sizes.quads, PLAN.dopplers):
        place = products.profile_tile(tile, first, sizes, PLAN)
        profile, origin = _origin(given, earlier, last, place, sizes, PLAN)
        temporal = products.temporal_tile(given, first, 0, sizes, PLAN)
        trial = origin + products.adjoint(given, gap, length, beams, temporal, tile, first, sizes, PLAN)
        if SURVEY:
            store_tile(squares, place, trial * trial, PLAN)
        else:
            power = products.add_parts(load_tile(squares, place, PLAN) if PLAN.joint else trial * trial)
            left = tl.maximum(1 - threshold * tl.rsqrt(tl.maximum(power, LEAST_POWER)), 0.0)
            proposed = trial * products.on_both_parts(left)
            store_tile(now.proposed, place, proposed, PLAN)
            if PLAN.stepped:
                store_tile(now.profile, place, profile, PLAN)
            if PLAN.stopping:
                size += tl.sum(proposed * proposed, 1)
            if PLAN.stopping or PLAN.capped:
                change += tl.sum((proposed - origin) * (proposed - origin), 1)
            echo += products.to_pulses(proposed, temporal)
    if not SURVEY:
        if PLAN.stopping:
            tl.store(now.norms + 2 * tile, tl.sum(size))
        if PLAN.stopping or PLAN.capped:
            tl.store(now.norms + 2 * tile + 1, tl.sum(change))
        products.store_echo(given, parts, echo, tile, 0, sizes, PLAN)
        if PLAN.long:
            products.store_later_echoes(given, parts, now.proposed, tile, sizes, PLAN)

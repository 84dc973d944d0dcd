"""Back through `descend`."""

import triton
import triton.language as tl

from torchstap.solvers.jie_adm.gpu import layout as at
from torchstap.solvers.jie_adm.gpu import products
from torchstap.solvers.jie_adm.gpu.layout import Given, Layer, Sizes, field_size, profile_size
from torchstap.solvers.jie_adm.gpu.products import add_parts, load_tile, on_both_parts, store_tile
from torchstap.solvers.jie_adm.gpu.profiles import LEAST_POWER


@triton.jit
def _pull_on_profile(given: Given, later: Layer, following: Layer, place: tl.tuple, PLAN: tl.constexpr) -> tl.tensor:
    """A tile of the pull on the α that this iteration reaches. The next two start from it, by their momentum."""
    pull = load_tile(following.proposed, place, PLAN)
    if PLAN.stepped:
        momentum = given.coefficients + at.MOMENTUM
        next_momentum, later_momentum = tl.load(momentum + at.COEFFICIENTS), tl.load(momentum + 2 * at.COEFFICIENTS)
        pull += next_momentum * pull - later_momentum * load_tile(later.proposed, place, PLAN)
    return pull


@triton.jit
def _step(
    given: Given, last: Layer, now: Layer, place: tl.tuple, PLAN: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """A tile of the proposal, of the step Δα towards it, and of the change that the momentum extends."""
    proposed, profile = load_tile(now.proposed, place, PLAN), load_tile(now.profile, place, PLAN)
    velocity = profile - load_tile(last.profile, place, PLAN)
    return proposed, proposed - (profile + tl.load(given.coefficients + at.MOMENTUM) * velocity), velocity


@triton.jit
def weigh_step(
    given: Given, tape: tl.tuple, pulls: tl.tuple, tile: tl.tensor, sizes: Sizes, PLAN: tl.constexpr
) -> None:
    """One tile's part of the pull on θ. Only a step that was shortened has one."""
    _, last, now = tape
    later, following, pull = pulls
    on_theta = tl.zeros((PLAN.rows,), tl.float32)
    shortened = tl.load(now.norms + 2 * sizes.tiles) < 1
    for first in range(0, 4 * sizes.quads * shortened, PLAN.dopplers):
        place = products.profile_tile(tile, first, sizes, PLAN)
        step = _step(given, last, now, place, PLAN)[1]
        on_theta += tl.sum(_pull_on_profile(given, later, following, place, PLAN) * step, 1)
    tl.store(pull.norms + 2 * tile, tl.sum(on_theta))


@triton.jit
def reverse_descend(
    given: Given,
    tape: tl.tuple,
    pulls: tl.tuple,
    squares: tl.tensor,
    by_coefficient: tl.tensor,
    tile: tl.tensor,
    sizes: Sizes,
    PLAN: tl.constexpr,
    SURVEY: tl.constexpr,
) -> None:
    """From the pulls on the new α and on Φα, to that on where the step starts and Φ of that on what shrinks.

    The `squares` are two profiles here: the proposal times itself, and times its pull.
    """
    _, last, now = tape
    later, following, pull = pulls
    on_fit, parts = pull.samples + field_size(sizes) * at.GAP, pull.samples + field_size(sizes) * at.PARTS
    threshold = tl.load(given.coefficients + at.THRESHOLD)
    overlaps = squares + profile_size(sizes)
    beams = products.form_beams(given, on_fit, tile, 0, sizes, PLAN)
    echo = tl.zeros((PLAN.rows, PLAN.pulses), tl.float32)
    on_threshold, on_momentum = tl.zeros((PLAN.rows,), tl.float32), tl.zeros((PLAN.rows,), tl.float32)
    for first in range(0, 4 * sizes.quads, PLAN.dopplers):
        place = products.profile_tile(tile, first, sizes, PLAN)
        on_step = _pull_on_profile(given, later, following, place, PLAN)
        if PLAN.stepped:
            proposed, step, velocity = _step(given, last, now, place, PLAN)
            on_profile = on_step
            on_step = tl.load(now.norms + 2 * sizes.tiles) * on_step
            on_step += 2 * tl.load(pull.norms + 2 * sizes.tiles) * step
            passed_by = on_profile - on_step
        else:
            proposed = load_tile(now.proposed, place, PLAN)
        temporal = products.temporal_tile(given, first, 0, sizes, PLAN)
        on_proposed = on_step + products.adjoint(given, on_fit, 1.0, beams, temporal, tile, first, sizes, PLAN)
        if SURVEY:
            store_tile(squares, place, proposed * proposed, PLAN)
            store_tile(overlaps, place, proposed * on_proposed, PLAN)
        else:
            power = add_parts(load_tile(squares, place, PLAN) if PLAN.joint else proposed * proposed)
            overlap = add_parts(load_tile(overlaps, place, PLAN) if PLAN.joint else proposed * on_proposed)
            inverse = tl.where(power > LEAST_POWER, tl.rsqrt(tl.maximum(power, LEAST_POWER)), 0.0)
            left = tl.where(power > LEAST_POWER, 1 / (1 + threshold * inverse), 0.0)
            direction = proposed * on_both_parts(inverse)
            on_trial = on_proposed * on_both_parts(left) + direction * on_both_parts((1 - left) * overlap * inverse)
            on_threshold -= tl.sum(direction * on_proposed, 1)
            on_origin = on_trial
            if PLAN.stepped:
                on_origin += passed_by
                on_momentum += tl.sum(on_origin * velocity, 1)
                if PLAN.long:
                    store_tile(pull.profile, place, on_trial, PLAN)
            store_tile(pull.proposed, place, on_origin, PLAN)
            echo += products.to_pulses(on_trial, temporal)
    if not SURVEY:
        tl.store(by_coefficient + at.THRESHOLD, tl.sum(on_threshold))
        tl.store(by_coefficient + at.MOMENTUM, tl.sum(on_momentum))
        products.store_echo(given, parts, echo, tile, 0, sizes, PLAN)
        if PLAN.long:
            products.store_later_echoes(given, parts, pull.profile, tile, sizes, PLAN)

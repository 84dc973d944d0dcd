"""One iteration as one launch.

Each problem has a team of programs, and each program a run of its snapshots. A program leaves its sums for t and
for the stopping rule in memory. In the next launch every member adds up those of the whole team, in the same order.
So all come to the same t and the same decision, with no atomics, and results repeat.
"""

import triton
import triton.language as tl

from torchstap.solvers.gpu.products import load_complex, multiply, store_complex
from torchstap.solvers.gpu.profiles import TINY_POWER, descend, shrink_jointly
from torchstap.solvers.gpu.snapshots import FIELDS, PASSING, WHOLE, fit_change, update_fit, update_residual

# The fields of `Parameters`.
BETA, RHO, TAU, DUAL_STEP, RELAXATION, LAST, PARAMETERS = map(tl.constexpr, range(7))
# Triton would compile again whenever one of these became 1 or a multiple of 16.
SIZES = ("count", "length", "schedule_step", "snapshots", "run", "team", "pulses", "elements", "doppler_bins", "bins")


@triton.jit
def _team_sums(
    sums: tl.tensor, team: tl.tensor, elements: tl.tensor, element: tl.tensor, SOME: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """The two parts of b − t a, Σ_l ‖α_l‖ and Σ_l ‖Δα_l‖. Each member has left 2M + 2 numbers."""
    real, imag, size, change = tl.zeros(element.shape, tl.float32), tl.zeros(element.shape, tl.float32), 0.0, 0.0
    for first in range(0, team, SOME):
        member = first + tl.arange(0, SOME)[:, None]
        own = sums + member * (2 * elements + 2)
        some_real, some_imag = load_complex(own + element, elements, (member < team) & (element < elements))
        sizes, changes = load_complex(own + 2 * elements, 1, member < team)
        real, imag = real + tl.sum(some_real, 0)[None, :], imag + tl.sum(some_imag, 0)[None, :]
        size, change = size + tl.sum(sizes), change + tl.sum(changes)
    return real, imag, size, change


@triton.jit(do_not_specialize=SIZES)
def iterate_once(
    samples: tl.tensor,
    profiles: tl.tensor,
    thetas: tl.tensor,
    rows: tl.tensor,
    powers: tl.tensor,
    corrections: tl.tensor,
    sums: tl.tensor,
    stopped: tl.tensor,
    channels: tl.tensor,
    projectors: tl.tensor,
    temporal: tl.tensor,
    spatial: tl.tensor,
    schedule: tl.tensor,
    tol: tl.tensor,
    count: tl.tensor,
    length: tl.tensor,
    schedule_step: tl.tensor,
    snapshots: tl.tensor,
    run: tl.tensor,
    team: tl.tensor,
    pulses: tl.tensor,
    elements: tl.tensor,
    doppler_bins: tl.tensor,
    bins: tl.tensor,
    CAPPED: tl.constexpr,
    MOMENTUM: tl.constexpr,
    JOINT: tl.constexpr,
    PROJECTED: tl.constexpr,
    ELEMENTS: tl.constexpr,
    SOME: tl.constexpr,
    PULSES: tl.constexpr,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """Close iteration `count` − 1 and, unless that was the last, take the next. `launch.prepare` has the shapes."""
    STEPPED: tl.constexpr = CAPPED or JOINT
    program = tl.program_id(0).to(tl.int64)
    problem, element = program // team, tl.arange(0, ELEMENTS)[None, :]
    if tl.load(stopped + problem) < count:  # What a member writes there in this launch is not below `count`.
        return

    now = schedule + problem * schedule_step + count * PARAMETERS
    before, width, present = now - tl.minimum(count, 1) * PARAMETERS, 2 * elements + 2, element < elements
    old_sums, new_sums = (
        sums + (2 * problem + count % 2) * team * width,
        sums + (2 * problem + 1 - count % 2) * team * width,
    )
    real, imag, size, change = _team_sums(old_sums, team, elements, element, SOME)
    channel, correction = (
        channels + (3 * elements * problem + element),
        corrections + (2 * elements * program + element),
    )
    inverse_energy, share = load_complex(channel + elements, elements, present)
    real, imag = (
        real * inverse_energy * tl.load(before + RELAXATION),
        imag * inverse_energy * tl.load(before + RELAXATION),
    )
    t_real, t_imag = load_complex(correction, elements, present)
    t_real, t_imag = t_real + (real - share * tl.sum(real)), t_imag + (imag - share * tl.sum(imag))
    tl.debug_barrier()
    store_complex(correction, elements, present, t_real, t_imag)
    settled = (tol > 0) & (size > 0) & (change <= tol * size)
    tl.store(stopped + problem, count, settled)
    if settled | (count == length):
        return

    beta, rho, tau, momentum = tl.load(now + BETA), tl.load(now + RHO), tl.load(now + TAU), tl.load(now + LAST)
    last_dual_step = tl.minimum(count, 1) * tl.load(before + DUAL_STEP) * tl.load(before + BETA)
    kept = tl.minimum(beta / tl.load(before + BETA), 1.0) if CAPPED else 1.0
    field, layers = (
        2 * pulses * elements,
        2 * doppler_bins * bins * (1 + (1 if STEPPED else 0) + (1 if MOMENTUM else 0)),
    )
    first = (program % team).to(tl.int32) * run
    mine, start = tl.minimum(run, snapshots - first), problem * snapshots + first
    samples, profiles, thetas = samples + start * field * FIELDS, profiles + start * layers, thetas + start
    rows, powers = rows + program * 2 * pulses * bins, powers + problem * doppler_bins * bins

    size, change = 0.0, 0.0
    for index in range(mine):
        sample, profile = (
            samples + tl.cast(index, tl.int64) * field * FIELDS,
            profiles + tl.cast(index, tl.int64) * layers,
        )
        update_residual(
            sample, t_real, t_imag, beta, rho, tau, momentum, last_dual_step, kept, pulses, elements, SOME, MOMENTUM
        )
        multiply(rows, sample + field * PASSING, spatial, pulses, 2 * elements, 2 * bins, PULSES, WIDTH)
        own_size, own_change = descend(
            profile, rows, temporal + pulses * doppler_bins, powers, index, tau / beta, tl.load(thetas + index),
            momentum, pulses, doppler_bins, bins, HEIGHT, WIDTH, STEPPED, MOMENTUM, JOINT,
        )  # fmt: skip
        size, change = size + tl.sqrt(own_size), change + tl.sqrt(own_change)
        tl.debug_barrier()
        if CAPPED:  # θ has been applied, so its place is free until the next loop needs this.
            tl.store(thetas + index, own_change)
    tl.debug_barrier()

    live, real, imag = tl.load(channel, present, 0.0), tl.zeros_like(t_real), tl.zeros_like(t_real)
    for index in range(mine):
        sample, profile = (
            samples + tl.cast(index, tl.int64) * field * FIELDS,
            profiles + tl.cast(index, tl.int64) * layers,
        )
        if JOINT:
            threshold = tau / beta * tl.sqrt(snapshots.to(tl.float32))
            own_size, moved = shrink_jointly(profile, powers, threshold, doppler_bins, bins, HEIGHT, WIDTH)
            size, change = size + tl.sqrt(own_size), change + tl.sqrt(moved)
        else:
            moved = tl.load(thetas + index)
        multiply(rows, temporal, profile, pulses, doppler_bins, 2 * bins, PULSES, WIDTH)
        fit = sample + field * (WHOLE if PROJECTED else PASSING)
        multiply(fit, rows, spatial + 4 * elements * bins, pulses, 2 * bins, 2 * elements, PULSES, 32)
        if PROJECTED:
            projector = projectors + problem * 4 * pulses * pulses
            multiply(sample + field * PASSING, projector, fit, 2 * pulses, 2 * pulses, elements, 32, 16)
        theta = 1.0
        if CAPPED:
            seen = tau / (1 + rho * beta) * fit_change(sample, live, pulses, elements, SOME)
            theta = tl.minimum((moved + TINY_POWER) / (seen + TINY_POWER), 1.0)
            tl.store(thetas + index, theta)
        own_real, own_imag = update_fit(sample, live, t_real, t_imag, beta, theta, pulses, elements, SOME, CAPPED)
        real, imag = real + own_real, imag + own_imag
    new_sums += program % team * width
    store_complex(new_sums + element, elements, present, real, imag)
    tl.store(new_sums + 2 * elements, size)
    tl.store(new_sums + 2 * elements + 1, change)

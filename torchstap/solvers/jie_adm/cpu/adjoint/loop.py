"""What each thread runs in the backward pass. It shares the work as the forward pass does."""

import math
from typing import Any, NamedTuple

from numpy.typing import NDArray

from torchstap.solvers.jie_adm.cpu import loop
from torchstap.solvers.jie_adm.cpu import workspace as at
from torchstap.solvers.jie_adm.cpu.adjoint.replay import copy, keep, place_of, replay
from torchstap.solvers.jie_adm.cpu.caching import SOURCE, cached
from torchstap.solvers.jie_adm.cpu.loop import Batch, fill, part, run_routine, sample_of, total
from torchstap.solvers.jie_adm.cpu.profiles import STEP, VALUE
from torchstap.solvers.jie_adm.cpu.tape import MOVED, ON_CORRELATION, ON_ENERGY, PROPOSED, REACHED, THETA, Tape
from torchstap.solvers.jie_adm.cpu.team import Member, compiled, fetch_add, inlined, meet
from torchstap.solvers.jie_adm.cpu.workspace import CHANGE, Workspace
from torchstap.support.arithmetic import TINY_POWER

# The columns of a schedule.
BETA, RHO, TAU, DUAL_STEP, RELAXATION, MOMENTUM = range(6)


class Gradients(NamedTuple):
    """By the like-named fields of a `Batch`. The first three are given.

    `schedule` is (B, team, iterations, 6), with each thread's part, and starts as zeros.
    """

    profile: NDArray
    correction: NDArray
    fit: NDArray
    x: NDArray
    schedule: NDArray


class Routines(NamedTuple):
    """Their addresses, or 0 for one that is not needed."""

    weigh_fit_change: int
    reverse_fit: int
    spatial_adjoint: int
    gather_pulls: int
    pool_pulls: int
    reverse_shrink: int
    spatial_synthesis: int
    reverse_residual: int


class Backward(NamedTuple):
    """A thread's `routines`, the workspace of its `pulls` and its `tape`."""

    routines: Routines
    pulls: Workspace
    tape: Tape


@compiled
def _seed(gradients: Gradients, problem: int, work: Workspace, member: Member, back: Backward) -> None:
    """The pulls on the last state, which `work` is in."""
    pulls, width = back.pulls, work.profile.shape[-1]
    fill(pulls.rows, 0)
    fill(pulls.samples, 0)
    fill(pulls.profile, 0)
    fill(pulls.norms, 0)
    copy(gradients.correction[problem], back.tape.on_correction)
    for snapshot in range(work.snapshots):
        on_fit = gradients.fit[problem, :, member.first + snapshot]
        for pulse in range(work.pulses):
            sample = sample_of(pulls, snapshot, pulse)
            even, cosine, odd, sine = loop.fold_of(pulse, work.pulses)
            for m in range(work.elements):
                pull = cosine * on_fit[even, m] + sine.conjugate() * on_fit[odd, m]
                sample[m, at.FIT, 0], sample[m, at.FIT, 1] = pull.real, pull.imag
        block = snapshot // work.per_block
        given = gradients.profile[problem, member.first + snapshot]
        for spatial in range(work.spatial_bins):
            column = snapshot % work.per_block * work.spatial_bins + spatial
            strip, lane, on_theta = column // width, column % width, 0.0
            turn = complex(work.column_turns[0, width + spatial], -work.column_turns[1, width + spatial])
            for row in range(work.doppler_bins):
                pull = given[row, spatial] * turn * complex(work.row_turns[row, 0], -work.row_turns[row, 1])
                point = pulls.profile[block, strip, work.row_slots[row]]
                point[VALUE, 0, lane], point[VALUE, 1, lane] = pull.real, pull.imag
                if back.routines.weigh_fit_change:
                    step = work.profile[block, strip, work.row_slots[row], STEP]
                    on_theta += pull.real * step[0, lane] + pull.imag * step[1, lane]
            pulls.norms[CHANGE, block, column] = on_theta


@compiled
def _distance(kept: NDArray, pulls: NDArray) -> int:
    return (int(kept.ctypes.data) - int(pulls.ctypes.data)) // pulls.itemsize


@compiled
def _run_on_samples(routine: int, count: int, back: Backward) -> None:
    after = _distance(back.tape.past_samples[place_of(back.tape, count + 1)], back.pulls.samples)
    before = _distance(back.tape.past_samples[place_of(back.tape, count)], back.pulls.samples)
    run_routine(routine, back.pulls, 0, after, before)


@compiled
def _reverse_correction(batch: Batch, problem: int, count: int, relaxation: float, tape: Tape) -> float:
    """From the pull on t to those on the sums behind its change. Returns that on the relaxation."""
    change = tape.corrections[count + 1, PROPOSED]
    on_correction = tape.on_correction
    common, on_relaxation = 0j, 0.0
    for m in range(len(change)):
        common += batch.share[problem, m] * on_correction[m]
        on_relaxation += (on_correction[m] * change[m].conjugate()).real
    for m in range(len(change)):
        pull = (on_correction[m] - common) * (relaxation * batch.inverse_energy[problem, m])
        tape.pulls[ON_CORRELATION, m, 0], tape.pulls[ON_CORRELATION, m, 1] = pull.real, pull.imag
        tape.pulls[ON_ENERGY, m, 0] = -2 * (pull * change[m].conjugate()).real
    return on_relaxation


@compiled
def _reverse_cap(count: int, length: float, back: Backward) -> float:
    """From the pull on each θ to those on ‖Δα‖² and ‖ΦΔα‖². Returns that on the `length` of the step."""
    pulls, tape, on_length = back.pulls, back.tape, 0.0
    fill(tape.by_sample, 0)
    _run_on_samples(back.routines.weigh_fit_change, count, back)
    for block in range(pulls.blocks):
        for snapshot in range(pulls.per_block):
            step = tape.steps[count + 1, :, block, snapshot]
            on_seen = part(tape.by_sample[block], snapshot, pulls.pulses)
            on_theta = total(on_seen) + total(part(pulls.norms[CHANGE, block], snapshot, pulls.spatial_bins))
            theta, moved = step[THETA], step[MOVED] + TINY_POWER
            on_moved = on_theta * theta / moved if theta < 1 else 0.0
            on_length -= on_moved * (moved - theta * TINY_POWER) / length
            fill(on_seen, -2 * on_moved * theta * length)
            fill(part(tape.by_column[block], snapshot, pulls.spatial_bins), 2 * on_moved)
            fill(part(pulls.seen[block], snapshot, pulls.pulses), theta)
            fill(part(pulls.theta[block], snapshot, pulls.spatial_bins), theta)
    return on_length


@compiled
def _reverse_profiles(count: int, member: Member, back: Backward) -> None:
    routines, pulls, tape = back
    after = _distance(tape.past_profiles[place_of(tape, count + 1)], pulls.profile)
    before = _distance(tape.past_profiles[place_of(tape, count)], pulls.profile)
    if routines.gather_pulls:
        fill(pulls.powers[pulls.rank], 0)
        fill(tape.overlaps[pulls.rank], 0)
        for block in range(pulls.blocks):
            run_routine(routines.spatial_adjoint, pulls, block)
            run_routine(routines.gather_pulls, pulls, block, after, before)
        meet(member)
        run_routine(routines.pool_pulls, pulls)
    for block in range(pulls.blocks):
        if not routines.gather_pulls:
            run_routine(routines.spatial_adjoint, pulls, block)
        run_routine(routines.reverse_shrink, pulls, block, after, before)
        run_routine(routines.spatial_synthesis, pulls, block)


@compiled
def _reverse_settings(
    batch: Batch, schedule: NDArray, count: int, on_length: float, back: Backward, out: NDArray
) -> None:
    """Back through `settle_on`, into the gradient `out` (iterations, 6)."""
    beta, rho, tau, by_setting = schedule[count, BETA], schedule[count, RHO], schedule[count, TAU], back.tape.by_setting
    on_length += total(by_setting[at.LENGTH]) / math.sqrt(back.pulls.doppler_bins * back.pulls.spatial_bins)
    on_threshold = total(by_setting[at.THRESHOLD]) * (math.sqrt(batch.x.shape[1]) if batch.joint else 1)
    on_product = (total(by_setting[at.SLACK]) - on_length * tau) / (1 + rho * beta) ** 2
    out[count, BETA] += on_product * rho - (total(by_setting[at.INVERSE_BETA]) + on_threshold * tau) / beta**2
    out[count, RHO] += on_product * beta
    out[count, TAU] += on_length / (1 + rho * beta) + on_threshold / beta
    out[count, MOMENTUM] += total(by_setting[at.MOMENTUM])
    if count:
        last_beta = schedule[count - 1, BETA]
        on_step = total(by_setting[at.DUAL_STEP])
        on_ratio = total(by_setting[at.KEPT]) / last_beta if beta <= last_beta else 0.0
        out[count, BETA] += on_ratio
        out[count - 1, BETA] += on_step * schedule[count - 1, DUAL_STEP] - on_ratio * beta / last_beta
        out[count - 1, DUAL_STEP] += on_step * last_beta


@compiled
def _reverse(batch: Batch, problem: int, count: int, member: Member, back: Backward, out: NDArray) -> None:
    """From the pulls on the state after iteration `count` to those on the state before it."""
    routines, pulls, tape = back
    schedule = batch.schedule[problem % len(batch.schedule)]
    loop.settle_on(batch, schedule, count, pulls, tape.corrections[count, REACHED])
    fill(tape.by_setting, 0)
    if batch.calibrate:
        on_relaxation = _reverse_correction(batch, problem, count, schedule[count, RELAXATION], tape)
        out[count, RELAXATION] = 0 if pulls.rank else on_relaxation
    length = schedule[count, TAU] / (1 + schedule[count, RHO] * schedule[count, BETA])
    on_length = _reverse_cap(count, length, back) if batch.capped else 0.0
    _run_on_samples(routines.reverse_fit, count, back)
    _reverse_profiles(count, member, back)
    _run_on_samples(routines.reverse_residual, count, back)
    _reverse_settings(batch, schedule, count, on_length, back, out)
    loop.pool_correlations(pulls, member, member.sums[0])
    for m in range(pulls.elements):
        tape.on_correction[m] += total(member.sums[0, :, m])
    meet(member)


@inlined
def _differentiate(
    batch: Batch, problem: int, routines: loop.Routines, work: Workspace, member: Member, back: Backward, to: Gradients
) -> None:
    depth, stretch = batch.iterations[problem], back.tape.stretch
    loop.start(batch, problem, work, member)
    keep(back.tape, 0, work, member)
    for count in range(depth - 1, -1, -1):
        if count == depth - 1 or (count + 1) % stretch == 0:
            first, last = (0, depth) if count == depth - 1 else (count + 1 - stretch, count)
            replay(batch, problem, first, last, routines, work, member, back.tape)
        if count == depth - 1:
            _seed(to, problem, work, member, back)
        _reverse(batch, problem, count, member, back, to.schedule[problem, work.rank])
    for snapshot in range(work.snapshots):
        for pulse in range(work.pulses):
            sample = sample_of(back.pulls, snapshot, pulse)
            out = to.x[problem, member.first + snapshot, pulse]
            for m in range(work.elements):
                out[m] = complex(sample[m, at.X, 0], sample[m, at.X, 1])


def _entry_point(source: int) -> Any:
    def run(
        batch: Batch,
        routines: loop.Routines,
        work: Workspace,
        member: Member,
        queue: NDArray,
        back: Backward,
        to: Gradients,
    ) -> int:
        """As the forward pass's, for problems that took `batch.iterations`."""
        while True:
            problem = fetch_add(queue, 1)
            if problem >= queue[1]:
                return source
            _differentiate(batch, problem, routines, work, member, back, to)

    return cached(run)


run = _entry_point(SOURCE)

"""What each thread runs. Threads take whole problems from a queue, or share one problem's snapshots."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchstap.solvers.jie_adm.cpu import workspace as at
from torchstap.solvers.jie_adm.cpu.assembler import call
from torchstap.solvers.jie_adm.cpu.caching import SOURCE, cached
from torchstap.solvers.jie_adm.cpu.team import Member, compiled, fetch_add, inlined, meet
from torchstap.solvers.jie_adm.cpu.workspace import CHANGE, SIZE, Workspace
from torchstap.support.arithmetic import TINY_POWER


class Batch(NamedTuple):
    """The fields of `Problem` and `Outcome` as arrays, with `x` unfolded, (B, L, N, M). `fit` starts as zeros.

    `schedule` is (B or 1, iterations, 6), and `heard` (B, N) is false for a pulse that is left out. The kernel fills
    `inverse_energy` and `share` itself.
    """

    x: NDArray
    live: NDArray
    heard: NDArray
    inverse_energy: NDArray
    share: NDArray
    schedule: NDArray
    tol: float
    calibrate: bool
    joint: bool
    capped: bool
    profile: NDArray
    fit: NDArray
    correction: NDArray
    iterations: NDArray
    converged: NDArray


class Routines(NamedTuple):
    """Their addresses, or 0 for one that is not needed. `measure` is `shrink` with the norm of the change too."""

    update_residual: int
    spatial_adjoint: int
    propose: int
    pool_powers: int
    measure: int
    shrink: int
    spatial_synthesis: int
    measure_fit_change: int
    update_fit: int
    write_profile: int


@compiled
def run_routine(routine: int, work: Workspace, first: int = 0, second: int = 0, third: int = 0) -> None:
    call(routine, work.table.ctypes.data, first, second, third)


@compiled
def fill(array: NDArray, value: float) -> None:
    for index in range(array.size):
        array.flat[index] = value


@compiled
def total(array: NDArray) -> float:
    found = array[0]
    for index in range(1, len(array)):
        found += array[index]
    return found


@inlined
def part(row: NDArray, snapshot: int, size: int) -> NDArray:
    return row[snapshot * size : (snapshot + 1) * size]


@inlined
def sample_of(work: Workspace, snapshot: int, pulse: int) -> NDArray:
    """(M, fields, 2)."""
    width = work.samples.shape[-1]
    sample = snapshot % work.per_block * work.pulses + pulse
    return work.samples[snapshot // work.per_block, sample // width, :, :, :, sample % width]


@compiled
def _weigh_channels(batch: Batch, problem: int) -> None:
    """`Problem.inverse_energy` and `Problem.share`."""
    x, inverse = batch.x[problem], batch.inverse_energy[problem]
    for m in range(len(inverse)):
        energy = 0.0
        for snapshot in range(x.shape[0]):
            for pulse in range(x.shape[1]):
                energy += x[snapshot, pulse, m].real ** 2 + x[snapshot, pulse, m].imag ** 2
        inverse[m] = 1 / energy if energy > TINY_POWER else 0
    whole = total(inverse)
    for m in range(len(inverse)):
        batch.share[problem, m] = inverse[m] / whole if whole > 0 else 0


@compiled
def start(batch: Batch, problem: int, work: Workspace, member: Member) -> None:
    """α = 0, λ = 0 and t = 1. Nothing is left of the last problem, not even a NaN in an idle lane."""
    fill(work.rows, 0)
    fill(work.theta, 1)
    fill(work.samples, 0)
    fill(work.profile, 0)
    fill(member.correction, 1)
    if work.rank == 0:  # The others need them only after the first meeting.
        _weigh_channels(batch, problem)
    scale = 1 / math.sqrt(work.doppler_bins * work.spatial_bins)
    for snapshot in range(work.snapshots):
        for pulse in range(work.pulses):
            sample = sample_of(work, snapshot, pulse)
            x = batch.x[problem, member.first + snapshot, pulse]
            for m in range(work.elements):
                sample[m, at.X, 0], sample[m, at.X, 1] = x[m].real, x[m].imag
                sample[m, at.WEIGHT, 0] = scale * batch.live[problem, m] * batch.heard[problem, pulse]


@compiled
def fold_of(pulse: int, pulses: int) -> tuple[int, float, int, complex]:
    """The column of `pulse_basis` for this pulse: a row of cosines with its weight, and then one of sines."""
    mirrored = pulses - 1 - pulse
    if pulse == mirrored:
        return pulse, 1.0, pulse, 0j
    row, weight = min(pulse, mirrored), math.sqrt(0.5)
    return row, weight, (pulses + 1) // 2 + row, 1j * (weight if pulse < mirrored else -weight)


@compiled
def _finish(batch: Batch, problem: int, routines: Routines, work: Workspace, member: Member) -> None:
    for snapshot in range(work.snapshots):
        out = batch.profile[problem, member.first + snapshot].ctypes.data
        run_routine(routines.write_profile, work, snapshot // work.per_block, snapshot % work.per_block, out)
        fit = batch.fit[problem, :, member.first + snapshot]
        for pulse in range(work.pulses):
            sample = sample_of(work, snapshot, pulse)
            even, cosine, odd, sine = fold_of(pulse, work.pulses)
            for m in range(work.elements):
                value = complex(sample[m, at.FIT, 0], sample[m, at.FIT, 1])
                fit[even, m] += cosine * value
                fit[odd, m] += sine * value


@compiled
def settle_on(batch: Batch, schedule: NDArray, count: int, work: Workspace, correction: NDArray) -> None:
    """Hand the routines t, and the parameters of iteration `count`."""
    beta, rho, tau, settings = schedule[count, 0], schedule[count, 1], schedule[count, 2], work.settings
    settings[at.INVERSE_BETA] = 1 / beta
    settings[at.SLACK] = rho * beta / (1 + rho * beta)
    settings[at.LENGTH] = tau / (1 + rho * beta) / math.sqrt(work.doppler_bins * work.spatial_bins)
    settings[at.THRESHOLD] = tau / beta * (math.sqrt(batch.x.shape[1]) if batch.joint else 1)
    settings[at.MOMENTUM] = schedule[count, 5]
    settings[at.DUAL_STEP] = schedule[count - 1, 3] * schedule[count - 1, 0] if count else 0
    settings[at.KEPT] = min(1, beta / schedule[count - 1, 0])
    for m in range(work.elements):
        work.correction[m, 0], work.correction[m, 1] = correction[m].real, correction[m].imag


@compiled
def _update_profiles(routines: Routines, work: Workspace, member: Member, enough: float) -> complex:
    """Shrink α and pass back Φα. Returns Σ_l ‖α_l‖ + j Σ_l ‖Δα_l‖, but gives up on the latter beyond `enough`."""
    if routines.propose:
        fill(work.powers[work.rank], 0)
        for block in range(work.blocks):
            run_routine(routines.spatial_adjoint, work, block)
            run_routine(routines.propose, work, block, 0, work.strips)
        meet(member)
        run_routine(routines.pool_powers, work)
    size = 0.0
    change = 0.0 if routines.measure else math.inf
    width = work.profile.shape[-1]
    for block in range(work.blocks):
        if not routines.propose:
            run_routine(routines.spatial_adjoint, work, block)
        done = 0
        for snapshot in range(work.per_block):
            if change > enough or not routines.measure:
                change = math.inf
                break
            last = ((snapshot + 1) * work.spatial_bins - 1) // width + 1
            if last > done:
                run_routine(routines.measure, work, block, done, last)
            done = last
            change = change + math.sqrt(total(part(work.norms[CHANGE, block], snapshot, work.spatial_bins)))
        if done < work.strips:
            run_routine(routines.shrink, work, block, done, work.strips)
        run_routine(routines.spatial_synthesis, work, block)
        for snapshot in range(work.per_block if routines.measure else 0):
            size += math.sqrt(total(part(work.norms[SIZE, block], snapshot, work.spatial_bins)))
    return complex(size, change)


@compiled
def _cap_step(routines: Routines, work: Workspace, length: float) -> None:
    """θ of `capped_step`, for each column and each sample."""
    fill(work.seen, 0)
    run_routine(routines.measure_fit_change, work)
    for block in range(work.blocks):
        for snapshot in range(work.per_block):
            seen = part(work.seen[block], snapshot, work.pulses)
            moved = total(part(work.norms[CHANGE, block], snapshot, work.spatial_bins))
            theta = min(1.0, (moved + TINY_POWER) / (length * total(seen) + TINY_POWER))
            fill(seen, theta)
            fill(part(work.theta[block], snapshot, work.spatial_bins), theta)


@compiled
def update_correction(batch: Batch, problem: int, correction: NDArray, sums: NDArray, relaxation: float) -> None:
    """Update t from every thread's correlations, `sums` (threads, M …)."""
    excess = 0j
    for thread in range(len(sums)):
        for m in range(len(correction)):
            change = sums[thread, m] * (relaxation * batch.inverse_energy[problem, m])
            correction[m] += change
            excess += change
    for m in range(len(correction)):
        correction[m] -= batch.share[problem, m] * excess


@compiled
def pool_correlations(work: Workspace, member: Member, sums: NDArray) -> None:
    """Fill `sums` (threads, M …) with every thread's `Workspace.correlation`."""
    for m in range(work.elements):
        sums[work.rank, m] = complex(work.correlation[m, 0, 0], work.correlation[m, 1, 0])
    meet(member)


@compiled
def advance(
    batch: Batch, problem: int, count: int, routines: Routines, work: Workspace, member: Member, enough: float
) -> complex:
    """Iteration `count`. It returns the whole team's norms, as `_update_profiles` does a thread's."""
    schedule = batch.schedule[problem % len(batch.schedule)]
    sums = member.sums[count % 2]
    settle_on(batch, schedule, count, work, member.correction)
    run_routine(routines.update_residual, work)
    sums[work.rank, -1] = _update_profiles(routines, work, member, enough)
    if batch.capped:
        _cap_step(routines, work, schedule[count, 2] / (1 + schedule[count, 1] * schedule[count, 0]))
    run_routine(routines.update_fit, work)
    pool_correlations(work, member, sums)
    if batch.calibrate:
        update_correction(batch, problem, member.correction, sums, schedule[count, 4])
    return total(sums[:, -1])


@inlined
def _solve(batch: Batch, problem: int, routines: Routines, work: Workspace, member: Member) -> None:
    start(batch, problem, work, member)
    count = np.int64(0)
    converged = False
    size = 0.0
    correction = member.correction
    while count < batch.schedule.shape[1] and not converged:
        # The size grows by no more than the change, so a change beyond this cannot meet the stopping rule.
        enough = batch.tol * size / (1 - batch.tol) if batch.tol < 1 else math.inf
        norms = advance(batch, problem, count, routines, work, member, enough)
        count = count + 1
        size = norms.real
        converged = norms.real > 0 and norms.imag <= batch.tol * norms.real

    _finish(batch, problem, routines, work, member)
    if work.rank == 0:
        batch.iterations[problem], batch.converged[problem] = count, converged
        for m in range(len(correction)):
            batch.correction[problem, m] = correction[m]


def _entry_point(source: int) -> Any:
    def run(batch: Batch, routines: Routines, work: Workspace, member: Member, queue: NDArray) -> int:
        """Solve problems until `queue` (2,), the number of the next one and of the one after the last, runs out."""
        while True:
            problem = fetch_add(queue, 1)
            if problem >= queue[1]:
                return source
            _solve(batch, problem, routines, work, member)

    return cached(run)


run = _entry_point(SOURCE)

"""What each thread runs. Threads take whole problems from a queue, or share one problem's snapshots."""

from typing import Any, NamedTuple

from numba import njit
from numpy.typing import NDArray

from torchstap.solvers.kernel import profiles as grid
from torchstap.solvers.kernel import snapshots as data
from torchstap.solvers.kernel.simd import OPTIONS, compiled, fetch_add, yield_processor
from torchstap.solvers.kernel.workspace import Factors, Profiles, Snapshots


class Batch(NamedTuple):
    """The fields of `Problem` and `Outcome` as arrays, and `Parameters` as rows of `schedule`."""

    x: NDArray
    live: NDArray
    inverse_energy: NDArray
    share: NDArray
    phase: NDArray
    schedule: NDArray
    tol: float
    calibrate: bool
    joint: bool
    profile: NDArray
    correction: NDArray
    iterations: NDArray
    converged: NDArray


class Member(NamedTuple):
    """A thread's place in the team that solves one problem.

    Attributes:
        rank: Its number in the team.
        first: Its first snapshot.
        correction: Its own copy of t.
        sums: (2, team size, M + 1), shared: each member's correlations, then its two norms as one
            complex number. Iterations alternate between the halves, so one meeting each is enough.
        arrivals: (1,), shared: how many times a member has come to a meeting.
    """

    rank: int
    first: int
    correction: NDArray
    sums: NDArray
    arrivals: NDArray


@compiled
def _meet(member: Member) -> None:
    """Wait until the whole team is here."""
    size = member.sums.shape[1]
    if size > 1:
        everyone = (fetch_add(member.arrivals, (0,), 1) // size + 1) * size
        while fetch_add(member.arrivals, (0,), 0) < everyone:
            yield_processor()


@compiled
def _settled(sums: NDArray, tol: float) -> bool:
    norms = 0j
    for rank in range(len(sums)):
        norms += sums[rank, -1]
    return norms.real > 0 and norms.imag <= tol * norms.real


@compiled
def _solve(batch: Batch, problem: int, factors: Factors, work: tuple[Snapshots, Profiles], member: Member) -> None:
    snapshots, profiles = work
    mine = slice(member.first, member.first + profiles.snapshots)
    live, correction, measure = batch.live[problem], member.correction, batch.tol > 0
    data.reset_snapshots(snapshots, batch.x[problem, :, mine])
    grid.reset_profiles(profiles)
    for m in range(len(correction)):
        correction[m] = 1

    count, converged = 0, False
    while count < len(batch.schedule) and not converged:
        parameters, sums = batch.schedule[count], member.sums[count % 2]
        beta, dual_step, relaxation = parameters[0], parameters[3], parameters[4]
        data.update_residual(snapshots, correction, live, parameters)
        if batch.joint:
            grid.update_profiles_jointly(profiles, factors, snapshots.mirrored, parameters)
        else:
            grid.update_profiles(profiles, factors, snapshots.mirrored, parameters, measure)
        data.update_fit(snapshots, live, len(profiles.last_profile) > 0)
        if batch.calibrate:
            data.correlate(snapshots, correction, beta, sums[member.rank])
        if measure:
            sums[member.rank, -1] = complex(grid.sum_norms(profiles, 0), grid.sum_norms(profiles, 1))
        _meet(member)
        if batch.calibrate:
            data.update_correction(correction, sums, batch.inverse_energy[problem], batch.share[problem], relaxation)
        data.update_multiplier(snapshots, correction, dual_step * beta)
        count, converged = count + 1, measure and _settled(sums, batch.tol)

    grid.write_profiles(profiles, batch.phase, batch.profile[problem, mine])
    if member.rank == 0:
        batch.iterations[problem], batch.converged[problem] = count, converged
        for m in range(len(correction)):
            batch.correction[problem, m] = correction[m]
    _meet(member)  # Nobody starts the next problem while `sums` is still being read.


def _run(batch: Batch, factors: Factors, work: tuple[Snapshots, Profiles], member: Member, queue: NDArray) -> None:
    """Solve problems until `queue` (1,), the number of the next one, passes the end of the batch."""
    while True:
        problem = fetch_add(queue, (0,), 1)
        if problem >= len(batch.x):
            return
        _solve(batch, problem, factors, work, member)


try:
    run: Any = njit(cache=True, **OPTIONS)(_run)
except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
    run = njit(**OPTIONS)(_run)

"""What each thread runs. Threads take whole problems from a queue, or share one problem's snapshots."""

import hashlib
import math
from pathlib import Path
from typing import Any, NamedTuple

from numba import njit
from numpy.typing import NDArray

from torchstap.solvers.kernel import profiles as grid
from torchstap.solvers.kernel import snapshots as data
from torchstap.solvers.kernel.simd import OPTIONS, compiled, fetch_add, yield_processor
from torchstap.solvers.kernel.workspace import Factors, Profiles, Snapshots


class Batch(NamedTuple):
    """The fields of `Problem` and `Outcome` as arrays.

    `schedule` is (B, iterations, 6), and `lost_rows` and `lost_weights` are as for `leave_out_pulses`.
    """

    x: NDArray
    live: NDArray
    inverse_energy: NDArray
    share: NDArray
    lost_rows: NDArray
    lost_weights: NDArray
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


class Member(NamedTuple):
    """A thread's place in the team that solves one problem.

    Attributes:
        rank: Its number in the team.
        first: Its first snapshot.
        correction: Its own copy of t.
        sums: (2, team size, M + 1), shared: each member's correlations, then its two norms as one
            complex number. Iterations alternate between the halves, so one meeting each is enough.
        arrivals: (1,), shared: how many times a member has come to a meeting.
        powers: (team size, …), shared: each member's power at each grid point, for joint shrinkage.
    """

    rank: int
    first: int
    correction: NDArray
    sums: NDArray
    arrivals: NDArray
    powers: NDArray


@compiled
def _meet(member: Member) -> None:
    """Wait until the whole team is here."""
    size = member.sums.shape[1]
    if size > 1:
        everyone = (fetch_add(member.arrivals, (0,), 1) // size + 1) * size
        while fetch_add(member.arrivals, (0,), 0) < everyone:
            yield_processor()


@compiled
def _norms(sums: NDArray) -> complex:
    """Σ_l ‖α_l‖ + j Σ_l ‖Δα_l‖ over the team."""
    norms = 0j
    for rank in range(len(sums)):
        norms += sums[rank, -1]
    return norms


@compiled
def _solve(batch: Batch, problem: int, factors: Factors, work: tuple[Snapshots, Profiles], member: Member) -> None:
    snapshots, profiles = work
    mine, schedule = slice(member.first, member.first + profiles.snapshots), batch.schedule[problem]
    live, correction, stopping = batch.live[problem], member.correction, batch.tol > 0
    data.reset_snapshots(snapshots, batch.x[problem, :, mine])
    grid.reset_profiles(profiles)
    for m in range(len(correction)):
        correction[m] = 1

    count, converged, size = 0, False, 0.0
    while count < len(schedule) and not converged:
        parameters, sums, moving = schedule[count], member.sums[count % 2], False
        beta, rho, tau, dual_step, relaxation = (
            parameters[0],
            parameters[1],
            parameters[2],
            parameters[3],
            parameters[4],
        )
        data.update_residual(snapshots, correction, live, parameters)
        grid.clear_norms(profiles)
        if batch.joint:
            grid.propose_jointly(profiles, factors, snapshots.mirrored, parameters[5], member.powers[member.rank])
            _meet(member)
            threshold = tau / beta * math.sqrt(batch.x.shape[2])
            grid.shrink_jointly(profiles, factors, snapshots.mirrored, threshold, member.powers)
        else:
            # The size grows by no more than the change, so a change beyond this cannot meet the stopping rule.
            enough = batch.tol * size / (1 - batch.tol) if 0 < batch.tol < 1 and not batch.capped else math.inf
            measure = (stopping, stopping or batch.capped)
            moving = grid.update_profiles(profiles, factors, snapshots.mirrored, parameters, measure, enough)
        data.update_fit(snapshots, live, len(profiles.last_profile) > 0)
        data.leave_out_pulses(snapshots, profiles.pulses, batch.lost_rows[problem], batch.lost_weights[problem])
        if batch.capped:
            moved = profiles.norms[grid.CHANGE]
            data.cap_step(snapshots, profiles.pulses, tau / (1 + rho * beta), moved, profiles.theta)
        if batch.calibrate:
            data.correlate(snapshots, correction, beta, sums[member.rank])
        if stopping:
            change = math.inf if moving else grid.sum_norms(profiles, grid.CHANGE)
            sums[member.rank, -1] = complex(grid.sum_norms(profiles, grid.SIZE), change)
        _meet(member)
        if batch.calibrate:
            data.update_correction(correction, sums, batch.inverse_energy[problem], batch.share[problem], relaxation)
        count, norms = count + 1, _norms(sums)
        kept = min(1.0, schedule[count, 0] / beta) if batch.capped and count < len(schedule) else 1.0
        data.update_multiplier(snapshots, correction, dual_step * beta, kept)
        size, converged = norms.real, norms.real > 0 and norms.imag <= batch.tol * norms.real

    grid.write_profiles(profiles, factors, batch.profile[problem, mine])
    data.write_fit(snapshots, batch.fit[problem, :, mine])
    if member.rank == 0:
        batch.iterations[problem], batch.converged[problem] = count, converged
        for m in range(len(correction)):
            batch.correction[problem, m] = correction[m]
    _meet(member)  # Nobody starts the next problem while `sums` is still being read.


def fingerprint(folder: Path) -> int:
    """A number that changes with any source file in `folder`."""
    content = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    return int.from_bytes(hashlib.sha256(content).digest()[:7])


def _entry_point(source: int) -> Any:
    """Numba's cache watches only this file, and the variables that a function closes over, such as `source`."""

    def run(batch: Batch, factors: Factors, work: tuple[Snapshots, Profiles], member: Member, queue: NDArray) -> int:
        """Solve problems until `queue` (1,), the number of the next one, passes the end of the batch."""
        while True:
            problem = fetch_add(queue, (0,), 1)
            if problem >= len(batch.x):
                return source
            _solve(batch, problem, factors, work, member)

    try:
        return njit(cache=True, **OPTIONS)(run)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return njit(**OPTIONS)(run)


run = _entry_point(fingerprint(Path(__file__).parent))

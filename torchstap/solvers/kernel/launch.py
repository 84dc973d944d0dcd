"""From tensors to the kernel's threads, and back."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import torch
from numba import typeof
from numpy.typing import NDArray

from torchstap.solvers.iteration import Outcome
from torchstap.solvers.kernel import loop
from torchstap.solvers.kernel.workspace import allocate, make_factors
from torchstap.solvers.step import Parameters, Problem

# With fewer grid points than this for each thread, meeting in every iteration costs more than it gains.
SMALLEST_SHARE = 10_000


def iterate_fused(problem: Problem, schedule: Sequence[Parameters], tol: float) -> Outcome:
    """`torchstap.solvers.iteration.iterate` without gradients, on `torch.get_num_threads()` threads."""
    batch = _as_arrays(problem, schedule, tol)
    problems, pulses, snapshots, elements = batch.x.shape
    sizes, dtype = (pulses, elements, *batch.phase.shape), batch.share.dtype
    threads = torch.get_num_threads()
    worthwhile = 1 if problem.joint else min(snapshots, snapshots * batch.phase.size // SMALLEST_SHARE)
    team_size = max(1, min(threads // problems, worthwhile))
    teams = min(threads // team_size, problems)

    momentum = schedule[0].momentum is not None
    jobs, shared_queue = [], np.zeros(1, np.int64)
    for team in range(teams):
        sums, arrivals = np.zeros((2, team_size, elements + 1), np.complex128), np.zeros(1, np.int64)
        edges = [snapshots * rank // team_size for rank in range(team_size + 1)]
        for rank, (first, last) in enumerate(pairwise(edges)):
            work = allocate(sizes, last - first, dtype, joint=problem.joint, momentum=momentum)
            member = loop.Member(rank, first, np.ones(elements, np.complex128), sums, arrivals)
            # Teams are formed only when there is one for each problem, which is then its whole queue.
            part, queue = (batch, shared_queue) if team_size == 1 else (_only(batch, team), np.zeros(1, np.int64))
            jobs.append((part, make_factors(sizes, dtype), work, member, queue))
    _run_together(jobs)
    results = (batch.profile, batch.correction, batch.iterations, batch.converged)
    return Outcome._make([*map(torch.from_numpy, results), None])


def _run_together(jobs: list[tuple]) -> None:
    """Threads live for one call only, so a forked process inherits none."""
    if len(jobs) == 1:
        loop.run(*jobs[0])
        return
    if not loop.run.signatures:  # Compile here, where Ctrl-C reaches it.
        loop.run.compile(tuple(typeof(argument) for argument in jobs[0]))
    with ThreadPoolExecutor(len(jobs) - 1) as pool:
        others = [pool.submit(loop.run, *job) for job in jobs[1:]]
        loop.run(*jobs[0])
        for other in others:
            other.result()


def _only(batch: loop.Batch, problem: int) -> loop.Batch:
    names = ("x", "live", "inverse_energy", "share", "profile", "correction", "iterations", "converged")
    return batch._replace(**{name: getattr(batch, name)[problem : problem + 1] for name in names})


def _as_arrays(problem: Problem, schedule: Sequence[Parameters], tol: float) -> loop.Batch:
    def array(tensor: torch.Tensor) -> NDArray:
        return np.ascontiguousarray(tensor.numpy(force=True))

    x, phase = array(problem.x), array(problem.dictionary.phase)
    problems, _, snapshots, elements = x.shape
    return loop.Batch(
        x=x,
        live=array(problem.live.real[:, 0, 0]).astype(np.float64),
        inverse_energy=array(problem.inverse_energy[:, 0, 0]),
        share=array(problem.share[:, 0, 0]),
        phase=phase,
        schedule=_as_table(schedule),
        tol=float(tol),
        calibrate=problem.calibrate,
        joint=problem.joint,
        profile=np.empty((problems, snapshots, *phase.shape), x.dtype),
        correction=np.empty((problems, elements), x.dtype),
        iterations=np.empty(problems, np.int64),
        converged=np.empty(problems, np.bool_),
    )


def _as_table(schedule: Sequence[Parameters]) -> NDArray:
    def row(parameters: Parameters) -> list[float]:
        *always, relaxation, momentum = parameters
        values = (*always, 1 if relaxation is None else relaxation, 0 if momentum is None else momentum)
        return [float(value) for value in values]

    if schedule[0] is schedule[-1]:  # Fixed parameters: one entry, repeated.
        return np.tile(row(schedule[0]), (len(schedule), 1))
    return np.array([row(parameters) for parameters in schedule])

"""From tensors to the kernel's threads, and back."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import torch
from numba import typeof
from numpy.typing import NDArray
from torch import Tensor

from torchstap.solvers.iteration import Outcome
from torchstap.solvers.kernel import loop
from torchstap.solvers.kernel.workspace import aligned_zeros, allocate, make_factors
from torchstap.solvers.schedule import Schedule
from torchstap.solvers.step import Parameters, Problem

# With fewer grid points than this for each thread, meeting in every iteration costs more than it gains.
SMALLEST_SHARE = 10_000


def iterate_fused(problem: Problem, schedule: Sequence[Parameters], tol: float) -> Outcome:
    """`torchstap.solvers.iteration.iterate` without gradients, on `torch.get_num_threads()` threads."""
    problems, pulses, snapshots, elements = problem.x.shape[1:]
    doppler_bins, spatial_bins = problem.dictionary.phase.shape
    sizes, dtype = (pulses, elements, doppler_bins, spatial_bins), problem.share.numpy(force=True).dtype
    factors, schedule = make_factors(sizes, dtype), Schedule.of(schedule, problem.x)
    # The FFT takes the pulses as they come, so for it the fold is undone.
    basis = problem.dictionary.basis if len(factors.radices) else None
    batch, threads = _as_arrays(problem, schedule, tol, basis), torch.get_num_threads()
    worthwhile = min(snapshots, snapshots * doppler_bins * spatial_bins // SMALLEST_SHARE)
    team_size = max(1, min(threads // problems, worthwhile))
    teams = min(threads // team_size, problems)

    options = {"joint": problem.joint, "momentum": schedule.momentum, "capped": problem.capped}
    jobs, shared_queue = [], np.zeros(1, np.int64)
    for team in range(teams):
        edges = [snapshots * rank // team_size for rank in range(team_size + 1)]
        shares = [allocate(sizes, last - first, dtype, **options) for first, last in pairwise(edges)]
        sums, arrivals = np.zeros((2, team_size, elements + 1), np.complex128), np.zeros(1, np.int64)
        powers = aligned_zeros(dtype, team_size, *shares[0][1].shrinkage.shape)
        for rank, work in enumerate(shares):
            member = loop.Member(rank, edges[rank], np.ones(elements, np.complex128), sums, arrivals, powers)
            # Teams are formed only when there is one for each problem, which is then its whole queue.
            part, queue = (batch, shared_queue) if team_size == 1 else (_only(batch, team), np.zeros(1, np.int64))
            jobs.append((part, factors, work, member, queue))
    _run_together(jobs)
    results = (batch.profile, batch.correction, batch.iterations, batch.converged, batch.fit)
    profile, correction, iterations, converged, fit = map(torch.from_numpy, results)
    return Outcome(profile, correction, iterations, converged, None, fit if basis is None else _mixed(basis, fit))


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
    return loop.Batch._make(field[problem : problem + 1] if isinstance(field, np.ndarray) else field for field in batch)


def _mixed(matrix: Tensor, snapshots: Tensor) -> Tensor:
    """`matrix` applied along the pulses of `snapshots` (B, N, L, M)."""
    return (matrix @ snapshots.flatten(2)).view(snapshots.shape)


def _lost_pulses(problem: Problem, unfolded: bool) -> tuple[Tensor, Tensor]:
    """The arguments of `leave_out_pulses` for each problem, (B, K, 2), padded with weights of zero."""
    basis = problem.dictionary.basis
    if problem.projector is None:
        weights = basis.new_zeros(problem.x.shape[1], 0, 2)
        return weights.real.long(), weights
    lost = (basis.conj() * (torch.complex(*problem.projector) @ basis)).sum(1).real < 0.5
    pulses = lost.byte().argsort(dim=1, descending=True)[:, : int(lost.sum(1).max())]
    vectors = torch.eye(len(basis), dtype=basis.dtype) if unfolded else basis.T
    vectors = vectors[pulses] * lost.gather(1, pulses)[..., None]
    rows = vectors.abs().topk(min(2, len(basis))).indices.expand(-1, -1, 2)
    return rows, vectors.gather(2, rows)


def _as_arrays(problem: Problem, schedule: Schedule, tol: float, basis: Tensor | None) -> loop.Batch:
    def array(tensor: Tensor) -> NDArray:
        return np.require(tensor.numpy(force=True), requirements=["C", "W"])

    folded = torch.complex(*problem.x)
    x = array(folded if basis is None else _mixed(basis.mH, folded))
    problems, _, snapshots, elements = x.shape
    lost_rows, lost_weights = _lost_pulses(problem, basis is not None)
    return loop.Batch(
        x=x,
        live=array(problem.live[:, 0, 0].double()),
        inverse_energy=array(problem.inverse_energy[:, 0, 0]),
        share=array(problem.share[:, 0, 0]),
        lost_rows=array(lost_rows),
        lost_weights=array(lost_weights),
        schedule=array(schedule.table.double().permute(2, 0, 1).expand(problems, -1, -1)),
        tol=float(tol),
        calibrate=problem.calibrate,
        joint=problem.joint,
        capped=problem.capped,
        profile=np.empty((problems, snapshots, *problem.dictionary.phase.shape), x.dtype),
        fit=np.empty_like(x),
        correction=np.empty((problems, elements), x.dtype),
        iterations=np.empty(problems, np.int64),
        converged=np.empty(problems, np.bool_),
    )

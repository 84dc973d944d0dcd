"""From tensors to the kernel's threads, and back."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numba import typeof
from numpy.typing import NDArray
from torch import Tensor

from torchstap.solvers.folding import FoldedDictionary
from torchstap.solvers.iteration import Outcome
from torchstap.solvers.kernel import loop, profiles, snapshots, transforms
from torchstap.solvers.kernel.assembler import assemble
from torchstap.solvers.kernel.factors import Factor, make_factor
from torchstap.solvers.kernel.matrix import Matrix
from torchstap.solvers.kernel.team import Member
from torchstap.solvers.kernel.threads import run_together
from torchstap.solvers.kernel.workspace import CHANGE, SIZE, Workspace, allocate, shared_powers
from torchstap.solvers.schedule import Schedule
from torchstap.solvers.step import Parameters, Problem
from torchstap.solvers.variant import Variant

# With fewer grid points than this for each thread, meeting in every iteration costs more than it gains.
SMALLEST_SHARE = 10_000


def iterate_fused(problem: Problem, schedule: Sequence[Parameters], tol: float) -> Outcome:
    """`torchstap.solvers.iteration.iterate` without gradients, on `torch.get_num_threads()` threads."""
    schedule, threads = Schedule.of(schedule, problem.x), torch.get_num_threads()
    batch, variant = _as_arrays(problem, schedule, tol), Variant(problem.capped, schedule.momentum, problem.joint)
    (problems, count, pulses, elements), (doppler_bins, spatial_bins) = batch.x.shape, batch.profile.shape[2:]
    spatial = (make_factor if problem.dictionary.uniform else Matrix)(elements, spatial_bins)
    factors, dtype = (make_factor(pulses, doppler_bins), spatial), batch.share.dtype
    routines, scratch_rows = _routines(factors, dtype, variant, problem.calibrate, tol > 0)
    team_size = max(1, min(threads // problems, count, count * doppler_bins * spatial_bins // SMALLEST_SHARE))

    jobs, shared_queue = [], np.array([0, problems], np.int64)
    for team in range(min(threads // team_size, problems)):
        sums, arrivals = np.zeros((2, team_size, elements + 1), np.complex128), np.zeros(1, np.int64)
        powers = shared_powers(factors, dtype, team_size, problem.joint)
        for rank, (first, last) in enumerate(pairwise(count * edge // team_size for edge in range(team_size + 1))):
            work = allocate(factors, last - first, variant, powers, rank, scratch_rows)
            if not problem.dictionary.uniform:
                _enter_matrix(work, problem.dictionary)
            # Teams are formed only when there is one for each problem, which is then its whole queue.
            queue = shared_queue if team_size == 1 else np.array([team, team + 1], np.int64)
            jobs.append((batch, routines, work, Member(first, np.ones(elements, np.complex128), sums, arrivals), queue))
    _run_together(jobs)
    results = (batch.profile, batch.correction, batch.iterations, batch.converged, batch.fit)
    profile, correction, iterations, converged, fit = map(torch.from_numpy, results)
    return Outcome(profile, correction, iterations, converged, None, problem.dictionary.fold(fit))


def _enter_matrix(work: Workspace, dictionary: FoldedDictionary) -> None:
    """Give `work` the spatial factor at the scale of a Fourier matrix, and its own norm for the profile."""
    entries = dictionary.spatial[0].unflatten(0, (2, -1)).permute(2, 1, 0).numpy(force=True)
    work.matrix[: work.spatial_bins] = entries * math.sqrt(work.spatial_bins)
    work.column_turns[:] *= dictionary.phase[0, 0].abs().item() * math.sqrt(work.doppler_bins * work.spatial_bins)


@lru_cache(maxsize=256)
def _routines(
    factors: tuple[Factor, Factor], dtype: np.dtype, variant: Variant, calibrate: bool, stopping: bool
) -> tuple[loop.Routines, int]:
    """The routines for these sizes and options, and the rows of scratch that they need."""
    (temporal, spatial), shrink = factors, profiles.shrink_jointly if variant.joint else profiles.shrink
    wanted: dict[str, Any] = {
        "update_residual": (snapshots.update_residual, variant),
        "spatial_adjoint": (transforms.spatial_adjoint, spatial),
        "propose": variant.joint and (profiles.propose, temporal, variant),
        "pool_powers": variant.joint and (profiles.pool_powers, temporal),
        "measure": stopping and (shrink, temporal, variant, (SIZE, CHANGE)),
        "shrink": (shrink, temporal, variant, (SIZE,) * stopping + (CHANGE,) * variant.capped),
        "spatial_synthesis": (transforms.spatial_synthesis, spatial),
        "measure_fit_change": variant.capped and (snapshots.measure_fit_change,),
        "update_fit": (snapshots.update_fit, variant.capped, calibrate),
        "write_profile": (profiles.write_profile, variant),
    }
    made = {name: assemble(recipe[0], dtype, *recipe[1:]) for name, recipe in wanted.items() if recipe}
    addresses = {name: made[name].address if name in made else 0 for name in wanted}
    return loop.Routines(**addresses), max(routine.scratch_rows for routine in made.values())


def _run_together(jobs: list[tuple]) -> None:
    if not loop.run.overloads:  # Compile here, where Ctrl-C reaches it.
        loop.run.compile(tuple(typeof(argument) for argument in jobs[0]))
    run_together([partial(loop.run, *job) for job in jobs])


def _as_arrays(problem: Problem, schedule: Schedule, tol: float) -> loop.Batch:
    def array(tensor: Tensor) -> NDArray:
        return np.require(tensor.numpy(force=True), requirements=["C", "W"])

    assert problem.unfolded, "the problem must come from pose"
    x, heard = array(problem.unfolded[0]), problem.unfolded[1]
    problems, count, pulses, elements = x.shape
    return loop.Batch(
        x=x,
        live=array(problem.live).reshape(problems, elements),
        heard=np.ones((problems, pulses), np.bool_) if heard is None else array(heard).astype(np.bool_),
        inverse_energy=array(problem.inverse_energy).reshape(problems, elements),
        share=array(problem.share).reshape(problems, elements),
        schedule=schedule.table.numpy(force=True).transpose(2, 0, 1).astype(np.float64, order="C"),
        tol=float(tol),
        calibrate=problem.calibrate,
        joint=problem.joint,
        capped=problem.capped,
        profile=np.empty((problems, count, *problem.dictionary.phase.shape), x.dtype),
        fit=np.empty_like(x),
        correction=np.empty((problems, elements), x.dtype),
        iterations=np.empty(problems, np.int64),
        converged=np.empty(problems, np.bool_),
    )

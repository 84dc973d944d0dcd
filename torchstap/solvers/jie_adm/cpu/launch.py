"""From tensors to the kernel's threads, and back."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import typeof
from numpy.typing import NDArray
from torch import Tensor

from torchstap.solvers.jie_adm.cpu import loop, profiles, snapshots, transforms
from torchstap.solvers.jie_adm.cpu.assembler import assemble
from torchstap.solvers.jie_adm.cpu.factors import Factor, make_factor
from torchstap.solvers.jie_adm.cpu.matrix import Matrix
from torchstap.solvers.jie_adm.cpu.team import Member
from torchstap.solvers.jie_adm.cpu.threads import run_together
from torchstap.solvers.jie_adm.cpu.workspace import CHANGE, SIZE, Workspace, allocate, shared_powers
from torchstap.solvers.jie_adm.folding import FoldedDictionary
from torchstap.solvers.jie_adm.iteration import Outcome
from torchstap.solvers.jie_adm.real_step import Task
from torchstap.solvers.jie_adm.schedule import Schedule
from torchstap.solvers.jie_adm.variant import Variant

# With fewer grid points than this for each thread, meeting in every iteration costs more than it gains.
SMALLEST_SHARE = 10_000
# Up to this size of the profiles, making the workspaces is a fair part of a call.
SMALL_CALL_BYTES = 1_000_000


class Job(NamedTuple):
    """The arguments of `loop.run` for one thread."""

    batch: loop.Batch
    routines: loop.Routines
    work: Workspace
    member: Member
    queue: NDArray


class Plan(NamedTuple):
    """How `torch.get_num_threads()` threads share problems of `snapshots`: as `team_count` teams of `team_size`."""

    factors: tuple[Factor, Factor]
    dtype: np.dtype
    variant: Variant
    snapshots: int
    team_count: int
    team_size: int

    @classmethod
    def of(cls, task: Task, schedule: Schedule) -> "Plan":
        (problems, count, pulses, elements), (doppler_bins, spatial_bins) = task.x.shape, task.dictionary.phase.shape
        spatial = (make_factor if task.dictionary.uniform else Matrix)(elements, spatial_bins)
        factors = (make_factor(pulses, doppler_bins), spatial)
        dtype = np.dtype(f"f{task.x.itemsize // 2}")
        threads = torch.get_num_threads()
        variant = Variant(task.capped, schedule.momentum, task.joint)
        size = max(1, min(threads // problems, count, count * doppler_bins * spatial_bins // SMALLEST_SHARE))
        return cls(factors, dtype, variant, count, min(threads // size, problems), size)

    def first_of(self, rank: int) -> int:
        """The first snapshot of that member of a team."""
        return self.snapshots * rank // self.team_size

    def shared_powers(self) -> NDArray:
        return shared_powers(self.factors, self.dtype, self.team_size, self.variant.joint)

    def workspaces(self, dictionary: FoldedDictionary, scratch_rows: int) -> list[Workspace]:
        """One for each thread, team by team."""
        works = []
        for _ in range(self.team_count):
            powers = self.shared_powers()
            for rank in range(self.team_size):
                count = self.first_of(rank + 1) - self.first_of(rank)
                works.append(allocate(self.factors, count, self.variant, powers, rank, scratch_rows))
                if not dictionary.uniform:
                    _enter_matrix(works[-1], dictionary)
        return works

    def routines(self, batch: loop.Batch) -> tuple[loop.Routines, int]:
        return _routines(self.factors, self.dtype, self.variant, batch.calibrate, batch.tol > 0)

    def jobs(self, batch: loop.Batch, routines: loop.Routines, works: list[Workspace]) -> list[Job]:
        (problems, _, _, elements), size, jobs = batch.x.shape, self.team_size, []
        shared_queue = np.array([0, problems], np.int64)
        for team in range(self.team_count):
            sums, arrivals = np.zeros((2, size, elements + 1), np.complex128), np.zeros(1, np.int64)
            for rank in range(size):
                member = Member(self.first_of(rank), np.empty(elements, np.complex128), sums, arrivals)
                # Teams are formed only when there is one for each problem, which is then its whole queue.
                queue = shared_queue if size == 1 else np.array([team, team + 1], np.int64)
                jobs.append(Job(batch, routines, works[team * size + rank], member, queue))
        return jobs


# The workspaces of the last small call, for a next one like it. A call takes them out while it uses them.
_spare: dict[tuple[Plan, loop.Routines], list[Workspace]] = {}


def iterate_fused(task: Task, schedule: Schedule, tol: float) -> Outcome:
    """`torchstap.solvers.jie_adm.iteration.iterate` without gradients, on `torch.get_num_threads()` threads."""
    batch, plan = as_arrays(task, schedule, tol), Plan.of(task, schedule)
    routines, scratch_rows = plan.routines(batch)
    works = _spare.pop((plan, routines), None) or plan.workspaces(task.dictionary, scratch_rows)
    _run_together(plan.jobs(batch, routines, works))
    if task.dictionary.uniform and batch.profile.nbytes <= SMALL_CALL_BYTES:
        _spare.clear()
        _spare[plan, routines] = works
    results = (batch.profile, batch.correction, batch.iterations, batch.converged, batch.fit)
    profile, correction, iterations, converged, fit = map(torch.from_numpy, results)
    return Outcome(profile, correction, iterations, converged, None, fit)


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
    temporal, spatial = factors
    shrink = profiles.shrink_jointly if variant.joint else profiles.shrink
    addresses, scratch_rows = assemble_all(
        dtype,
        update_residual=(snapshots.update_residual, variant),
        spatial_adjoint=(transforms.spatial_adjoint, spatial),
        propose=variant.joint and (profiles.propose, temporal, variant),
        pool_powers=variant.joint and (profiles.pool_powers, temporal),
        measure=stopping and (shrink, temporal, variant, (SIZE, CHANGE)),
        shrink=(shrink, temporal, variant, (SIZE,) * stopping + (CHANGE,) * variant.capped),
        spatial_synthesis=(transforms.spatial_synthesis, spatial),
        measure_fit_change=variant.capped and (snapshots.measure_fit_change,),
        update_fit=(snapshots.update_fit, variant.capped, calibrate),
        write_profile=(profiles.write_profile, variant),
    )
    return loop.Routines(**addresses), scratch_rows


def assemble_all(dtype: np.dtype, **recipes: Any) -> tuple[dict[str, int], int]:
    """The addresses and the most rows of scratch. A recipe is a writer and its options, or False for no routine."""
    made = {name: assemble(recipe[0], dtype, *recipe[1:]) for name, recipe in recipes.items() if recipe}
    addresses = {name: made[name].address if name in made else 0 for name in recipes}
    return addresses, max(routine.scratch_rows for routine in made.values())


def _run_together(jobs: Sequence[Job]) -> None:
    run_jobs(loop.run, jobs)


def run_jobs(entry: Any, jobs: Sequence[tuple]) -> None:
    if not entry.overloads:  # Compile here, where Ctrl-C reaches it.
        entry.compile(tuple(typeof(argument) for argument in jobs[0]))
    run_together([partial(entry, *job) for job in jobs])


def as_array(tensor: Tensor) -> NDArray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def as_arrays(task: Task, schedule: Schedule, tol: float) -> loop.Batch:
    x, heard = as_array(task.x), task.live_pulses
    (problems, count, pulses, elements), real = x.shape, x.real.dtype
    return loop.Batch(
        x=x,
        live=as_array(task.live).astype(real),
        heard=np.ones((problems, pulses), np.bool_) if heard is None else as_array(heard).astype(np.bool_),
        inverse_energy=np.empty((problems, elements), real),
        share=np.empty((problems, elements), real),
        schedule=schedule.table.numpy(force=True).transpose(2, 0, 1).astype(np.float64, order="C"),
        tol=float(tol),
        calibrate=task.calibrate,
        joint=task.joint,
        capped=task.capped,
        profile=np.empty((problems, count, *task.dictionary.phase.shape), x.dtype),
        fit=np.zeros((problems, pulses, count, elements), x.dtype),
        correction=np.empty((problems, elements), x.dtype),
        iterations=np.empty(problems, np.int64),
        converged=np.empty(problems, np.bool_),
    )

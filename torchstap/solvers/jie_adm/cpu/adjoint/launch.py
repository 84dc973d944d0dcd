"""From the gradients by the kernel's results to those by its inputs."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchstap.solvers.jie_adm.cpu import launch, transforms
from torchstap.solvers.jie_adm.cpu.adjoint import loop, profiles, snapshots
from torchstap.solvers.jie_adm.cpu.factors import Factor
from torchstap.solvers.jie_adm.cpu.tape import attach_tape
from torchstap.solvers.jie_adm.real_step import Task
from torchstap.solvers.jie_adm.schedule import Schedule
from torchstap.solvers.jie_adm.variant import Variant


def differentiate(task: Task, schedule: Schedule, iterations: Tensor, *given: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients by `task.x` and by `schedule.table`, from those `given` by the profile, by t and by the fit."""
    batch = launch.as_arrays(task, schedule, 0)._replace(iterations=launch.as_array(iterations))
    plan = launch.Plan.of(task, schedule)
    routines, scratch_rows = _routines(plan.factors, plan.dtype, plan.variant)
    by_schedule = np.zeros((len(batch.x), plan.team_size, *batch.schedule.shape[1:]))
    gradients = loop.Gradients._make([*map(launch.as_array, given), np.empty_like(batch.x), by_schedule])
    forward, forward_rows = plan.routines(batch)
    works, pulls = (plan.workspaces(task.dictionary, rows) for rows in (forward_rows, scratch_rows))
    overlaps = [plan.shared_powers() for _ in range(plan.team_count)]
    jobs = []
    for thread, job in enumerate(plan.jobs(batch, forward, works)):
        taped = attach_tape(pulls[thread], len(schedule), overlaps[thread // plan.team_size])
        jobs.append((*job, loop.Backward(routines, *taped), gradients))
    launch.run_jobs(loop.run, jobs)
    by_table = by_schedule.sum((0, 1))[None] if len(batch.schedule) == 1 else by_schedule.sum(1)
    return torch.from_numpy(gradients.x), torch.from_numpy(by_table.transpose(1, 2, 0)).to(schedule.table.dtype)


@lru_cache(maxsize=256)
def _routines(factors: tuple[Factor, Factor], dtype: np.dtype, variant: Variant) -> tuple[loop.Routines, int]:
    temporal, spatial = factors
    addresses, scratch_rows = launch.assemble_all(
        dtype,
        weigh_fit_change=variant.capped and (snapshots.weigh_fit_change, variant),
        reverse_fit=(snapshots.reverse_fit, variant),
        spatial_adjoint=(transforms.spatial_adjoint, spatial),
        gather_pulls=variant.joint and (profiles.gather_pulls, temporal, variant),
        pool_pulls=variant.joint and (profiles.pool_pulls,),
        reverse_shrink=(profiles.reverse_jointly if variant.joint else profiles.reverse_shrink, temporal, variant),
        spatial_synthesis=(transforms.spatial_synthesis, spatial),
        reverse_residual=(snapshots.reverse_residual, variant),
    )
    return loop.Routines(**addresses), scratch_rows

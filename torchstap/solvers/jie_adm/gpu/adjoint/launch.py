"""From the gradients by the kernel's results to those by its inputs."""

import torch
from torch import Tensor

from torchstap.solvers.jie_adm.folding import planes
from torchstap.solvers.jie_adm.gpu import layout as at
from torchstap.solvers.jie_adm.gpu.adjoint import program
from torchstap.solvers.jie_adm.gpu.adjoint.program import reverse_once
from torchstap.solvers.jie_adm.gpu.launch import AIM, DESCEND, RING, SETTLE, SURVEY, Run, on_device
from torchstap.solvers.jie_adm.gpu.workspace import Workspace, as_fields, each_layer
from torchstap.solvers.jie_adm.real_step import Task
from torchstap.solvers.jie_adm.schedule import Schedule
from torchstap.support.execution import full_precision

WEIGH = program.WEIGH.value
# The most grid points that a `Tape` holds in all its layers. Each takes up to 16 bytes.
TAPE_POINTS = 2**28


class Tape:
    """A run that keeps every layer. Each problem takes its `iterations`, and by default all of the schedule."""

    def __init__(self, task: Task, schedule: Schedule, iterations: Tensor | None = None) -> None:
        self.inputs = x, table = task.x.detach().requires_grad_(), schedule.table.detach().requires_grad_()
        with on_device(x), full_precision(x.device):
            with torch.enable_grad():
                work = Workspace(task._replace(x=x).posed(), Schedule(table, schedule.momentum), 0, taped=True)
            self.run = Run(work)
            if iterations is not None:
                self.run.ends[:, 0] = iterations
            self.run.go_through()

    def differentiate(self, *given: Tensor) -> tuple[Tensor, ...]:
        """The kernel goes back to its own arguments, and autograd from there through what prepared them."""
        work = self.run.work
        with on_device(work.given.x), full_precision(work.given.x.device):
            reversal = _Reversal(self.run, *given)
            for tick in reversed(range(work.length)):
                reversal.reverse(tick)
            with torch.enable_grad():
                outputs = (work.given.x, work.given.coefficients, _shifts(self.run))
            return torch.autograd.grad(outputs, self.inputs, reversal.pulls())


def problems_on_a_tape(task: Task, schedule: Schedule) -> int:
    return TAPE_POINTS // (len(schedule) * task.x.shape[1] * task.dictionary.phase.numel())


def differentiate(task: Task, schedule: Schedule, iterations: Tensor, *given: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients by `task.x` and by `schedule.table`, from those `given` by the profile, by t and by the fit.

    It runs the iterations again, for as many problems at a time as a tape holds.
    """
    problems = len(task.x)
    size = max(1, problems_on_a_tape(task, schedule))
    table, found = schedule.table.expand(-1, -1, problems), []
    for part in (slice(first, first + size) for first in range(0, problems, size)):
        pulses = None if task.live_pulses is None else task.live_pulses[part]
        some = task._replace(x=task.x[part], live=task.live[part], live_pulses=pulses)
        own = Schedule(table[..., part], schedule.momentum)
        found.append(Tape(some, own, iterations[part]).differentiate(*(pull[part] for pull in given)))
    by_x, by_table = zip(*found, strict=True)
    return torch.cat(by_x), torch.cat(by_table, -1).sum_to_size(schedule.table.shape)


def _by_problem(sums: Tensor, work: Workspace) -> Tensor:
    """`Layer.sums` (iterations, S, 2 M + 2) as each problem's total, (B, iterations, 2, M)."""
    return sums.unflatten(1, (work.problems, -1)).sum(2)[..., :-2].unflatten(2, (2, -1)).transpose(0, 1)


def _shifts(run: Run) -> Tensor:
    """Each iteration's change of t, as a function of its relaxation and of the channels' energies."""
    work = run.work
    _, inverse_energy, share = work.given.channels[:, :, None, None].unbind(1)
    free = _by_problem(run.stacked.sums[: work.length], work) * inverse_energy
    relaxation = work.given.coefficients[:, 2:-1, at.RELAXATION.value, None, None]
    return relaxation * (free - share * free.sum(-1, keepdim=True))


class _Reversal:
    """The pulls of a taped `run`. Every layer starts with those on the results, as a problem may end at any."""

    def __init__(self, run: Run, on_profile: Tensor, on_correction: Tensor, on_fit: Tensor) -> None:
        self.run, work = run, run.work
        sizes, total = work.sizes, len(work.given.x)
        stacked = work.layers(RING, in_place=not work.plan.stepped)
        seeded = stacked.proposed if work.plan.stepped else stacked.proposed[:1]
        seeded.copy_(work.packed(on_profile))
        stacked.samples[:, :, at.FIT.value] = as_fields(planes(on_fit))
        on_t = torch.stack([on_correction.real, on_correction.imag], 1)
        stacked.corrections[:, :: sizes.snapshots, 0] = on_t

        self.sums, team_sums = work.sums(work.length + 1)
        self.sums[:, :: sizes.snapshots, :-2] = team_sums[:, :: sizes.members, :-2] = on_t.flatten(1)
        ring = each_layer(stacked)
        self.layers = [
            ring[count % RING]._replace(sums=own, team_sums=team)
            for count, (own, team) in enumerate(zip(self.sums, team_sums, strict=True))
        ]
        self.layers.append(self.layers[-1])
        self.by_x = torch.zeros_like(work.given.x)
        self.by_coefficient = self.by_x.new_zeros(total, work.length + 3, sizes.tiles + 2, at.COEFFICIENTS.value)
        self.squares = work.profiles(total if work.plan.joint else 1, 2)
        self.mean_squares = work.profiles(work.problems if work.plan.joint else 1, 2)

    def reverse(self, tick: int) -> None:
        run, work = self.run, self.run.work
        layers = [*(run.layer(tick - back) for back in (2, 1, 0)), *(self.layers[tick + ahead] for ahead in (2, 1, 0))]

        def launch(*stages: int, squares: Tensor) -> None:
            for group in work.groups(stages):
                arguments = (*layers, squares, self.by_x, self.by_coefficient, run.ends, tick)
                work.launch(reverse_once, group, group in (WEIGH, SURVEY, DESCEND), *arguments)

        opening = (WEIGH, SETTLE) if work.plan.capped else (SETTLE,)
        if work.plan.joint:
            launch(*opening, SURVEY, squares=self.squares)
            work.pool(self.squares, self.mean_squares, torch.mean)
            launch(DESCEND, AIM, squares=self.mean_squares)
        else:
            launch(*opening, DESCEND, AIM, squares=self.squares)
        if work.sizes.members != work.sizes.snapshots:
            work.pool(layers[-1].sums, layers[-1].team_sums, torch.sum)

    def pulls(self) -> tuple[Tensor, Tensor, Tensor]:
        """On the folded snapshots, on the coefficients, and on the `_shifts`."""
        work = self.run.work
        by_coefficient = self.by_coefficient.unflatten(0, (work.problems, -1)).sum((1, 3))
        return self.by_x, by_coefficient, _by_problem(self.sums[1:], work)

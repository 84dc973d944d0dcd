"""The two kernels and their adjoints, behind `torch.autograd`."""

from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torchstap.solvers.jie_adm.iteration import Outcome, iterate
from torchstap.solvers.jie_adm.real_step import Task
from torchstap.solvers.jie_adm.schedule import Schedule
from torchstap.support.execution import full_precision, in_forward_mode, is_readable

# Each has `launch.iterate_fused` and `adjoint.launch.differentiate`. They take a while to import, so they wait for use.
PACKAGES = {"numba": "torchstap.solvers.jie_adm.cpu", "triton": "torchstap.solvers.jie_adm.gpu"}


def solve_fused(backend: str, task: Task, schedule: Schedule, tol: float, checkpointing: bool) -> Outcome:
    """`torchstap.solvers.jie_adm.iteration.iterate`, with gradients for the snapshots and for the schedule."""
    if torch.is_grad_enabled() and (task.x.requires_grad or schedule.table.requires_grad):
        taping = backend == "triton" and not tol and not checkpointing
        return Outcome._make(_Iterations.apply(task.x, schedule.table, backend, task, schedule.momentum, tol, taping))
    return _iterate(backend, task, schedule, tol)


def _iterate(backend: str, task: Task, schedule: Schedule, tol: float) -> Outcome:
    return import_module(f"{PACKAGES[backend]}.launch").iterate_fused(task, schedule, tol)


def _adjoint(backend: str) -> ModuleType:
    return import_module(f"{PACKAGES[backend]}.adjoint.launch")


class _Iterations(torch.autograd.Function):
    """The backward pass runs the iterations again, a few problems at a time, unless a GPU could tape them all."""

    @staticmethod
    def forward(
        context: Any, x: Tensor, table: Tensor, backend: str, task: Task, momentum: bool, tol: float, taping: bool
    ) -> tuple[Any, ...]:
        schedule, context.tape = Schedule(table, momentum), None
        if taping and len(x) <= _adjoint(backend).problems_on_a_tape(task, schedule):
            context.tape = _adjoint(backend).Tape(task, schedule)
        found = context.tape.run.outcome() if context.tape else _iterate(backend, task, schedule, tol)
        context.save_for_backward(x, table, task.live, task.live_pulses)
        context.task = task._replace(x=x.new_empty(0))
        context.momentum = momentum
        context.tol = tol
        context.backend = backend
        context.iterations = found.iterations.clone()
        if not task.calibrate:
            context.mark_non_differentiable(found.correction)
        return tuple(found)

    @staticmethod
    def backward(context: Any, on_profile: Tensor, on_correction: Tensor, *others: Tensor) -> tuple[Tensor | None, ...]:
        x, table, live, live_pulses = context.saved_tensors
        task = context.task._replace(x=x, live=live, live_pulses=live_pulses)
        schedule = Schedule(table, context.momentum)
        given = (on_profile, on_correction, others[-1])  # The last is the fit's.
        tape = vars(context).pop("tape", None)  # The graph may outlive this pass, and the tape is large.
        if torch.is_grad_enabled() or not all(map(_is_plain, given)):
            gradients = _by_autograd(task, schedule, context.tol, given)
        elif tape:
            gradients = tape.differentiate(*given)
        else:
            gradients = _adjoint(context.backend).differentiate(task, schedule, context.iterations, *given)
        return *gradients, None, None, None, None, None


def _is_plain(gradient: Tensor) -> bool:
    """Not one of a batch, as `vmap` and `is_grads_batched` make, and without a tangent."""
    return is_readable(gradient) and not torch._C._functorch.is_legacy_batchedtensor(gradient) and not in_forward_mode()


def _by_autograd(task: Task, schedule: Schedule, tol: float, given: tuple[Tensor, ...]) -> list[Tensor | None]:
    """On the torch path, whose gradients can be differentiated again."""
    again = torch.is_grad_enabled()
    with torch.enable_grad(), full_precision(task.x.device):
        # Views, because the schedule may itself depend on the snapshots, and that part is for the caller to add.
        x, table = (value.view_as(value) for value in (task.x, schedule.table))
        found = iterate(task._replace(x=x).posed(), Schedule(table, schedule.momentum), tol)
        assert found.fit is not None
        results = (found.profile, found.correction, found.fit)
        outputs, pulls = zip(*(pair for pair in zip(results, given, strict=True) if pair[0].requires_grad), strict=True)
        wanted = [value for value in (x, table) if value.requires_grad]
        gradients = iter(torch.autograd.grad(outputs, wanted, pulls, create_graph=again))
    return [next(gradients) if value.requires_grad else None for value in (x, table)]

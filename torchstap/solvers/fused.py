"""The fused CPU kernel and its adjoint, behind `torch.autograd`."""

from typing import Any

import torch
from torch import Tensor

from torchstap.model.execution import full_precision, in_forward_mode, is_readable
from torchstap.solvers.iteration import Outcome, iterate
from torchstap.solvers.kernel import iterate_fused
from torchstap.solvers.schedule import Schedule
from torchstap.solvers.step import Task


def solve_fused(task: Task, schedule: Schedule, tol: float) -> Outcome:
    """`torchstap.solvers.iteration.iterate`, with gradients for the snapshots and for the schedule."""
    if torch.is_grad_enabled() and (task.x.requires_grad or schedule.table.requires_grad):
        return Outcome._make(_Iterations.apply(task.x, schedule.table, task, schedule.momentum, tol))
    return iterate_fused(task, schedule, tol)


class _Iterations(torch.autograd.Function):
    """It saves only its inputs. The backward pass runs the iterations again, a problem at a time."""

    @staticmethod
    def forward(context: Any, x: Tensor, table: Tensor, task: Task, momentum: bool, tol: float) -> tuple[Any, ...]:
        found = iterate_fused(task, Schedule(table, momentum), tol)
        context.save_for_backward(x, table, task.live, task.live_pulses)
        context.task, context.momentum, context.tol = task._replace(x=x.new_empty(0)), momentum, tol
        context.iterations = found.iterations.clone()
        if not task.calibrate:
            context.mark_non_differentiable(found.correction)
        return tuple(found)

    @staticmethod
    def backward(context: Any, on_profile: Tensor, on_correction: Tensor, *others: Tensor) -> tuple[Tensor | None, ...]:
        from torchstap.solvers.kernel.adjoint.launch import differentiate

        x, table, live, live_pulses = context.saved_tensors
        task, schedule = (
            context.task._replace(x=x, live=live, live_pulses=live_pulses),
            Schedule(table, context.momentum),
        )
        given = (on_profile, on_correction, others[-1])  # The last is the fit's.
        if torch.is_grad_enabled() or not all(map(_is_plain, given)):
            return *_by_autograd(task, schedule, context.tol, given), None, None, None
        return *differentiate(task, schedule, context.iterations, *given), None, None, None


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

"""The loop around `step`, on torch operations: any device, and differentiable."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchstap.solvers.jie_adm.real_step import Parameters, Problem, Shrinkage, State, start, step
from torchstap.solvers.solution import History
from torchstap.support.execution import SYNCHRONISE_EVERY, is_readable, worth_asking


class Outcome(NamedTuple):
    """What a backend returns: α (B, L, Nd, Ns), t (B, M), how each problem ended (B,), and Φα, folded (B, N, L, M)."""

    profile: Tensor
    correction: Tensor
    iterations: Tensor
    converged: Tensor
    history: History | None = None
    fit: Tensor | None = None


class Progress(NamedTuple):
    """The state, and for each problem (B,) whether it is `running` and how many `iterations` it has had."""

    state: State
    running: Tensor
    iterations: Tensor


def advance(
    problem: Problem, progress: Progress, schedule: Sequence[Parameters], tol: Tensor | float | None
) -> Progress:
    """A step for each entry of `schedule`. With `tol`, a problem stops once its relative change is at most that."""
    state, running, iterations = progress
    for index in range(len(schedule)):
        if tol is None:
            state = step(problem, state, schedule[index])
        else:
            state = _step_running(problem, state, schedule[index], running)
            iterations = iterations + running
            running = running & ~_settled(state, tol)
    return Progress(state, running, iterations + len(schedule) if tol is None else iterations)


def takes_layer(shrinkage: Shrinkage | None) -> bool:
    """Whether a prior asks for the number of its layer."""
    function = getattr(shrinkage, "forward", shrinkage)
    return callable(function) and not inspect.isbuiltin(function) and "layer" in inspect.signature(function).parameters


def _advance_by_layer(
    problem: Problem, progress: Progress, schedule: Sequence[Parameters], tol: float | None, *, first: int
) -> Progress:
    """`advance` from the layer `first` on, with a prior that `takes_layer`."""
    assert problem.shrinkage is not None
    for index in range(len(schedule)):
        told = problem._replace(shrinkage=partial(problem.shrinkage, layer=first + index))
        progress = advance(told, progress, schedule[index : index + 1], tol)
    return progress


def iterate(
    problem: Problem,
    schedule: Sequence[Parameters],
    tol: float,
    *,
    history: bool = False,
    checkpointing: bool = False,
    advance: Callable[..., Progress] = advance,
) -> Outcome:
    """Run a step for each entry of `schedule`, until a problem's relative change is at most `tol`.

    Args:
        problem: What to solve.
        schedule: The parameters of each iteration.
        tol: ζ, or 0.
        history: Record every iteration.
        checkpointing: Keep the state after every √depth steps only, and recompute the rest in the backward pass.
        advance: `advance`, or a compiled form of it.
    """
    running = torch.ones_like(problem.share[:, 0, 0, 0], dtype=torch.bool)
    progress = Progress(start(problem), running, torch.zeros_like(running, dtype=torch.int64))
    checkpointing = checkpointing and not tol and not history
    length = 1 if history else round(len(schedule) ** 0.5) if checkpointing else SYNCHRONISE_EVERY
    by_layer = takes_layer(problem.shrinkage)
    records: list[Tensor] = []
    for first in range(0, len(schedule), length):
        arguments = (problem, progress, schedule[first : first + length], tol or None)
        running = progress.running
        run = partial(_advance_by_layer, first=first) if by_layer else advance
        progress = checkpoint(run, *arguments, use_reentrant=False) if checkpointing else run(*arguments)
        if history:
            record = _record(progress.state, schedule[first])
            records.append(torch.where(running, record, records[-1]) if records else record)
        asking = tol and first + length < len(schedule) and worth_asking(running.device, first + length)
        if asking and is_readable(running) and not progress.running.any():
            break
    state, running, iterations = progress
    longest = int(iterations.max()) if history and tol and is_readable(iterations) else None
    trace = History(*torch.stack(records, -1)[..., :longest]) if history else None
    correction = torch.complex(*state.correction)[:, 0, 0]
    fit = torch.complex(*state.fit)
    return Outcome(problem.dictionary.unfold(state.profile), correction, iterations, ~running, trace, fit)


def _step_running(problem: Problem, state: State, parameters: Parameters, running: Tensor) -> State:
    """A step in which stopped problems stand still: steps of length zero leave α, t and λ as they are."""
    on = running.to(state.profile.dtype)[:, None, None, None]
    relaxation = on if parameters.relaxation is None else on * parameters.relaxation
    momentum = None if parameters.momentum is None else on * parameters.momentum
    beta, rho, tau, dual_step, _, _ = parameters
    return step(problem, state, Parameters(beta, rho, on * tau, on * dual_step, relaxation, momentum))


def _settled(state: State, tol: Tensor | float) -> Tensor:
    """The paper's stopping rule. While λ grows the profile may still be zero, and that 0 / 0 is not the end."""

    def norm(profile: Tensor) -> Tensor:
        rows = torch.linalg.vector_norm(profile.detach(), dim=-1)
        return torch.linalg.vector_norm(rows, dim=(0, 2)).sum(-1)

    size = norm(state.profile)
    return (size > 0) & (norm(state.profile - state.last_profile) <= tol * size)


@torch.no_grad()
def _record(state: State, parameters: Parameters) -> Tensor:
    """The fields of `History`, (2, B)."""
    residual = state.violation.square().sum((0, 2, 3, 4)).sqrt()
    misfit = ((state.corrected - state.fit).square() / (2 * parameters.rho)).sum((0, 2, 3, 4))
    return torch.stack([residual, torch.hypot(*state.profile).sum((1, 2, 3)) + misfit])

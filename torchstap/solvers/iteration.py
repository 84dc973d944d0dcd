"""The loop around `step`, on torch operations: any device, and differentiable."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchstap.solvers.solution import History, squared_magnitude
from torchstap.solvers.step import Parameters, Problem, State, start, step

# Iterations between asking the device whether every problem has stopped.
SYNCHRONISE_EVERY = 25


class Outcome(NamedTuple):
    """What a backend returns: α (B, L, Nd, Ns), t (B, M), and how each problem ended (B,)."""

    profile: Tensor
    correction: Tensor
    iterations: Tensor
    converged: Tensor
    history: History | None = None


def iterate(
    problem: Problem, schedule: Sequence[Parameters], tol: float, *, history: bool = False, checkpointing: bool = False
) -> Outcome:
    """Run a step for each entry of `schedule`, until a problem's relative change is at most `tol`."""
    state = start(problem)
    running = torch.ones(len(problem.x), dtype=torch.bool, device=problem.x.device)
    iterations = torch.full_like(running, 0 if tol else len(schedule), dtype=torch.int64)
    records: list[Tensor] = []
    if checkpointing and not tol and not history:
        state = _run_checkpointed(problem, state, schedule)
        schedule = []
    for count, parameters in enumerate(schedule, 1):
        state = _step_running(problem, state, parameters, running) if tol else step(problem, state, parameters)
        if history:
            record = _record(state, parameters)
            records.append(torch.where(running, record, records[-1]) if records else record)
        if tol:
            iterations = iterations + running
            running = running & ~_settled(state, tol)
            if count % SYNCHRONISE_EVERY == 0 and not running.any():
                break
    trace = History(*torch.stack(records, -1)[..., : int(iterations.max()) if tol else None]) if history else None
    return Outcome(problem.dictionary.unfold(state.profile), state.correction[:, 0, 0], iterations, ~running, trace)


def _step_running(problem: Problem, state: State, parameters: Parameters, running: Tensor) -> State:
    """A step in which stopped problems stand still: steps of length zero leave α, t and λ as they are."""
    on = running.to(state.profile.dtype)[:, None, None, None]
    relaxation = on if parameters.relaxation is None else on * parameters.relaxation
    momentum = None if parameters.momentum is None else on * parameters.momentum
    beta, rho, tau, dual_step, _, _ = parameters
    return step(problem, state, Parameters(beta, rho, on * tau, on * dual_step, relaxation, momentum))


@torch.no_grad()
def _settled(state: State, tol: float) -> Tensor:
    """The paper's stopping rule. While λ grows the profile may still be zero, and that 0 / 0 is not the end."""

    def norm(profile: Tensor) -> Tensor:
        rows = torch.linalg.vector_norm(profile, dim=-1)
        return torch.linalg.vector_norm(rows, dim=(0, 2)).sum(-1)

    size = norm(state.profile)
    return (size > 0) & (norm(state.profile - state.last_profile) <= tol * size)


@torch.no_grad()
def _record(state: State, parameters: Parameters) -> Tensor:
    """The fields of `History`, (2, B)."""
    residual = squared_magnitude(state.violation).sum((1, 2, 3)).sqrt()
    misfit = squared_magnitude(state.corrected - state.fit).sum((1, 2, 3))
    return torch.stack([residual, torch.hypot(*state.profile).sum((1, 2, 3)) + misfit / (2 * parameters.rho)])


def _run_checkpointed(problem: Problem, state: State, schedule: Sequence[Parameters]) -> State:
    """Keep the state after every √depth steps only, and recompute the rest in the backward pass."""

    def run(state: State, segment: Sequence[Parameters]) -> State:
        for parameters in segment:
            state = step(problem, state, parameters)
        return state

    length = round(len(schedule) ** 0.5)
    for first in range(0, len(schedule), length):
        state = checkpoint(run, state, schedule[first : first + length], use_reentrant=False)
    return state

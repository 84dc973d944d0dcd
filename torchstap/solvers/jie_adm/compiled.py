"""`advance` under `torch.compile`, a few iterations to a graph.

It records no CUDA graphs. They would take one for each size, of which training draws hundreds, and a solve
between a forward and a backward pass would free the tensors saved in them.
"""

import warnings
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from torchstap.solvers.jie_adm.iteration import Progress, advance
from torchstap.solvers.jie_adm.real_step import Parameters, Problem, State
from torchstap.solvers.jie_adm.schedule import Schedule

# It divides the iterations between synchronisations, and the depth of the shipped models.
GRAPH_ITERATIONS = 5
# With gradients every iterate is stored anyway, and a graph takes several times as long to compile.
LEARNING_ITERATIONS = 2
# The fields of `Problem` and `State` that have an axis of problems, with its position.
PROBLEM_AXES = {"x": 1, "turned": 1, "live": 0, "inverse_energy": 0, "share": 0, "projector": 1}
STATE_AXES = dict.fromkeys(State._fields, 1) | {"last_beta": 0}


@cache
def compiler_works(device_type: str) -> bool:
    """Whether `torch.compile` can build code here. If not, say why, once."""
    try:
        torch.compile(lambda value: value.sin() + 1)(torch.zeros(2, device=device_type))
    except Exception as error:  # Its failures have no common class.
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
        warnings.warn(f"backend='compiled' runs eagerly, as torch.compile does not work here: {reason}", stacklevel=2)
        return False
    return True


@cache
def _graph(device_type: str, *_: Hashable) -> Callable[..., Progress]:
    """Torch keeps only 8 graphs for a piece of code, so each kind of problem gets its own copy of `advance`.

    All settings belong to this one function, as torch's global ones are the user's.
    """
    from torchstap.solvers.jie_adm.long_sums import LongSums

    options: dict[str, Any] = {"triton.cudagraphs": False}
    if device_type == "cpu":
        options["post_grad_custom_pre_pass"] = LongSums()
    return torch.compile(FunctionType(advance.__code__.replace(), advance.__globals__), options=options)


def advance_compiled(
    problem: Problem, progress: Progress, schedule: Sequence[Parameters], tol: float | None
) -> Progress:
    """`advance`. Iterations that do not fill a graph run eagerly."""
    schedule = Schedule.of(schedule, problem.x)
    problems = len(progress.running)
    learned = (schedule.table, problem.x, problem.dictionary.spatial)
    learning = torch.is_grad_enabled() and any(value.requires_grad for value in learned)
    length = LEARNING_ITERATIONS if learning else GRAPH_ITERATIONS
    whole = len(schedule) - len(schedule) % length
    if whole and problems == 1:  # Torch would compile again for a size of 1.
        pair = _map_problem(problem, _doubled), _map_progress(progress, _doubled)
        return _map_progress(advance_compiled(*pair, schedule, tol), lambda value, axis: value.narrow(axis, 0, 1))

    # Parameters enter as tensors, so new values compile nothing.
    table = schedule.table.expand(-1, -1, problems)
    limit = None if tol is None else problem.x.new_full((), tol)
    marked = partial(_marked, any_size=learning)
    posed = _map_problem(problem, marked)
    if learning:
        temporal, spatial = problem.dictionary.temporal.clone(), problem.dictionary.spatial.clone()
        torch._dynamo.maybe_mark_dynamic(temporal, [0, 1])
        torch._dynamo.maybe_mark_dynamic(spatial, [1, 2])
        posed = posed._replace(dictionary=problem.dictionary._replace(temporal=temporal, spatial=spatial))
    # The first state holds some tensors twice, which would be a second graph.
    progress = _map_progress(progress, lambda value, _: value.clone())
    kind = (problem.calibrate, problem.joint, problem.capped, problem.projector is None, schedule.momentum, tol is None)
    graph = _graph(problem.x.device.type, problem.x.dtype, learning, *kind)
    for first in range(0, whole, length):
        rows = Schedule(_marked(table[first : first + length], 2), schedule.momentum)
        if learning:  # So would its being a constant.
            progress = progress._replace(state=State(*map(_with_gradient, progress.state)))
        progress = graph(posed, _map_progress(progress, marked), rows, limit)
    return advance(problem, progress, schedule[whole:], tol)


def _map_problem(problem: Problem, change: Callable[[Tensor, int], Tensor]) -> Problem:
    fields: dict[str, Any] = {name: getattr(problem, name) for name in PROBLEM_AXES}
    changed: dict[str, Any] = {name: change(v, PROBLEM_AXES[name]) for name, v in fields.items() if v is not None}
    return problem._replace(**changed)


def _map_progress(progress: Progress, change: Callable[[Tensor, int], Tensor]) -> Progress:
    state = State(*map(change, progress.state, STATE_AXES.values()))
    return Progress(state, change(progress.running, 0), change(progress.iterations, 0))


def _doubled(value: Tensor, axis: int) -> Tensor:
    return torch.cat([value, value], axis)


def _with_gradient(value: Tensor) -> Tensor:
    return value if value.requires_grad else value.clone().requires_grad_()


def _marked(value: Tensor, axis: int, any_size: bool = False) -> Tensor:
    """`value` as torch always meets it: contiguous, no view, and with any number of problems and snapshots.

    With `any_size` the array and the grid are left open too, which costs a little speed. Training draws many.
    """
    if not value.is_contiguous() or value._base is not None:
        value = value.clone(memory_format=torch.contiguous_format)
    open_axes = range(axis, value.ndim) if any_size else [axis, 3] if value.ndim == 5 else [axis]
    torch._dynamo.maybe_mark_dynamic(value, list(open_axes))
    return value

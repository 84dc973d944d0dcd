"""The forward pass: the launches of an iteration, and the loop over them."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import torch
import triton
from torch import Tensor

from torchstap.solvers.jie_adm.gpu import layout as at
from torchstap.solvers.jie_adm.gpu import program
from torchstap.solvers.jie_adm.gpu.program import iterate_once
from torchstap.solvers.jie_adm.gpu.workspace import Workspace, each_layer
from torchstap.solvers.jie_adm.iteration import Outcome
from torchstap.solvers.jie_adm.real_step import Task
from torchstap.solvers.jie_adm.schedule import Schedule

AIM, SURVEY, DESCEND, SETTLE = (stage.value for stage in (program.AIM, program.SURVEY, program.DESCEND, program.SETTLE))
# An iteration writes one layer and reads the two before it.
RING = 3
# The iterations that a CUDA graph holds, a multiple of `RING`. Recording one costs as much as launching it.
ROUND = 6
# The rounds of the shortest solve that repays a graph. The host first asks after as many whether all have stopped.
FEWEST_ROUNDS = 8
# Whether TRITON_INTERPRET was set, so that the kernel runs as Python, on any tensors and very slowly.
INTERPRETED = not isinstance(iterate_once, triton.JITFunction)


class Run:
    """The state of one solve, from α = 0, λ = 0 and t = 1."""

    def __init__(self, work: Workspace) -> None:
        self.work = work
        self.stacked = work.layers(work.length + RING if work.taped else RING, in_place=not work.taped)
        self.layers = each_layer(self.stacked)
        self.layer(-1).proposed.zero_()
        self.layer(-1).corrections[:, 0, 0] = 1
        if work.plan.stepped:
            self.stacked.profile[-2:].zero_()
        self.clock = work.given.x.new_zeros(1, dtype=torch.int32)
        self.ends = self.clock.new_zeros(work.problems, 2)
        self.ends[:, 0] = work.length
        self.squares = work.profiles(len(work.given.x) if work.plan.joint else 1)
        self.mean_squares = work.profiles(work.problems if work.plan.joint else 1)

    def layer(self, count: int) -> at.Layer:
        return self.layers[count % len(self.layers)]

    def iterate(self, tick: int) -> None:
        """Launch the iteration that comes `tick` after the clock."""
        work = self.work
        layers = [self.layer(tick - back) for back in (2, 1, 0)]

        def launch(*stages: int, squares: Tensor) -> None:
            for group in work.groups(stages):
                arguments = (*layers, squares, self.ends, self.clock, tick, work.tol)
                work.launch(iterate_once, group, group in (SURVEY, DESCEND), *arguments)

        if work.plan.joint:
            launch(AIM, SURVEY, squares=self.squares)
            work.pool(self.squares, self.mean_squares, torch.mean)
            launch(DESCEND, SETTLE, squares=self.mean_squares)
        else:
            launch(AIM, DESCEND, SETTLE, squares=self.squares)
        if work.sizes.members != work.sizes.snapshots:
            work.pool(layers[-1].sums, layers[-1].team_sums, torch.sum)

    def go_through(self) -> None:
        """Launch every iteration, and one more, which finishes the last."""
        for tick in range(self.work.length + 1):
            self.iterate(tick)

    def go_round(self) -> None:
        for tick in range(ROUND):
            self.iterate(tick)
        self.clock += ROUND

    def outcome(self) -> Outcome:
        work, stacked = self.work, self.stacked
        iterations, converged = self.ends.long().unbind(1)
        problem = torch.arange(work.problems, device=iterations.device)
        shape = (work.problems, -1)
        correction = stacked.corrections.unflatten(1, shape)[iterations % len(self.layers), problem, 0, 0]
        fit = stacked.samples.unflatten(1, shape)[(iterations - 1) % len(self.layers), problem, :, at.FIT.value]
        last = self.layer(work.length - 1)
        profile = last.proposed
        if work.plan.stepped:
            momentum = work.given.coefficients[:, work.length, at.MOMENTUM.value, None]
            earlier = self.layer(work.length - 2).profile
            theta = last.norms[:, -1, :1]
            origin = last.profile.lerp(earlier, -momentum.repeat_interleave(work.sizes.snapshots, 0))
            profile = origin.lerp_(profile, theta)
        return Outcome(
            profile=work.unpacked(profile),
            correction=torch.complex(*correction.unbind(1)),
            iterations=iterations,
            converged=converged.bool(),
            fit=torch.complex(*fit.unbind(2)).permute(0, 3, 1, 2),
        )


def iterate_fused(task: Task, schedule: Schedule, tol: float) -> Outcome:
    """`torchstap.solvers.jie_adm.iteration.iterate` without gradients, in single precision."""
    with torch.no_grad(), on_device(task.x):
        run = Run(Workspace(task.posed(), schedule, tol))
        rounds = len(schedule) // ROUND + 1
        if rounds <= FEWEST_ROUNDS:
            run.go_through()
        else:
            _go_rounds(run, rounds)
        return run.outcome()


def _go_rounds(run: Run, rounds: int) -> None:
    """Reading from the device leaves it idle, so the host asks only each time that the count has doubled."""
    on_gpu = run.clock.is_cuda and not INTERPRETED
    capturing = on_gpu and torch.cuda.is_current_stream_capturing()
    run.go_round()  # This loads the kernels, which no graph may record.
    go_round = _recorded(run.go_round) if on_gpu and not capturing else run.go_round
    for done in range(1, rounds):
        asking = run.work.tol and done >= FEWEST_ROUNDS and done.bit_count() == 1 and not capturing
        if asking and run.ends[:, 1].all():
            return
        go_round()


def _recorded(launches: Callable[[], None]) -> Callable[[], None]:
    """`launches` as a CUDA graph. `torch.cuda.graph` would wait for the device and empty torch's cache of memory."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.stream(torch.cuda.Stream()):
        graph.capture_begin(capture_error_mode="thread_local")
        try:
            launches()
        finally:
            graph.capture_end()
    return graph.replay


def on_device(like: Tensor) -> AbstractContextManager:
    """Triton launches on the current device, wherever the data are."""
    return torch.cuda.device(like.device) if like.is_cuda and not INTERPRETED else nullcontext()

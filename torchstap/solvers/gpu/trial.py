"""The check that the kernel must pass, on the user's own GPU, before the default backend takes it."""

import math
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.model.execution import full_precision
from torchstap.solvers.folding import fold_dictionary
from torchstap.solvers.iteration import Outcome, iterate
from torchstap.solvers.step import Parameters, pose
from torchstap.solvers.variant import Variant

ITERATIONS, ROUNDS = 10, 3
# Rounding leaves a relative difference of about 1e-6, and TF32 would leave 1e-3.
TOLERANCE = 1e-4
# With this many grid points in all, any GPU is busy, and the torch path needs about 1 GB.
MOST_POINTS = 2**24


class Load(NamedTuple):
    """What the kernel's code and its speed depend on. `sizes` are the dictionary's."""

    device: torch.device
    sizes: tuple[int, int, int, int]
    problems: int
    snapshots: int
    variant: Variant
    calibrate: bool
    stopping: bool

    def rounded(self) -> "Load":
        """With counts that are powers of two and not too large, so that like loads share a trial."""

        def fewer(count: int, points: int) -> int:
            return 1 << max(1, min(count, MOST_POINTS // points)).bit_length() - 1

        snapshots = fewer(self.snapshots, grid := math.prod(self.sizes[2:]))
        return self._replace(problems=fewer(self.problems, snapshots * grid), snapshots=snapshots)


class Verdict(NamedTuple):
    """The kernel's relative `difference` from the torch path and its `speed_up`, or the `failure` that stopped it."""

    difference: float = math.nan
    speed_up: float = math.nan
    failure: str | None = None

    @property
    def right(self) -> bool:
        return self.difference <= TOLERANCE

    @property
    def passed(self) -> bool:
        return self.right and self.speed_up > 1

    def __str__(self) -> str:
        found = f"differs from the torch path by {self.difference:.1e} and is {self.speed_up:.2g} times as fast"
        choice = "takes it" if self.passed else "keeps to the torch path"
        return f"{f'fails ({self.failure})' if self.failure else found}, so the default backend {choice}"


@cache
def verdict_on(load: Load) -> Verdict:
    """Try the kernel, once in a process. Being slower is no fault, but being wrong gets a warning."""
    try:
        with torch.no_grad(), full_precision(load.device):
            verdict = _compare(load)
    except Exception as error:  # The failures of compilers and drivers have no common class.
        verdict = Verdict(failure=(str(error).strip().splitlines() or [type(error).__name__])[-1])
    if not verdict.right:
        warnings.warn(f"on {load.device} the Triton kernel {verdict}", stacklevel=2)
    return verdict


def _compare(load: Load) -> Verdict:
    """On seeded noise: as it is, and with a dead channel and a lost pulse, which is other code."""
    from torchstap.solvers.gpu.launch import iterate_triton

    (pulses, elements, *_), variant, device = load.sizes, load.variant, load.device
    shape, generator = (load.problems, load.snapshots, pulses, elements), torch.Generator().manual_seed(0)
    x = 1e3 * torch.randn(shape, dtype=torch.complex64, generator=generator, device="cpu").to(device)
    live, heard = ((torch.arange(size, device=device) != 2).expand(load.problems, -1) for size in (elements, pulses))
    dictionary = fold_dictionary(load.sizes, x.dtype, device)
    posed = partial(pose, dictionary, calibrate=load.calibrate, joint=variant.joint, capped=variant.capped)
    whole = posed(x, torch.ones_like(live))
    damaged = posed(x * live[:, None, None] * heard[:, None, :, None], live, live_pulses=heard)
    momentum = x.real.new_full((), 0.3) if variant.momentum else None
    schedule = [Parameters(0.1, 0.01, 1.2 if variant.capped else 0.99, momentum=momentum)] * ITERATIONS
    kernel, plain = (partial(run, schedule=schedule, tol=1e-9 * load.stopping) for run in (iterate_triton, iterate))
    differences = [_difference(kernel(problem), plain(problem)) for problem in (whole, damaged)]
    fast, slow = (min(_seconds(partial(run, whole)) for _ in range(ROUNDS)) for run in (kernel, plain))
    return Verdict(torch.cat(differences).max().item(), slow / fast)


def _difference(found: Outcome, expected: Outcome) -> Tensor:
    pairs = ((found.profile, expected.profile), (found.correction, expected.correction))
    return torch.stack([torch.linalg.vector_norm(a - b) / torch.linalg.vector_norm(b) for a, b in pairs])


def _seconds(solve: Callable[[], Outcome]) -> float:
    start = time.perf_counter()
    solve().correction.cpu()  # That waits for the device.
    return time.perf_counter() - start

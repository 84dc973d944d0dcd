"""The backends of JIE-ADM: what each needs of the machine, and how to start it."""

import warnings
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from torchstap.solvers.jie_adm.compiled import advance_compiled
from torchstap.solvers.jie_adm.fused import solve_fused
from torchstap.solvers.jie_adm.iteration import Outcome, advance, iterate
from torchstap.solvers.jie_adm.real_step import Parameters, Task
from torchstap.solvers.jie_adm.schedule import Schedule

BACKENDS = ("auto", "torch", "numba", "triton", "compiled")
# The compute capability from which Triton uses tensor cores: the A100's.
OLDEST_CARD = (8, 0)


def follow(backend: str, task: Task, schedule: Sequence[Parameters], tol: float, **options: Any) -> Outcome:
    """`iterate` with its `options`, on the `backend`."""
    if backend in ("numba", "triton"):
        schedule = Schedule.of(schedule, task.x)
        if tol and (task.capped or schedule.momentum):
            backend = "torch"  # The kernels measure the step as proposed, which then is not the change of the profile.
        else:
            return solve_fused(backend, task, schedule, tol, options["checkpointing"])
    problem = task.posed()
    return iterate(problem, schedule, tol, advance=advance_compiled if backend == "compiled" else advance, **options)


def numba_obstacle(x: Tensor) -> str | None:
    return None if x.device.type == "cpu" else "runs on the CPU only"


def triton_obstacle(x: Tensor) -> str | None:
    if x.dtype != torch.complex64:
        return "works in single precision only (give it complex64)"
    if not _has_triton():
        return "needs the package triton, which comes with torch's CUDA builds for Linux"
    if failure := _import_failure():
        return f"needs the package triton, which is installed but fails to import ({failure})"
    return None if _on_gpu(x) or is_interpreted() else f"runs on CUDA only, and the data are on {x.device}"


def jit_disabled() -> bool:
    """The CPU kernel is built from Numba's intrinsics, so it cannot run as plain Python."""
    from numba import config

    return bool(vars(config)["DISABLE_JIT"])


def is_interpreted() -> bool:
    """Whether TRITON_INTERPRET was set, so that the GPU kernel runs as Python, on any tensors and very slowly."""
    from torchstap.solvers.jie_adm.gpu.launch import INTERPRETED

    return INTERPRETED


@cache
def triton_builds(device: torch.device) -> bool:
    """Whether Triton can build for `device`, and not only interpret. It warns of a lack, such as a C compiler."""
    if is_interpreted() or device.type != "cuda" or torch.cuda.get_device_capability(device) < OLDEST_CARD:
        return False
    try:
        import_module("triton").runtime.driver.active.get_current_target()
    except Exception as error:  # The failures of compilers and drivers have no common class.
        warnings.warn(f"Triton does not work here ({error}), so the default backend is torch", stacklevel=2)
        return False
    return True


def _on_gpu(x: Tensor) -> bool:
    return x.is_cuda and torch.cuda.is_available()


@cache
def _has_triton() -> bool:
    return find_spec("triton") is not None


@cache
def _import_failure() -> str | None:
    """What stops the GPU kernel from loading, such as a Triton that was built for another torch. It warns once."""
    try:
        import_module("torchstap.solvers.jie_adm.gpu.launch")
    except Exception as error:  # A broken library can raise anything.
        failure = f"{type(error).__name__}: {error}"
        warnings.warn(f"the Triton kernel fails to import ({failure}), so the default backend is torch", stacklevel=2)
        return failure
    return None

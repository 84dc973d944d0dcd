"""The paper's solvers: JIE-ADM, and ADM without calibration."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchstap.model import Dictionary
from torchstap.solvers.jie_adm import backends
from torchstap.solvers.jie_adm.compiled import compiler_works
from torchstap.solvers.jie_adm.folding import fold_for
from torchstap.solvers.jie_adm.iteration import Outcome, takes_layer
from torchstap.solvers.jie_adm.real_step import Parameters, Shrinkage, Task
from torchstap.solvers.solver import Recovery, Solver
from torchstap.support.checks import InputError, check_choice, check_count, check_flag, check_number, check_positive
from torchstap.support.execution import in_forward_mode, is_readable


class AlternatingDirections(Solver):
    """Runs the JIE-ADM step on one of four backends. Subclasses say where its parameters come from."""

    calibrate = True
    tol = 0.0
    checkpointing = False
    capped = False

    def __init__(
        self,
        dictionary: Dictionary,
        noise_power: float | None,
        backend: str,
        history: bool,
        shrinkage: Shrinkage | None = None,
    ) -> None:
        super().__init__(dictionary, noise_power)
        self.backend = check_choice("backend", backend, backends.BACKENDS)
        self.history = check_flag("history", history)
        if shrinkage is not None and not callable(shrinkage):
            raise InputError(f"shrinkage must be a module or a function of (profile, threshold), got {shrinkage!r}")
        self.shrinkage = shrinkage

    def schedule(self, like: Tensor) -> Sequence[Parameters]:
        """The parameters of each iteration, for the problems `like` (B, L, N, M), of unit noise power."""
        raise NotImplementedError

    def backend_for(self, x: Tensor) -> str:
        """The backend that runs on `x` (..., L, N, M).

        For "auto" that is the kernel of its device wherever that can run, or else "torch".
        """
        if self.backend == "torch":
            return "torch"
        traced = torch.compiler.is_compiling() or not is_readable(x)
        if self.backend == "compiled":
            eager = traced or self.history or takes_layer(self.shrinkage)
            return "torch" if eager or not compiler_works(x.device.type) else "compiled"
        kernel = self.backend if self.backend != "auto" else "triton" if x.is_cuda else "numba"
        obstacle = "cannot be traced by torch.compile or torch.func" if traced else self._obstacle(kernel, x)
        if obstacle and self.backend != "auto":
            raise InputError(f"backend={kernel!r} {obstacle}; choose backend='auto' or 'torch'")
        if obstacle or (kernel == "numba" and backends.jit_disabled()):
            return "torch"
        if kernel == "triton" and self.backend == "auto" and not backends.triton_builds(x.device):
            return "torch"
        return kernel

    def _obstacle(self, kernel: str, x: Tensor) -> str | None:
        """Why a kernel cannot run, if it cannot."""
        if self.history:
            return "keeps no history"
        if in_forward_mode():
            return "has no forward-mode derivatives"
        if _any_gradients(*self.dictionary.parameters()):
            return "has no gradients for a dictionary (freeze it, or use torch.no_grad)"
        if self.shrinkage is not None:
            return "has its own shrinkage built in"
        return backends.numba_obstacle(x) if kernel == "numba" else backends.triton_obstacle(x)

    def recover(self, x: Tensor, live: Tensor, live_pulses: Tensor | None = None) -> Recovery:
        return as_recovery(self.run(x, live, live_pulses, self.schedule(x)))

    def run(self, x: Tensor, live: Tensor, live_pulses: Tensor | None, schedule: Sequence[Parameters]) -> Outcome:
        """Follow `schedule` on the problems that `recover` takes."""
        dictionary = fold_for(self.dictionary, x)
        backend = self.backend_for(x)
        options: dict[str, Any] = {name: getattr(self, name) for name in ("calibrate", "joint", "capped", "shrinkage")}
        task = Task(dictionary, self.dictionary.turned(x, back=True), live, live_pulses=live_pulses, **options)
        options = {"history": self.history, "checkpointing": self.checkpointing}
        return backends.follow(backend, task, schedule, self.tol, **options)


def _any_gradients(*values: Tensor) -> bool:
    return torch.is_grad_enabled() and any(value.requires_grad for value in values)


def as_recovery(outcome: Outcome) -> Recovery:
    gain_phase = outcome.correction.reciprocal()
    return Recovery(outcome.profile, outcome.iterations, outcome.converged, gain_phase, history=outcome.history)


class JIEADM(AlternatingDirections):
    """Joint iterative estimation of the profiles and the array's gains and phases (Yang, de Lamare and Liu).

    With T = I ⊗ diag(t) and t = 1 / c, it solves

        minimise  Σ_l ‖α_l‖₁ + ‖T x_l − Φ α_l‖² / 2ρ   subject to  Σ_m t_m = M

    by splitting off r = Tx − Φα and repeating, with multiplier λ,

        r ← ρβ / (1 + ρβ) · (λ/β − Φα + Tx)
        α ← soft(α − τ Φᴴ(Φα + r − Tx − λ/β), τ/β)
        t ← argmin ‖Φα + r − λ/β − Tx‖²   subject to  Σ_m t_m = M
        λ ← λ − β (Φα + r − Tx)

    Here Φ is scaled to unit norm and x to unit noise power, so τ ≤ 1 is the step-size condition.

    Args:
        dictionary: Φ.
        beta: β, the penalty.
        rho: ρ, the weight of sparsity against fit.
        tau: τ, the proximal step, in (0, 1].
        tol: ζ. A problem stops once Σ_l ‖Δα_l‖ ≤ ζ Σ_l ‖α_l‖; 0 never stops it.
        max_iter: At the paper's settings it is normal to reach this.
        noise_power: Per element and pulse, in the data's units. None finds it, from about ten snapshots or more.
        backend: "numba" is the fused CPU kernel, "triton" the GPU kernel, and "torch" the path for any device.
            "compiled" is that path under `torch.compile`. For "auto", see `backend_for`.
        history: Fill `Solution.history`.
        shrinkage: A module or function to use in place of `soft`, on the torch path. It maps a complex profile
            (B, L, Nd, Ns) and the threshold τ/β (B, 1, 1, 1) to a profile. Each grid point comes turned by a
            fixed phase. If it has an argument `layer`, that gets the number of the iteration, from 0.
    """

    def __init__(
        self,
        dictionary: Dictionary,
        beta: float = 0.1,
        rho: float = 0.01,
        tau: float = 0.99,
        tol: float = 1e-4,
        max_iter: int = 500,
        noise_power: float | None = None,
        *,
        backend: str = "auto",
        history: bool = False,
        shrinkage: Shrinkage | None = None,
    ) -> None:
        super().__init__(dictionary, noise_power, backend, history, shrinkage)
        self.beta = check_positive("beta", beta)
        self.rho = check_positive("rho", rho)
        self.tau = check_number("tau", check_positive("tau", tau), 0, 1)
        self.tol = check_number("tol", tol, 0)
        self.max_iter = check_count("max_iter", max_iter)

    def schedule(self, like: Tensor) -> Sequence[Parameters]:
        return [Parameters(self.beta, self.rho, self.tau)] * self.max_iter

    def extra_repr(self) -> str:
        names = ("beta", "rho", "tau", "tol", "max_iter", "noise_power")
        return ", ".join(f"{name}={value:g}" for name in names if (value := getattr(self, name)) is not None)


class ADM(JIEADM):
    """`JIEADM` without the calibration. Called with the true `gain_phase`, it is the paper's ADMT."""

    calibrate = False
    separable = True


class ADMT(ADM):
    """`ADM` that insists on `gain_phase`. Studies and simulated scenes hand it the true one."""

    clairvoyant = True

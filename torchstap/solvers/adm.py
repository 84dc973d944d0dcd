"""The paper's solvers: JIE-ADM, and ADM without calibration."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchstap.model import Dictionary, InputError
from torchstap.model.checks import check_choice, check_count, check_flag, check_number, check_positive
from torchstap.solvers.folding import fold_dictionary
from torchstap.solvers.iteration import iterate
from torchstap.solvers.solver import Recovery, Solver
from torchstap.solvers.step import Parameters, pose


class AlternatingDirections(Solver):
    """Runs the JIE-ADM step on one of two backends. Subclasses say where its parameters come from."""

    calibrate = True
    tol = 0.0
    checkpointing = False

    def __init__(self, dictionary: Dictionary, noise_power: float, backend: str, history: bool) -> None:
        super().__init__(dictionary, noise_power)
        self.backend = check_choice("backend", backend, ("auto", "torch", "numba"))
        self.history = check_flag("history", history)

    def schedule(self, like: Tensor) -> Sequence[Parameters]:
        """The parameters of each iteration, for data `like` these."""
        raise NotImplementedError

    def backend_for(self, x: Tensor) -> str:
        """The backend that runs on `x`: "numba", the fused kernel, wherever it can, or else "torch"."""
        obstacles = {
            "runs on the CPU only": x.device.type != "cpu",
            "keeps no history": self.history,
            "has no gradients (use torch.no_grad)": torch.is_grad_enabled()
            and any(value.requires_grad for value in (x, *self.parameters())),
            "cannot be traced by torch.compile": torch.compiler.is_compiling(),
        }
        obstacle = next((reason for reason, holds in obstacles.items() if holds), None)
        if obstacle and self.backend == "numba":
            raise InputError(f"backend='numba' {obstacle}; choose backend='auto' or 'torch'")
        return "torch" if obstacle or self.backend == "torch" else "numba"

    def recover(self, x: Tensor, live: Tensor) -> Recovery:
        dictionary = fold_dictionary(self.dictionary.sizes, x.dtype, x.device)
        problem = pose(dictionary, x, live, calibrate=self.calibrate, joint=self.joint)
        if self.backend_for(x) == "numba":
            from torchstap.solvers.kernel import iterate_fused  # Numba takes a while to import.

            outcome = iterate_fused(problem, self.schedule(x), self.tol)
        else:
            outcome = iterate(
                problem, self.schedule(x), self.tol, history=self.history, checkpointing=self.checkpointing
            )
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

    Here Φ is scaled to orthonormal rows and x to unit noise power, so τ ≤ 1 is the step-size condition.

    Args:
        dictionary: Φ.
        beta: β, the penalty.
        rho: ρ, the weight of sparsity against fit.
        tau: τ, the proximal step, in (0, 1].
        tol: ζ. A problem stops once Σ_l ‖Δα_l‖ ≤ ζ Σ_l ‖α_l‖; 0 never stops it.
        max_iter: At the paper's settings it is normal to reach this.
        noise_power: Per element and pulse, in the data's units.
        backend: "numba" is the fused CPU kernel and "torch" the differentiable path for any device.
            "auto" takes the kernel wherever it can.
        history: Fill `Solution.history`.
    """

    def __init__(
        self,
        dictionary: Dictionary,
        beta: float = 0.1,
        rho: float = 0.01,
        tau: float = 0.99,
        tol: float = 1e-4,
        max_iter: int = 500,
        noise_power: float = 1.0,
        *,
        backend: str = "auto",
        history: bool = False,
    ) -> None:
        super().__init__(dictionary, noise_power, backend, history)
        self.beta = check_positive("beta", beta)
        self.rho = check_positive("rho", rho)
        self.tau = check_number("tau", check_positive("tau", tau), 0, 1)
        self.tol = check_number("tol", tol, 0)
        self.max_iter = check_count("max_iter", max_iter)

    def schedule(self, like: Tensor) -> Sequence[Parameters]:
        return [Parameters(self.beta, self.rho, self.tau)] * self.max_iter

    def extra_repr(self) -> str:
        names = ("beta", "rho", "tau", "tol", "max_iter", "noise_power")
        return ", ".join(f"{name}={getattr(self, name):g}" for name in names)


class ADM(JIEADM):
    """`JIEADM` without the update of t. Called with the true `gain_phase`, it is the paper's ADMT."""

    calibrate = False
    separable = True


class ADMT(ADM):
    """`ADM` that insists on `gain_phase`. Studies and simulated scenes hand it the true one."""

    clairvoyant = True

"""Joint-sparse Bayesian learning with self-calibration."""

from functools import partial

import torch
from torch import Tensor

from torchstap.model import Dictionary
from torchstap.solvers.channels import live_samples
from torchstap.solvers.sbl.base import BayesianSolver
from torchstap.solvers.sbl.likelihood import Hyperparameters, Likelihood
from torchstap.solvers.sbl.recovery import as_recovery
from torchstap.solvers.sbl.step import step
from torchstap.solvers.sbl.unknowns import lay_out
from torchstap.solvers.sbl.unrolled import bayesian_noise_power
from torchstap.solvers.solver import Recovery
from torchstap.support.checks import check_count, check_flag, check_number

# Iterations that settle the powers on the caller's grid, after those on the finer one.
SETTLING_ITERATIONS = 2


class SBL(BayesianSolver):
    """Sparse Bayesian learning, which also finds the gains and phases.

    It learns one power p_k for each grid point, shared by the snapshots, along with the calibration.
    With R = Φ diag(p) Φᴴ + σ²I and T = I ⊗ diag(t), it alternates

        t ← a Newton step on Σ_l (Tx_l)ᴴ R⁻¹ (Tx_l) − 2LN Σ_m log|t_m|
        p_k ← p_k · mean_l |φ_kᴴ R⁻¹ Tx_l|² / φ_kᴴ R⁻¹ φ_k / (1 + sparsity · s_k / √L)

    where s_k = σ² φ_kᴴ R⁻¹ φ_k / NM is 1 where there is only noise and near 0 in clutter. The profile is
    the posterior mean, and `Solution.power` is p.

    Args:
        dictionary: Φ.
        calibrate: Whether to estimate t.
        max_iter: The number of iterations. There is no stopping rule, so `converged` is false.
        noise_power: σ², per element and pulse, in the data's units. None finds it, from one snapshot or more.
        estimate_noise: Go on learning σ² in each iteration. It needs about five snapshots or more.
        sparsity: Power in the noise survives only this many standard deviations above it.
        refine: Calibrate on a grid this many times finer along both axes. Between grid points, clutter
            is modelled by a wider ridge, which the calibration would mimic with a gain taper.
    """

    def __init__(
        self,
        dictionary: Dictionary,
        calibrate: bool = True,
        max_iter: int = 10,
        noise_power: float | None = None,
        *,
        estimate_noise: bool = False,
        sparsity: float = 3.0,
        refine: int = 3,
    ) -> None:
        super().__init__(dictionary, noise_power)
        self.calibrate = check_flag("calibrate", calibrate)
        self.max_iter = check_count("max_iter", max_iter)
        self.estimate_noise = check_flag("estimate_noise", estimate_noise)
        self.sparsity = check_number("sparsity", sparsity, 0)
        self.refine = check_count("refine", refine)

    def fitting_grid(self) -> Dictionary:
        grid = self.dictionary
        if self.calibrate and self.refine > 1:
            return grid.with_grid(self.refine * grid.doppler_bins, self.refine * grid.spatial_bins)
        return grid

    def step_count(self) -> int:
        return self.max_iter

    def noise_power_of(self, x: Tensor) -> Tensor:
        return bayesian_noise_power(x, self.dictionary)

    def recover(self, x: Tensor, live: Tensor, live_pulses: Tensor | None = None) -> Recovery:
        part = partial(self._recover_problems, every_pulse=live_pulses is None)
        return self.recover_in_parts(x, live_samples(live, live_pulses, x.shape[2]), part)

    def _recover_problems(self, x: Tensor, live: Tensor, every_pulse: bool) -> Recovery:
        grid = self.fitting_grid()
        terms = ("gains",) if self.calibrate else ()
        unknowns = lay_out(grid.nominal, grid.pulses, terms, terms, 1.0, x.device)
        likelihood = Likelihood(x, live, grid, unknowns, every_pulse)
        flaws = likelihood.unknowns.none(len(x))
        periodogram = likelihood.periodogram(flaws)
        noise = torch.ones_like(x[:, 0, 0, 0].real)
        if self.estimate_noise:
            noise = periodogram.flatten(1).sort(1).values[:, (grid.columns - 1) // 2]
        model = Hyperparameters(periodogram / grid.columns, noise, flaws)
        for _ in range(self.max_iter):
            model = step(likelihood, model).applied_to(model, self.sparsity, self.estimate_noise)
        status = torch.full_like(noise, self.max_iter, dtype=torch.int64), torch.zeros_like(live[:, 0])
        return as_recovery(likelihood, model, self.dictionary, status, SETTLING_ITERATIONS, self.sparsity)

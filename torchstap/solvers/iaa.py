"""The iterative adaptive approach."""

import torch
from torch import Tensor

from torchstap.model import Dictionary, lags
from torchstap.solvers.channels import live_inverse, live_samples
from torchstap.solvers.solver import Recovery, Solver
from torchstap.support.arithmetic import TINY_POWER, squared_magnitude
from torchstap.support.checks import check_count, check_number
from torchstap.support.execution import is_readable, worth_asking

# Relative to the diagonal. It keeps R invertible for data without noise.
LOADING = 1e-12


class IAA(Solver):
    """The iterative adaptive approach: weighted least squares for each snapshot alone, without calibration.

    From the periodogram it repeats, for every grid point k,

        R = Φ diag(|α|²) Φᴴ,    α_k ← φ_kᴴ R⁻¹ x / φ_kᴴ R⁻¹ φ_k

    Each α_k estimates the amplitude at its own frequency, so the profile is a spectrum and not a
    decomposition: on an oversampled grid Φα is larger than x. `Solution.power` allows for that.

    Args:
        dictionary: Φ.
        max_iter: The most iterations.
        tol: A snapshot stops once ‖Δα‖ ≤ tol · ‖α‖.
        noise_power: Per element and pulse, in the data's units. None finds it, from about ten snapshots or more.
    """

    separable = True
    dense = True

    def __init__(
        self, dictionary: Dictionary, max_iter: int = 20, tol: float = 1e-4, noise_power: float | None = None
    ) -> None:
        super().__init__(dictionary, noise_power)
        dictionary.check_spans("IAA")
        self.max_iter = check_count("max_iter", max_iter)
        self.tol = check_number("tol", tol, 0)

    def recover(self, x: Tensor, live: Tensor, live_pulses: Tensor | None = None) -> Recovery:
        found = self.recover_in_parts(x, live_samples(live, live_pulses, x.shape[2]), self._recover_snapshots)
        oversampling = self.dictionary.columns / x.shape[-2:].numel()
        return found._replace(prior_power=squared_magnitude(found.profile).mean(1) / oversampling)

    def _recover_snapshots(self, x: Tensor, live: Tensor) -> Recovery:
        dictionary, x = self.dictionary, x[:, 0]
        profile = dictionary.adjoint(x) / x.shape[-2:].numel()
        running = torch.ones_like(live[:, 0])
        iterations = torch.zeros_like(running, dtype=torch.int64)
        for done in range(1, self.max_iter + 1):
            power = squared_magnitude(profile)
            inverse = live_inverse(lags.gram(dictionary, power), LOADING * power.sum((1, 2)) + TINY_POWER, live)
            whitened = (inverse @ x.flatten(1)[..., None]).view(x.shape)
            new = dictionary.adjoint(whitened) / lags.quadratic_forms(dictionary, inverse)
            moving = squared_magnitude(new - profile).sum((1, 2)) > self.tol**2 * squared_magnitude(new).sum((1, 2))
            profile = torch.where(running[:, None, None], new, profile)
            iterations, running = iterations + running, running & moving
            if self.tol and worth_asking(x.device, done, 1) and is_readable(running) and not running.any():
                break
        return Recovery(profile[:, None], iterations, ~running)

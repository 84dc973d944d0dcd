"""Joint-sparse Bayesian learning with self-calibration."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.model import Dictionary, lags, squared_magnitude
from torchstap.model.checks import check_count, check_flag, check_number
from torchstap.model.execution import is_readable
from torchstap.solvers.channels import live_inverse, live_samples
from torchstap.solvers.solver import Recovery, Solver
from torchstap.solvers.step import TINY_POWER

# Iterations that settle the powers on the caller's grid, after those on the finer one.
SETTLING_ITERATIONS = 2
# The noise is never taken to be below this share of the total power, which keeps R invertible.
LOWEST_NOISE = 1e-12


class Model(NamedTuple):
    """R = Φ diag(power) Φᴴ + noise · I is the covariance of `correction` · x."""

    dictionary: Dictionary
    power: Tensor
    noise: Tensor
    correction: Tensor

    def inverse(self, live: Tensor | None) -> Tensor:
        """Over the `live` samples (B, NM), which None says are all."""
        loading = torch.maximum(self.noise, LOWEST_NOISE * self.power.sum((1, 2)) + TINY_POWER)
        if live is None:
            return lags.gram_inverse(self.dictionary, self.power, loading)
        return live_inverse(lags.gram(self.dictionary, self.power), loading, live)

    def whiten(self, x: Tensor, inverse: Tensor) -> Tensor:
        """R⁻¹Tx for snapshots (B, L, N, M)."""
        return ((x * self.correction[:, None, None]).flatten(2) @ inverse.mT).view(x.shape)


class Data(NamedTuple):
    """B problems.

    Attributes:
        x: (B, L, N, M).
        live: As for `Model.inverse`.
        channels: (B, M), true where live.
        scatter: (B, NM, NM), the conjugate of the sample covariance, over N.
    """

    x: Tensor
    live: Tensor | None
    channels: Tensor
    scatter: Tensor


class SBL(Solver):
    """Sparse Bayesian learning, which calibrates best.

    It learns one power p_k for each grid point, shared by the snapshots, along with the calibration.
    With R = Φ diag(p) Φᴴ + σ²I and T = I ⊗ diag(t), it alternates

        t ← argmin Σ_l (Tx_l)ᴴ R⁻¹ (Tx_l) − 2LN Σ_m log|t_m|
        p_k ← p_k · mean_l |φ_kᴴ R⁻¹ Tx_l|² / φ_kᴴ R⁻¹ φ_k / (1 + sparsity · s_k / √L)

    where s_k = σ² φ_kᴴ R⁻¹ φ_k / NM is 1 where there is only noise and near 0 in clutter. The profile is
    the posterior mean, and `Solution.power` is p.

    Args:
        dictionary: Φ.
        calibrate: Whether to estimate t.
        max_iter: The number of iterations. There is no stopping rule, so `converged` is false.
        noise_power: σ², per element and pulse, in the data's units.
        estimate_noise: Learn σ² too. It needs about five snapshots or more.
        sparsity: Power in the noise survives only this many standard deviations above it.
        refine: Calibrate on a grid this many times finer along both axes. Between grid points, clutter
            is modelled by a wider ridge, which the calibration would mimic with a gain taper.
    """

    joint = True
    dense = True

    def __init__(
        self,
        dictionary: Dictionary,
        calibrate: bool = True,
        max_iter: int = 10,
        noise_power: float = 1.0,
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

    def recover(self, x: Tensor, live: Tensor, live_pulses: Tensor | None = None) -> Recovery:
        return self.recover_in_parts(x, live_samples(live, live_pulses, x.shape[2]), self._recover_problems)

    def _recover_problems(self, x: Tensor, live: Tensor) -> Recovery:
        pulses, elements, doppler_bins, spatial_bins = self.dictionary.sizes
        refine = self.refine if self.calibrate else 1
        grid = self.dictionary.with_grid(refine * doppler_bins, refine * spatial_bins)
        periodogram = lags.mean_response(grid, x).clamp_min(0) / (pulses * elements)
        noise = torch.ones_like(x[:, 0, 0, 0].real)
        if self.estimate_noise:
            noise = periodogram.flatten(1).sort(1).values[:, (grid.columns - 1) // 2]
        scatter = x.flatten(2).mH @ (x.flatten(2) / (x.shape[1] * pulses))
        whole = is_readable(live) and bool(live.all())
        data = Data(x, None if whole else live, live.view(-1, pulses, elements).any(1), scatter)
        model = Model(grid, periodogram / grid.columns, noise, torch.ones_like(x[:, 0, 0]))
        for _ in range(self.max_iter):
            model = self._update(model, data, self.calibrate)
        if refine > 1:
            model = model._replace(dictionary=self.dictionary, power=_pool_on(self.dictionary, grid, model.power))
            for _ in range(SETTLING_ITERATIONS):
                model = self._update(model, data, calibrate=False)
        profile = model.power[:, None] * self.dictionary.adjoint(model.whiten(x, model.inverse(data.live)))
        iterations = torch.full_like(noise, self.max_iter, dtype=torch.int64)
        converged = torch.zeros_like(live[:, 0])
        return Recovery(profile, iterations, converged, 1 / model.correction, model.power, model.noise)

    def _update(self, model: Model, data: Data, calibrate: bool) -> Model:
        inverse = model.inverse(data.live)
        if calibrate:
            model = model._replace(correction=_most_likely_correction(data, inverse, model.correction))
        whitened = model.whiten(data.x, inverse)
        expected = lags.quadratic_forms(model.dictionary, inverse)
        weight = model.noise[:, None, None] * (self.sparsity / data.x.shape[1] ** 0.5 / inverse.shape[-1])
        response = lags.mean_response(model.dictionary, whitened).clamp_min_(0)
        power = (model.power * response).div_(torch.addcmul(expected, weight * expected, expected))
        if not self.estimate_noise:
            return model._replace(power=power)
        ratio = squared_magnitude(whitened).sum((2, 3)).mean(1) / inverse.diagonal(0, 1, 2).real.sum(1)
        return model._replace(power=power, noise=model.noise * ratio)


def _pool_on(coarse: Dictionary, fine: Dictionary, power: Tensor) -> Tensor:
    """`_pool` for any array."""
    factor = fine.doppler_bins // coarse.doppler_bins
    if coarse.uniform:
        return _pool(power, factor)
    points, bins = (coarse.nominal.geometry.in_beamwidths(grid.looks) for grid in (fine, coarse))
    nearest = torch.cat([torch.cdist(some, bins).argmin(1) for some in points.split(1024)]).to(power.device)
    power = _pool(power, factor, (1,))
    return power.new_zeros(*power.shape[:2], coarse.spatial_bins).index_add(2, nearest, power)


def _pool(power: Tensor, factor: int, axes: tuple[int, ...] = (1, 2)) -> Tensor:
    """Give each point's power (B, Nd, Ns) to the nearest point of a grid `factor` times coarser."""
    for axis in axes:
        fine = power.shape[axis]
        shift = factor * (fine // factor // 2) + factor // 2 - fine // 2
        power = power.roll(shift, axis).unflatten(axis, (-1, factor)).sum(axis + 1)
    return power


def _most_likely_correction(data: Data, inverse: Tensor, correction: Tensor) -> Tensor:
    """The t (B, M) that minimises tᴴAt − 2 Σ log|t_m|, with tᴴAt = Σ_l (Tx_l)ᴴ R⁻¹ (Tx_l) / LN, at mean 1."""
    (problems, _, pulses, elements), live = data.x.shape, data.channels
    form = (data.scatter * inverse).view(problems, pulses, -1).sum(1).view(problems, elements, pulses, elements).sum(2)
    energy, channels = form.diagonal(0, 1, 2).real, live.sum(1, keepdim=True)
    level = torch.linalg.vecdot(correction, (form @ correction[..., None])[..., 0]).real[:, None] / channels
    # A channel without signal gets a 1 on the diagonal, which keeps it out of the way.
    form = form / level.clamp_min(TINY_POWER)[..., None] + torch.diag_embed((energy <= TINY_POWER) + 1e-12)
    solve = torch.linalg.inv_ex(form).inverse
    for _ in range(6):  # At the minimum At = 1 / t*. Averaging makes that converge, as in Heron's root.
        correction = (correction + (solve @ correction.conj().reciprocal()[..., None])[..., 0]) / 2
    return correction * channels / (correction * live).sum(1, keepdim=True)

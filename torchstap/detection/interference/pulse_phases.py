"""One phase for each pulse, from the clutter, which would be stationary without them."""

import math

import torch
from torch import Tensor

from torchstap.detection.interference.autoregression import floored, run_starts, survey_order
from torchstap.detection.interference.precision import cholesky
from torchstap.detection.windows import spread_out, true_median
from torchstap.model import remove_ramp, squared_magnitude

# More cells hardly improve the phases, and large errors converge well within these rounds.
MOST_CELLS, MOST_ROUNDS = 64, 25
# A round that gains less log-likelihood for each pulse than the first is the last. A step is at most the second, in
# radians, within which the quadratic form holds.
CONVERGED_GAIN, LARGEST_STEP = 0.05, 0.5
# What the phases are taken to scatter by before the data speak, in radians. It holds them where there is no clutter.
PRIOR_SPREAD = 0.3
# The phases are kept if they gain this much log-likelihood for each pulse, where chance gains a half,
# and lower the residual power by this share.
LEAST_GAIN_PER_PULSE, LEAST_GAIN_PER_SAMPLE = 5.0, 0.01


def estimate_pulse_phases(cells: Tensor, missing: tuple[int, ...] = ()) -> Tensor:
    """d (N,) of unit modulus, such that `cells` (K, N, M) are d times a stationary process.

    It alternates a fit of the autoregression with a Newton step on the phases. The data's units do not matter.
    No data can tell a ramp, so d has none, and it is all ones unless the phases are clearly there.
    """
    cells = even_power(cells[spread_out(len(cells), MOST_CELLS)].to(torch.complex128))
    (count, pulses, elements), order = cells.shape, survey_order(cells.shape, missing)
    phase = cells.real.new_zeros(pulses)
    if not order or pulses < 4 or not cells.any():
        return torch.exp(1j * phase)
    starts = torch.tensor(run_starts(pulses, order + 1, missing), device=cells.device)
    members = starts[:, None] + torch.arange(order + 1, device=cells.device)
    runs = cells[:, members].flatten(2).transpose(0, 1)
    products = (runs.mT @ runs.conj()).view(len(starts), order + 1, elements, order + 1, elements)
    placing = (members[..., None] == torch.arange(pulses, device=cells.device)).double()
    samples, costs, best = count * len(starts), [], phase

    for _ in range(MOST_ROUNDS):
        turns = torch.exp(-1j * (phase[members][:, :, None] - phase[members][:, None]))
        covariance = torch.einsum("timjn,tij->imjn", products, turns).flatten(2).flatten(0, 1) / samples
        factor = cholesky(floored(covariance, 0))
        costs.append(samples * 2 * factor.diagonal().real.log().sum().item() / (order + 1))
        if len(costs) > 1 and costs[-1] > costs[-2] - CONVERGED_GAIN * pulses:
            break
        # Σ xᴴQx is a quadratic form in the pulses' corrections.
        form, best = (
            torch.einsum("imjn,tjnim->tij", torch.cholesky_inverse(factor).reshape(products.shape[1:]), products)
            * turns.mT
            / (order + 1),
            phase,
        )
        slope = torch.einsum("ti,tin->n", 2 * form.sum(2).imag, placing)
        curvature = 2 * (form.real - torch.diag_embed(form.real.sum(2)))
        hessian = placing.flatten(0, 1).T @ (curvature @ placing).flatten(0, 1)
        hessian = floored(hessian, 0) + torch.eye(pulses, device=cells.device) / PRIOR_SPREAD**2
        phase = phase + torch.linalg.solve(hessian, slope - phase / PRIOR_SPREAD**2).clamp(-LARGEST_STEP, LARGEST_STEP)

    needed = max(LEAST_GAIN_PER_PULSE * pulses, LEAST_GAIN_PER_SAMPLE * samples * elements)
    if costs[0] - min(costs) < needed:
        return torch.exp(0j * phase)
    heard = placing.sum((0, 1)) > 0
    return torch.where(heard, remove_ramp(torch.exp(1j * best) * heard).sgn(), 1)


def even_power(cells: Tensor) -> Tensor:
    """No cell counts for more than a typical one, so that a strong target or leakage does not set the phases."""
    power = squared_magnitude(cells).mean((1, 2))
    return cells * torch.maximum(power, true_median(power, 0)).clamp_min(math.ulp(0)).rsqrt()[:, None, None]

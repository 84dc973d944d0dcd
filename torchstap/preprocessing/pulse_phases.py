"""One gain and phase for each pulse, from the clutter, which would be stationary without them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchstap.interference.autoregression import floored, rough_order, run_covariance, run_starts
from torchstap.interference.precision import cholesky
from torchstap.interference.snapshots import ENOUGH_CELLS, spread_out
from torchstap.model import remove_ramp
from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.medians import true_median

# Large errors converge well within these rounds.
MOST_ROUNDS = 25
# The rounds end when the log-likelihood gains less than CONVERGED_GAIN for each pulse. The quadratic approximation
# holds for steps of up to LARGEST_STEP radians.
CONVERGED_GAIN, LARGEST_STEP = 0.05, 0.5
# What the phases are taken to scatter by before the data speak, in radians. It holds them where there is no clutter.
PRIOR_SPREAD = 0.3
# The phases are kept if they gain this much log-likelihood for each pulse, where chance gains a half,
# and lower the residual power by this share.
LEAST_GAIN_PER_PULSE, LEAST_GAIN_PER_SAMPLE = 5.0, 0.01
# A block of neighbouring cells has at least so many, and so many runs for each row of its covariance.
FEWEST_IN_BLOCK, RUNS_PER_ROW = 4, 4
# Blocks are fitted apart if that lowers the log-determinant by this much more than chance does.
LEAST_DIFFERENCE = 2.0


def estimate_pulse_phases(cells: Tensor, missing: tuple[int, ...] = ()) -> Tensor:
    """The phases of `estimate_pulse_gains`, (N,) of unit modulus."""
    return estimate_pulse_gains(cells, missing).sgn()


def estimate_pulse_gains(cells: Tensor, missing: Sequence[float] = ()) -> Tensor:
    """d (N,), complex, such that `cells` (K, N, M) are d times a stationary process.

    It alternates a fit of the autoregression with a Newton step on d. The data's units do not matter. No data can tell
    a ramp of phase, so d has none. Its phases and its moduli are each left alone unless they clearly differ.
    """
    pooled = even_power(cells[spread_out(len(cells), ENOUGH_CELLS)].to(torch.complex128))
    _, pulses, elements = cells.shape
    order = rough_order(pooled.shape, missing)
    phase = level = pooled.real.new_zeros(pulses)
    if not order or pulses < 4 or not pooled.any():
        return torch.exp(1j * phase)
    cells = _alike(cells, pooled, order + 1, missing)
    starts = torch.tensor(run_starts(pulses, order + 1, missing), device=cells.device)
    members = starts[:, None] + torch.arange(order + 1, device=cells.device)
    runs = cells[:, :, members].flatten(3).transpose(1, 2)
    placing = (members[..., None] == torch.arange(pulses, device=cells.device)).double()
    each = runs.shape[1:3].numel()
    costs = []
    best = 1j * phase
    uses = placing.sum((0, 1))
    needed = max(LEAST_GAIN_PER_PULSE * pulses, LEAST_GAIN_PER_SAMPLE * len(runs) * each * elements)
    samples = uses * runs[:, 0, :, 0].numel() * elements / (order + 1)
    prior = torch.eye(pulses).to(phase) / PRIOR_SPREAD**2

    for _ in range(MOST_ROUNDS):
        logarithm = level + 1j * phase
        turned = (runs * torch.exp(-logarithm[members]).repeat_interleave(elements, 1)[:, None]).flatten(1, 2)
        factor = cholesky(floored(turned.mT @ turned.conj() / each, 0))
        costs.append((each * _log_determinants(factor).sum() / (order + 1) + 2 * samples @ level).item())
        if len(costs) > 1 and costs[-1] > costs[-2] - CONVERGED_GAIN * pulses:
            break
        # Σ xᴴQx is a quadratic form in the pulses' corrections.
        inverse = torch.cholesky_inverse(factor).view(-1, order + 1, elements, order + 1, elements)
        parts = turned.view(len(runs), each, order + 1, elements)
        best = logarithm
        form = torch.einsum("bkim,bkjim->bkij", parts.conj(), torch.einsum("bimjn,bkjn->bkjim", inverse, parts))
        form = form.view(*runs.shape[:3], order + 1, order + 1).sum((0, 2)) / (order + 1)
        slope = 2 * torch.einsum("ti,tin->n", form.sum(2), placing.to(form))
        curvature = 2 * placing.flatten(0, 1).T @ (form.real @ placing).flatten(0, 1)
        step = torch.linalg.solve(floored(curvature - slope.real.diag(), 0) + prior, slope.imag - prior @ phase)
        phase = phase + step.clamp(-LARGEST_STEP, LARGEST_STEP)
        excess = slope.real - 2 * samples
        change = torch.linalg.solve(curvature + (2 * samples).diag() + prior, excess)
        if level.any() or change @ excess > max(2 * needed, step @ slope.imag):  # Wrong phases look like low gains.
            level = level + change.clamp(-LARGEST_STEP, LARGEST_STEP)

    if costs[0] - min(costs) < needed:
        return torch.exp(0j * phase)
    return torch.where(uses > 0, remove_ramp(torch.exp(1j * best.imag) * (uses > 0)).sgn() * best.real.exp(), 1)


def _alike(cells: Tensor, pooled: Tensor, length: int, missing: Sequence[float]) -> Tensor:
    """(blocks, K, N, M): the `pooled` cells as one block, or short blocks of `cells` if those differ from each other.

    A ridge that moves along range fills the pooled covariance, and the phases then have nothing to show against.
    """
    runs = len(run_starts(cells.shape[1], length, missing))
    rows = length * cells.shape[2]
    size = max(FEWEST_IN_BLOCK, math.ceil(RUNS_PER_ROW * rows / runs))
    if len(cells) < 2 * size:
        return pooled[None]
    blocks = cells[: len(cells) // size * size].unflatten(0, (-1, size))
    blocks = blocks[spread_out(len(blocks), max(2, ENOUGH_CELLS // size))].to(pooled)
    blocks = even_power(blocks.flatten(0, 1)).view(blocks.shape)
    apart = run_covariance(blocks, length, missing)
    spread = _log_determinants(cholesky(floored(torch.cat([apart.mean(0, keepdim=True), apart]), 0)))
    chance = rows**2 / (size * runs)
    return blocks if spread[0] - spread[1:].mean() > chance + LEAST_DIFFERENCE else pooled[None]


def _log_determinants(factor: Tensor) -> Tensor:
    return 2 * factor.diagonal(0, -2, -1).real.log().sum(-1)


def even_power(cells: Tensor) -> Tensor:
    """No cell counts for more than a typical one, so that a strong target or leakage does not set the phases."""
    power = squared_magnitude(cells).mean((1, 2))
    return cells * torch.maximum(power, true_median(power, 0)).clamp_min(math.ulp(0)).rsqrt()[:, None, None]

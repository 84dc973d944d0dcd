"""One iteration of JIE-ADM, as a pure function. `JIEADM` states the problem and the updates."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.solvers.folding import FoldedDictionary
from torchstap.solvers.solution import squared_magnitude

# A power, in units of the noise, that counts as nothing but is still safe to divide by.
TINY_POWER = 1e-20


class Parameters(NamedTuple):
    """The parameters of one iteration. Leaving out the last three gives the paper's algorithm.

    Attributes:
        beta: β, the penalty.
        rho: ρ, the weight of sparsity against fit.
        tau: τ, the proximal step.
        dual_step: Scales the update of λ.
        relaxation: Scales the update of t.
        momentum: Extrapolates the profile from its last two values.
    """

    beta: Tensor | float
    rho: Tensor | float
    tau: Tensor | float
    dual_step: Tensor | float = 1.0
    relaxation: Tensor | None = None
    momentum: Tensor | None = None


class Problem(NamedTuple):
    """What stays fixed while B problems iterate.

    Attributes:
        dictionary: Φ, which also defines the layouts.
        x: The folded snapshots.
        live: (B, 1, 1, M), 1 on the channels in the fit and 0 elsewhere.
        inverse_energy: (B, 1, 1, M), 1 / a_m, or 0 where there is no signal.
        share: (B, 1, 1, M), `inverse_energy` over its sum.
        calibrate: Whether t is updated.
        joint: Whether the snapshots shrink together.
    """

    dictionary: FoldedDictionary
    x: Tensor
    live: Tensor
    inverse_energy: Tensor
    share: Tensor
    calibrate: bool
    joint: bool


class State(NamedTuple):
    """The iterates, in the layouts of `FoldedDictionary`.

    Attributes:
        profile: α.
        fit: Φα.
        correction: t = 1 / c, (B, 1, 1, M).
        corrected: Tx.
        multiplier: λ.
        violation: Φα + r − Tx.
        last_profile: α one iteration earlier.
        last_fit: Φα one iteration earlier.
    """

    profile: Tensor
    fit: Tensor
    correction: Tensor
    corrected: Tensor
    multiplier: Tensor
    violation: Tensor
    last_profile: Tensor
    last_fit: Tensor


def pose(dictionary: FoldedDictionary, x: Tensor, live: Tensor, *, calibrate: bool, joint: bool) -> Problem:
    """Prepare snapshots (B, L, N, M) with `live` channels (B, M)."""
    x = dictionary.fold(x)
    energy = squared_magnitude(x).sum((1, 2), keepdim=True)
    inverse = (energy > TINY_POWER) / energy.clamp_min(TINY_POWER)
    total = inverse.sum(-1, keepdim=True)
    share = inverse / torch.where(total > 0, total, 1)
    return Problem(dictionary, x, live[:, None, None].to(x.dtype), inverse, share, calibrate, joint)


def start(problem: Problem) -> State:
    """α = 0, λ = 0 and t = 1."""
    problems, _, snapshots, _ = problem.x.shape
    doppler_bins, spatial_bins = problem.dictionary.phase.shape
    profile = problem.share.new_zeros(2, problems, doppler_bins, snapshots, spatial_bins)
    zero = torch.zeros_like(problem.x)
    return State(profile, zero, torch.ones_like(problem.live), problem.x, zero, zero, profile, zero)


def step(problem: Problem, state: State, parameters: Parameters) -> State:
    """Lines 1 to 6 of the paper's table."""
    beta, rho, tau, dual_step, relaxation, momentum = parameters
    profile, fit, correction, corrected = state.profile, state.fit, state.correction, state.corrected
    if momentum is not None:
        profile = torch.lerp(profile, state.last_profile, -momentum)
        fit = fit + momentum * (fit - state.last_fit)

    aim = _add_scaled(corrected, state.multiplier, 1 / beta)  # Tx + λ/β
    gap = aim - fit
    descent = gap * (tau / (1 + rho * beta))  # −τ (Φα + r − Tx − λ/β)
    profile = shrink(problem.dictionary.add_adjoint(profile, descent), tau / beta, problem.joint, overwrite=True)
    fit = problem.dictionary.synthesise(profile) * problem.live
    explained = _add_scaled(fit, gap, rho * beta / (1 + rho * beta))  # Φα + r
    if problem.calibrate:
        change = calibration_change(problem, explained - aim)
        correction = correction + (change if relaxation is None else relaxation * change)
        corrected = correction * problem.x
    violation = explained - corrected
    multiplier = _add_scaled(state.multiplier, violation, -dual_step * beta)
    return State(profile, fit, correction, corrected, multiplier, violation, state.profile, state.fit)


def shrink(profile: Tensor, threshold: Tensor | float, joint: bool = False, *, overwrite: bool = False) -> Tensor:
    """soft(α, threshold) on planes, as α − α / max(|α| / threshold, 1), whose gradient is finite at 0.

    Args:
        profile: α.
        threshold: A number, or a tensor that broadcasts against a plane.
        joint: Shrink each grid point by its RMS over the snapshots.
        overwrite: Reuse the memory of `profile`, unless autograd needs it.
    """
    real, imag = profile.unbind()
    if isinstance(threshold, Tensor):
        ratio = (real * real).addcmul_(imag, imag).mul_(1 / (threshold.square() + 1e-36))
    else:
        ratio = torch.addcmul(real.new_zeros(()), real, real, value=threshold**-2)
        ratio.addcmul_(imag, imag, value=threshold**-2)
    if joint:
        ratio = ratio.mean(-2, keepdim=True)
    if overwrite and not ratio.requires_grad:
        return profile.addcmul_(profile, ratio.clamp_min_(1).rsqrt_(), value=-1)
    return torch.addcmul(profile, profile, ratio.clamp_min(1).rsqrt_(), value=-1)


def calibration_change(problem: Problem, miss: Tensor) -> Tensor:
    """The paper's t_m = (b_m + γ) / a_m as a change from the present t, given `miss` = z − Tx."""
    free = (problem.x.conj() * miss).sum((1, 2), keepdim=True) * problem.inverse_energy
    return torch.addcmul(free, problem.share, free.sum(-1, keepdim=True), value=-1)  # γ keeps Σt as it is.


def _add_scaled(base: Tensor, other: Tensor, scale: Tensor | float) -> Tensor:
    """base + scale · other, in one operation."""
    return torch.addcmul(base, other, scale) if isinstance(scale, Tensor) else torch.add(base, other, alpha=scale)

"""One iteration of JIE-ADM in real arithmetic, as the solvers run it. `JIEADM` states the problem and the updates."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.solvers.jie_adm.folding import FoldedDictionary, planes
from torchstap.support.arithmetic import TINY_POWER, squared_magnitude
from torchstap.support.execution import is_readable

# From a complex profile (B, L, Nd, Ns) and a threshold (B, 1, 1, 1) to the shrunken profile.
Shrinkage = Callable[..., Tensor]


class Parameters(NamedTuple):
    """The parameters of one iteration. Leaving out the last three gives the paper's algorithm.

    A tensor is a scalar, or (B, 1, 1, 1) with a value for each problem.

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
        turned: j · x.
        live: (B, 1, 1, M), 1 on the channels in the fit and 0 elsewhere.
        inverse_energy: (B, 1, 1, M), 1 / a_m, or 0 where there is no signal.
        share: (B, 1, 1, M), `inverse_energy` over its sum.
        calibrate: Whether t is updated.
        joint: Whether the snapshots shrink together.
        capped: Whether a step that proves too long is shortened.
        projector: (2, B, N, N), the planes of `FoldedDictionary.projector`, if pulses are left out.
        shrinkage: What to use in place of `shrink`.
    """

    dictionary: FoldedDictionary
    x: Tensor
    turned: Tensor
    live: Tensor
    inverse_energy: Tensor
    share: Tensor
    calibrate: bool
    joint: bool
    capped: bool = False
    projector: Tensor | None = None
    shrinkage: Shrinkage | None = None


class Task(NamedTuple):
    """The arguments of `pose`. The CPU kernel takes these, and has no need of what that prepares."""

    dictionary: FoldedDictionary
    x: Tensor
    live: Tensor
    calibrate: bool
    joint: bool
    capped: bool = False
    live_pulses: Tensor | None = None
    shrinkage: Shrinkage | None = None

    def posed(self) -> Problem:
        return pose(**self._asdict())


class State(NamedTuple):
    """The iterates, in the layouts of `FoldedDictionary`.

    Attributes:
        profile: α.
        fit: Φα.
        correction: t = 1 / c, (2, B, 1, 1, M).
        corrected: Tx.
        multiplier: λ.
        violation: Φα + r − Tx.
        last_profile: α one iteration earlier.
        last_fit: Φα one iteration earlier.
        last_beta: β one iteration earlier, (B, 1, 1, 1). Only a capped problem keeps it.
    """

    profile: Tensor
    fit: Tensor
    correction: Tensor
    corrected: Tensor
    multiplier: Tensor
    violation: Tensor
    last_profile: Tensor
    last_fit: Tensor
    last_beta: Tensor


def pose(
    dictionary: FoldedDictionary,
    x: Tensor,
    live: Tensor,
    *,
    calibrate: bool,
    joint: bool,
    capped: bool = False,
    live_pulses: Tensor | None = None,
    shrinkage: Shrinkage | None = None,
) -> Problem:
    """Prepare snapshots (B, L, N, M) with `live` channels (B, M) and `live_pulses` (B, N)."""
    x = dictionary.fold(x)
    energy = squared_magnitude(x).sum((1, 2), keepdim=True)
    inverse = (energy > TINY_POWER) / energy.clamp_min(TINY_POWER)
    total = inverse.sum(-1, keepdim=True)
    share = inverse / torch.where(total > 0, total, 1)
    projector = None if live_pulses is None else planes(dictionary.projector(live_pulses))
    data = (planes(x), planes(1j * x), live[:, None, None].to(energy.dtype), inverse, share)
    return Problem(dictionary, *data, calibrate, joint, capped, projector, shrinkage)


def start(problem: Problem) -> State:
    """α = 0, λ = 0 and t = 1."""
    _, problems, _, snapshots, _ = problem.x.shape
    doppler_bins, spatial_bins = problem.dictionary.phase.shape
    profile = problem.x.new_zeros(2, problems, doppler_bins, snapshots, spatial_bins)
    zero = torch.zeros_like(problem.x)
    one = torch.ones_like(problem.share)
    correction = torch.stack([one, torch.zeros_like(one)])
    return State(profile, zero, correction, problem.x, zero, zero, profile, zero, one[..., :1])


def step(problem: Problem, state: State, parameters: Parameters) -> State:
    """Lines 1 to 6 of the paper's table."""
    beta, rho, tau, dual_step, relaxation, momentum = parameters
    profile, fit, correction, corrected, multiplier = state[:5]
    last_beta = state.last_beta
    if momentum is not None:
        profile = torch.lerp(profile, state.last_profile, -momentum)
        fit = torch.lerp(fit, state.last_fit, -momentum)
    if problem.capped:  # A falling β would magnify λ/β, and the fit would overshoot by as much.
        # An untrained model lies on this bound, where the gradient of a clamp depends on torch's version.
        fall = beta / last_beta
        multiplier = multiplier * torch.where(fall <= 1, fall, 1)
        last_beta = torch.ones_like(last_beta) * beta

    aim = _add_scaled(corrected, multiplier, 1 / beta)  # Tx + λ/β
    gap, length = aim - fit, tau / (1 + rho * beta)
    trial = problem.dictionary.add_adjoint(profile, gap * length)  # α − τ Φᴴ(Φα + r − Tx − λ/β)
    proposed = _shrink_as_posed(problem, trial, tau / beta)
    proposed_fit = _observed(problem, problem.dictionary.synthesise(proposed))
    if problem.capped:
        profile, fit = capped_step(profile, fit, proposed, proposed_fit, length)
    else:
        profile, fit = proposed, proposed_fit
    explained = _add_scaled(fit, gap, rho * beta / (1 + rho * beta))  # Φα + r
    if problem.calibrate:
        change = calibration_change(problem, explained - aim)
        correction = correction + (change if relaxation is None else relaxation * change)
        corrected = torch.addcmul(problem.x * correction[0], problem.turned, correction[1])
    violation = explained - corrected
    multiplier = _add_scaled(multiplier, violation, -dual_step * beta)
    return State(profile, fit, correction, corrected, multiplier, violation, state.profile, state.fit, last_beta)


def capped_step(
    profile: Tensor, fit: Tensor, proposed: Tensor, proposed_fit: Tensor, length: Tensor | float
) -> tuple[Tensor, Tensor]:
    """α + θ Δα and its fit, with θ = min(1, ‖Δα‖² / (length · ‖ΦΔα‖²)) for each snapshot.

    That is the step-size condition along the one direction that matters, so the step lowers the objective
    of its subproblem however large τ is. θ is 1 for τ ≤ 1.
    """
    change, fit_change = proposed - profile, proposed_fit - fit
    moved, seen = (part.square().sum((0, 2, 4))[:, None, :, None] for part in (change, fit_change))
    # In logarithms, because the gradient of the ratio overflows where the profile stands still.
    theta = ((moved + TINY_POWER).log() - (length * seen + TINY_POWER).log()).clamp_max(0).exp()
    return torch.addcmul(profile, change, theta), torch.addcmul(fit, fit_change, theta)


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
        ratio = torch.addcmul(real * real, imag, imag) * (1 / (threshold.square() + 1e-36))
    else:
        ratio = torch.addcmul(real.new_zeros(()), real, real, value=threshold**-2)
        ratio = torch.addcmul(ratio, imag, imag, value=threshold**-2)
    if joint:
        ratio = ratio.mean(-2, keepdim=True)
    if overwrite and not ratio.requires_grad and not torch.compiler.is_compiling() and is_readable(ratio):
        return profile.addcmul_(profile, ratio.clamp_min_(1).rsqrt_(), value=-1)
    return torch.addcmul(profile, profile, ratio.clamp_min(1).rsqrt(), value=-1)


def calibration_change(problem: Problem, miss: Tensor) -> Tensor:
    """The paper's t_m = (b_m + γ) / a_m as a change from the present t, given `miss` = z − Tx."""
    correlation = torch.stack([(part * miss).sum((0, 2, 3)) for part in (problem.x, problem.turned)])  # Σ x* · miss
    free = correlation[:, :, None, None] * problem.inverse_energy
    return torch.addcmul(free, problem.share, free.sum(-1, keepdim=True), value=-1)  # γ keeps Σt as it is.


def _shrink_as_posed(problem: Problem, trial: Tensor, threshold: Tensor | float) -> Tensor:
    if problem.shrinkage is None:
        return shrink(trial, threshold, problem.joint, overwrite=True)
    profile = torch.complex(trial[0], trial[1]).transpose(1, 2)
    shrunken = problem.shrinkage(profile, threshold * torch.ones_like(problem.share[..., :1])).transpose(1, 2)
    return torch.stack([shrunken.real, shrunken.imag])


def _observed(problem: Problem, fit: Tensor) -> Tensor:
    """`fit` without the channels and the pulses that are left out."""
    if problem.projector is not None:
        by_real, by_imag = (torch.einsum("bkn,pbnlm->pbklm", part, fit) for part in problem.projector)
        fit = torch.stack([by_real[0] - by_imag[1], by_real[1] + by_imag[0]], -2).movedim(-2, 0)
    return fit * problem.live


def _add_scaled(base: Tensor, other: Tensor, scale: Tensor | float) -> Tensor:
    """base + scale · other, in one operation."""
    return torch.addcmul(base, other, scale) if isinstance(scale, Tensor) else torch.add(base, other, alpha=scale)

"""One step towards the most likely model: Newton's on the flaws, and then MacKay's on the powers and the noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.solvers.sbl.derivatives import Derivatives, derivatives
from torchstap.solvers.sbl.likelihood import Covariance, Hyperparameters, Likelihood, definite_inverse
from torchstap.support.arithmetic import TINY_POWER, squared_magnitude

# One step changes a gain by at most so many nepers. Far from the optimum, it could otherwise take one to zero.
LONGEST_GAIN_STEP = 1.0


class Pace(NamedTuple):
    """How the flaws move. Each is a number, or (B, 1).

    Attributes:
        precision: (B, P, P), that of their Gaussian prior about zero. None is no prior.
        length: Of the step, over Newton's.
        damping: Of the curvature that Gauss and Newton leave out, which is about that of log det R in a gain.
        caution: Or (B, P). Each flaw's own curvature is raised by this share. Where two flaws can stand in for each
            other, a long step along both would go beyond where the echoes are linear.
        drift: (B, P), added to the step.
    """

    precision: Tensor | None = None
    length: Tensor | float = 1.0
    damping: Tensor | float = 1.0
    caution: Tensor | float = 0.0
    drift: Tensor | float = 0.0


# Newton's own step.
PLAIN = Pace()


class Step(NamedTuple):
    """What one inverse of R gives.

    Attributes:
        flaws: As moved.
        resolution: (B, P, P). Its trace over some of the free numbers says how many of them the data determine.
        ratio: (B, Nd, Ns), mean_l |φᴴR⁻¹u_l|² / φᴴR⁻¹φ. It is 1 where the power is right.
        depth: (B, Nd, Ns), σ² φᴴR⁻¹φ / NM. It is 1 where there is only noise, and near 0 in clutter.
        noise_ratio: (B,), as `ratio` is for the noise.
        snapshots: L.
    """

    flaws: Tensor
    resolution: Tensor | None
    ratio: Tensor
    depth: Tensor
    noise_ratio: Tensor
    snapshots: int

    def shrinkage(self, sparsity: Tensor | float) -> Tensor:
        """What to divide the powers by, so that in the noise only those survive that are so many deviations up."""
        return (self.depth * (sparsity / self.snapshots**0.5)).add_(1)

    def applied_to(self, model: Hyperparameters, sparsity: float, estimate_noise: bool = False) -> Hyperparameters:
        """`model` after MacKay's rule."""
        noise = model.noise * self.noise_ratio if estimate_noise else model.noise
        return Hyperparameters((model.power * self.ratio).div_(self.shrinkage(sparsity)), noise, self.flaws)


def step(likelihood: Likelihood, model: Hyperparameters, pace: Pace | None = PLAIN) -> Step:
    """From `model`. Without a `pace` the flaws stay. Problems that share their flaws take one step together."""
    covariance, unknowns = likelihood.at(model), likelihood.unknowns
    if pace is None or not len(unknowns.slots):
        return _evidence(covariance, likelihood.corrected(model.flaws), model.flaws, None)
    slope = derivatives(covariance)
    flaws, resolution = _newton(likelihood, model.flaws, slope, pace)
    x = likelihood.corrected(flaws)
    if unknowns.spatial:  # Taking their echoes out of the data spares a second inverse.
        x = x - slope.echoes.of_array(*unknowns.parts(flaws - model.flaws)[1:3])
    return _evidence(covariance, x, flaws, resolution)


def _newton(likelihood: Likelihood, flaws: Tensor, slope: Derivatives, pace: Pace) -> tuple[Tensor, Tensor]:
    unknowns, channels, (_, snapshots, pulses, _) = likelihood.unknowns, likelihood.channels, likelihood.x.shape
    gradient, observed = slope.gradient[..., None], slope.hessian
    damping = 2 * snapshots * pulses * pace.damping + pace.caution * observed.diagonal(0, 1, 2)
    if len(flaws) < len(gradient):
        gradient, observed, damping = (part.sum(0, True) for part in (gradient, observed, damping))
        channels = channels.any(0, True)
    hessian = observed + damping.diag_embed()
    if pace.precision is not None:
        gradient = gradient + pace.precision @ unknowns.free(flaws)[..., None]
        hessian = hessian + pace.precision
    posterior = definite_inverse(hessian)
    change = unknowns.parts(unknowns.vector(-(posterior @ gradient)[..., 0]))
    # The data are linear in 1 / c, so that is where the step is exact.
    gains = -(1 - change.gains + TINY_POWER).log()
    gains = torch.complex(gains.real.clamp(-LONGEST_GAIN_STEP, LONGEST_GAIN_STEP), gains.imag)
    flaws = flaws + pace.length * change._replace(gains=gains).joined()
    if isinstance(pace.drift, Tensor):
        flaws = flaws + unknowns.vector(pace.drift)
    moved = unknowns.parts(flaws)
    mean = (moved.gains * channels).sum(1, True) / channels.sum(1, True)  # No data can tell a common factor.
    return moved._replace(gains=(moved.gains - mean) * channels).joined(), posterior @ observed


def _evidence(covariance: Covariance, x: Tensor, flaws: Tensor, resolution: Tensor | None) -> Step:
    whitened = covariance.whiten(x)
    expected = covariance.expected().clamp_min_(TINY_POWER**2)
    real = covariance.model.power.dtype
    ratio = covariance.mean_response(whitened).clamp_min_(0).div_(expected).to(real)
    depth = expected.to(real) * (covariance.loading / x.shape[2:].numel()).to(real)[:, None, None]
    noise = squared_magnitude(whitened).sum((2, 3)).mean(1) / covariance.inverse_trace()
    return Step(flaws, resolution, ratio, depth, noise, x.shape[1])

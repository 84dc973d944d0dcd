"""JIE-ADM one iteration at a time, on complex tensors, for those who build a variant. `JIEADM` states the updates."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.model import Dictionary
from torchstap.solvers.channels import find_dead_channels, heard_pulses
from torchstap.solvers.jie_adm.real_step import Shrinkage
from torchstap.support.arithmetic import TINY_POWER, divide_out, squared_magnitude
from torchstap.support.checks import InputError, check_complex, check_positive
from torchstap.support.execution import full_precision


class State(NamedTuple):
    """The iterates of a batch (...) of problems. `_replace` changes one between two steps.

    Attributes:
        profile: α, (..., L, Nd, Ns), as in a `Solution`.
        gain_phase: c = 1 / t, (..., M). Zero on a dead channel.
        multiplier: λ, (..., L, N, M).
    """

    profile: Tensor
    gain_phase: Tensor
    multiplier: Tensor


def start(dictionary: Dictionary, x: Tensor) -> State:
    """α = 0, λ = 0 and c = 1 on the live channels, for snapshots `x` (..., L, N, M) of unit noise power."""
    _check(dictionary, x)
    live = ~find_dead_channels(x, heard_pulses(x))
    profile = x.new_zeros(*x.shape[:-2], dictionary.doppler_bins, dictionary.spatial_bins)
    return State(profile, live.to(x.dtype), torch.zeros_like(x))


def step(
    dictionary: Dictionary,
    x: Tensor,
    state: State,
    *,
    beta: Tensor | float = 0.1,
    rho: Tensor | float = 0.01,
    tau: Tensor | float = 0.99,
    shrinkage: Shrinkage | None = None,
) -> State:
    """One iteration. So many of them from `start` equal `JIEADM` with that `max_iter`, `tol=0` and `noise_power=1`.

    Args:
        dictionary: Φ.
        x: As for `start`. A pulse that is zero in all snapshots is left out.
        state: From `start`, or from the last step.
        beta: β. Like ρ and τ, it is a number, or a tensor (...) with a value for each problem.
        rho: ρ.
        tau: τ.
        shrinkage: In place of the soft threshold, as for `JIEADM`. Bind any `layer` with `functools.partial`.
    """
    _check(dictionary, x)
    check_complex("state.multiplier", state.multiplier, "the shape of x", tuple(x.shape))
    beta, rho, tau = _by_problem("beta", beta, x), _by_problem("rho", rho, x), _by_problem("tau", tau, x)
    gain_phase = state.gain_phase[..., None, None, :]
    observed = heard_pulses(x)[..., None, :, None] & (gain_phase != 0)
    norm = dictionary.doppler_bins**0.5 * dictionary.spatial_norm(x.device).to(x.real.dtype)  # ‖Φ‖

    with full_precision(x.device):
        aim = divide_out(x, gain_phase) * observed + state.multiplier / beta  # Tx + λ/β
        gap = aim - dictionary(state.profile) * observed
        residual = rho * beta / (1 + rho * beta) * gap
        trial = norm * state.profile + tau * dictionary.adjoint(gap - residual) / norm
        profile = _shrunken(trial, tau / beta, shrinkage or _soft) / norm

        explained = dictionary(profile) * observed + residual
        correction = _fitted_correction(x * observed, explained - aim, gain_phase)
        multiplier = state.multiplier - beta * (explained - correction * x * observed)
    return State(profile, divide_out(torch.ones_like(correction), correction)[..., 0, 0, :], multiplier)


def _check(dictionary: Dictionary, x: Tensor) -> None:
    check_complex("x", x, "(..., snapshot, pulse, element)", (None, dictionary.pulses, dictionary.elements))


def _by_problem(name: str, value: Tensor | float, x: Tensor) -> Tensor:
    """(..., 1, 1, 1)."""
    batch = x.shape[:-3]
    if not isinstance(value, Tensor):
        return x.real.new_full((*batch, 1, 1, 1), check_positive(name, value))
    if value.is_complex() or (value.numel() != 1 and value.shape not in (batch, (*batch, 1, 1, 1))):
        raise InputError(
            f"{name} is {value.dtype} of shape {tuple(value.shape)}; expected one real number, "
            f"or one for each problem, {tuple(batch)}"
        )
    return value.to(x.real).reshape(-1).expand(batch.numel()).reshape(*batch, 1, 1, 1)


def _shrunken(profile: Tensor, threshold: Tensor, shrinkage: Shrinkage) -> Tensor:
    """A shrinkage takes one axis of problems."""
    return shrinkage(profile.reshape(-1, *profile.shape[-3:]), threshold.reshape(-1, 1, 1, 1)).reshape(profile.shape)


def _soft(profile: Tensor, threshold: Tensor) -> Tensor:
    """Written on the power, so that its gradient is finite at 0."""
    return profile * (1 - (squared_magnitude(profile) / threshold.square()).clamp_min(1).rsqrt())


def _fitted_correction(x: Tensor, miss: Tensor, gain_phase: Tensor) -> Tensor:
    """t (..., 1, 1, M), changed by least squares to take up the `miss`, with the sum that it has."""
    energy = squared_magnitude(x).sum((-3, -2), keepdim=True)
    weight = (energy > TINY_POWER) / energy.clamp_min(TINY_POWER)
    change = weight * (x.conj() * miss).sum((-3, -2), keepdim=True)
    total = weight.sum(-1, keepdim=True)
    change = change - weight / total.where(total > 0, 1) * change.sum(-1, keepdim=True)
    return divide_out(torch.ones_like(gain_phase), gain_phase) + change

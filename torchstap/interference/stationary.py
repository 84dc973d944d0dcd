"""The filters of a solution whose NM × NM covariance is too large to form."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchstap.interference.amf import adaptive_weights, unit_output
from torchstap.interference.precision import Precision, quadratic_form
from torchstap.model import ArrayFlaws, steering, toeplitz
from torchstap.solvers import Solution
from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.execution import is_readable

# Q² is the derivative of −Q in the noise power. It is taken over a rise by this share, and is then good to as much.
NOISE_STEP = 1e-3


@dataclass(frozen=True)
class Stationary:
    """B covariances that are block Toeplitz once the pulses' phases are divided out, and their inverses Q.

    Attributes:
        lags: (B, N, M, M) in complex128, of the interference without the noise.
        noise_power: (B,).
        pulse_phase: (B, N).
        pulse_mask: (B, N), false for a pulse to give no weight.
    """

    lags: Tensor
    noise_power: Tensor
    pulse_phase: Tensor | None = None
    pulse_mask: Tensor | None = None

    @classmethod
    def of(cls, solution: Solution, pulse_mask: Tensor | None = None, lags: Tensor | None = None) -> "Stationary":
        """Of all the problems of `solution` in one batch. Any `lags` stand for its `clutter_lags`."""
        batch, gain = solution.gain_phase.shape[:-1], solution.gain_phase.to(torch.complex128)
        lags = solution.clutter_lags() if lags is None else lags
        lags = gain[..., None, :, None] * lags * gain[..., None, None, :].conj()
        phase, mask = (
            None if part is None else part.expand(*batch, -1).reshape(batch.numel(), -1)
            for part in (solution.pulse_phase, pulse_mask)
        )
        return cls(lags.reshape(-1, *lags.shape[-3:]), solution.noise_power.double().flatten(), phase, mask)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Stationary":
        """With `change` applied to each tensor. An inverse that has been found is kept."""
        phase, mask = (None if part is None else change(part) for part in (self.pulse_phase, self.pulse_mask))
        other = Stationary(change(self.lags), change(self.noise_power), phase, mask)
        if "inverse" in vars(self):
            vars(other)["inverse"] = self.inverse.map(change)
        return other

    @cached_property
    def inverse(self) -> toeplitz.ToeplitzInverse:
        """Without the pulses' phases."""
        missing = toeplitz.marked_missing(self.pulse_mask)
        return toeplitz.ToeplitzInverse.of(toeplitz.loaded(self.lags, self.noise_power), missing=missing)

    def unturned(self, x: Tensor) -> Tensor:
        """Snapshots (B, L, N, M) in complex128, without the pulses' phases."""
        x = x.to(self.lags)
        return x if self.pulse_phase is None else x * self.pulse_phase[:, None, :, None].conj()

    def solve(self, x: Tensor) -> Tensor:
        """Qx, for snapshots (B, L, N, M)."""
        solved = self.inverse(self.unturned(x))
        return solved if self.pulse_phase is None else solved * self.pulse_phase[:, None, :, None]

    def form_lags(self, turned: bool) -> tuple[Tensor, Tensor]:
        """For `quadratic_form`, to give sᴴQs and ‖Qs‖². The vectors s have the pulses' phases if they are `turned`."""
        phase = None if turned else self.pulse_phase
        noisier = replace(self, noise_power=self.noise_power * (1 + NOISE_STEP))
        sums, lowered = (one.inverse.lag_sums(phase) for one in (self, noisier))
        squared = (sums - lowered) * ((1 + 1 / NOISE_STEP) / self.noise_power)[:, None, None, None]
        gain, noise = (torch.cat([part[:, :1], 2 * part[:, 1:]], 1) for part in (sums, squared))
        return gain, noise


def solution_weights(solution: Solution, doppler: Tensor, spatial: Tensor) -> Tensor:
    """The `adaptive_weights` (..., D, S, N, M) of `solution` in complex128, by the quicker way for its size."""
    dictionary, gain_phase = solution.dictionary, solution.gain_phase
    if toeplitz.pays(dictionary.pulses, dictionary.elements) and is_readable(gain_phase):
        return stationary_weights(solution, Stationary.of(solution), doppler, spatial)
    covariance = solution.covariance(torch.complex128)
    return adaptive_weights(covariance, gain_phase, doppler, spatial, None, dictionary, solution.flaws)


def stationary_weights(solution: Solution, covariance: Stationary, doppler: Tensor, spatial: Tensor) -> Tensor:
    """`solution_weights` for a `covariance` that was made from it."""
    vectors = solution.steering(doppler, spatial)
    steer = vectors.to(torch.complex128).reshape(len(covariance.lags), -1, *vectors.shape[-2:])
    return unit_output(steer.flatten(2), covariance.solve(steer).flatten(2), 2).view(vectors.shape)


def filter_outputs(
    solution: Solution, covariance: Stationary, cells: Tensor, doppler: Tensor, spatial: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """What the `stationary_weights` w give, which are too many to form for every Doppler and look.

    Returns:
        |wᴴx|² (B, T, D, S) for the `cells` (B, T, N, M), and then |wᴴs|² and ‖w‖², both (B, D, S).
    """
    dictionary = solution.dictionary
    across = (solution.flaws or ArrayFlaws()).response(dictionary, dictionary.nominal.as_looks(spatial))
    across = solution.gain_phase[:, None] * across
    gain, noise = (quadratic_form(lags, doppler, across) for lags in covariance.form_lags(turned=True))
    beams = covariance.inverse(covariance.unturned(cells)) @ across[:, None].mH
    return squared_magnitude(steering(doppler, dictionary.pulses).conj() @ beams) / gain[:, None], gain, noise / gain


class StationaryPrecision(Precision):
    """The `Precision` of a `Stationary` covariance. It forms its `matrix` only if that is asked for."""

    def __init__(self, covariance: Stationary) -> None:
        self.covariance = covariance
        vars(self).update(pulses=covariance.lags.shape[1])

    def __len__(self) -> int:
        return len(self.covariance.lags)

    def __getitem__(self, index: slice | Tensor) -> "StationaryPrecision":
        return self._mapped(lambda part: part[index])

    def to(self, device: torch.device) -> "StationaryPrecision":
        return self._mapped(lambda part: part.to(device))

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> "StationaryPrecision":
        other = StationaryPrecision(self.covariance.map(change))
        if "_form_lags" in vars(self):
            vars(other)["_form_lags"] = tuple(map(change, self._form_lags))
        return other

    @property
    def banded(self) -> bool:
        return False

    def without(self, missing: tuple[int, ...]) -> "StationaryPrecision":
        if not missing:
            return self
        covariance = self.covariance
        mask = torch.ones_like(covariance.lags[:, :, 0, 0], dtype=torch.bool)
        mask[:, list(missing)] = False
        mask = mask if covariance.pulse_mask is None else mask & covariance.pulse_mask
        return StationaryPrecision(replace(covariance, pulse_mask=mask))

    def __call__(self, x: Tensor) -> Tensor:
        return self.covariance.solve(x)

    @cached_property
    def matrix(self) -> Tensor:
        count, pulses, elements, _ = self.covariance.lags.shape
        identity = torch.eye(pulses * elements, device=self.covariance.lags.device).view(-1, pulses, elements)
        return self(identity.expand(count, -1, -1, -1)).movedim(1, 3).unflatten(3, (pulses, elements))

    @cached_property
    def _form_lags(self) -> tuple[Tensor, Tensor]:
        return self.covariance.form_lags(turned=False)

    @property
    def gain_lags(self) -> Tensor:
        return self._form_lags[0]

    @property
    def noise_lags(self) -> Tensor:
        return self._form_lags[1]

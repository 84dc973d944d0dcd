"""What every solver returns."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.model import ArrayFlaws, Dictionary, blocks, lags
from torchstap.support.devices import resident


class History(NamedTuple):
    """Progress by iteration, (..., iterations), in the units of β and ρ. A stopped problem repeats its last value.

    Attributes:
        residual: ‖Φα + r − Tx‖, the violation of the splitting constraint.
        objective: ‖α‖₁ + ‖Tx − Φα‖² / 2ρ.
    """

    residual: Tensor
    objective: Tensor


class FinePower(NamedTuple):
    """The `power` (..., Nd, Ns) of each point of a finer grid than the caller's, which `dictionary` has."""

    dictionary: Dictionary
    power: Tensor


@dataclass(frozen=True)
class Solution:
    """The recovery of a batch (...) of problems: x ≈ gain_phase · dictionary(profile), through any `flaws`.

    Attributes:
        profile: α, (..., L, Nd, Ns), in the data's units.
        gain_phase: c, (..., M). Zero on a dead channel.
        iterations: (...), iterations run.
        converged: (...), whether the stopping rule ended the run.
        dead_channels: (..., M), true where a channel was left out of the fit.
        noise_power: (...), as given to the solver or as it estimated.
        dictionary: The grid of `profile`.
        prior_power: (..., Nd, Ns), from a solver that estimates each grid point's variance.
        history: On request, from the ADM solvers.
        fine: From a solver that works on a finer grid. The covariance is formed from it.
        flaws: The displacement, the coupling and the pulse phases, from a solver that finds them.
    """

    profile: Tensor
    gain_phase: Tensor
    iterations: Tensor
    converged: Tensor
    dead_channels: Tensor
    noise_power: Tensor
    dictionary: Dictionary
    prior_power: Tensor | None = None
    history: History | None = None
    fine: FinePower | None = None
    flaws: ArrayFlaws | None = None

    @property
    def power(self) -> Tensor:
        """(..., Nd, Ns): `prior_power` if there is one, else the mean of |profile|² over the snapshots."""
        if self.prior_power is not None:
            return self.prior_power
        parts = torch.view_as_real(self.profile.resolve_conj())
        real, imaginary = (parts * parts).sum(-4).unbind(-1)
        return (real + imaginary) / parts.shape[-4]

    def covariance(self, dtype: torch.dtype | None = None) -> Tensor:
        """C Φ diag(power) Φᴴ Cᴴ + noise, (..., NM, NM), on the `fine` grid and through the `flaws` if there are any.

        Args:
            dtype: The profile's by default. Ask for complex128 before inverting the matrix: from
                a CNR of about 40 dB, single precision rounds the noise floor away.
        """
        dtype = dtype or self.profile.dtype
        grid, power = self.fine or (self.dictionary, self.power)
        gram = lags.gram if self.flaws is None else self.flaws.gram
        return self.as_received(gram(grid, power.to(dtype.to_real())))

    def clutter_lags(self) -> Tensor:
        """(..., N, M, M) in complex128: the clutter's correlation between pulses 0, 1, … apart.

        It is the first block column of `covariance`, without the gains, the `pulse_phase` and the noise.
        """
        grid, power = self.fine or (self.dictionary, self.power)
        response = (self.flaws or ArrayFlaws()).response(grid, resident(grid.looks, power.device))
        return blocks.lags_through(response.mT, blocks.pulse_lags(grid, power.double()))

    @property
    def pulse_phase(self) -> Tensor | None:
        """(..., N) in complex128, that of the dictionary and of the `flaws` together, if either has one."""
        parts = (self.dictionary.pulse_phase, self.flaws and self.flaws.pulse_phase)
        phases = [part.to(self.gain_phase.device, torch.complex128) for part in parts if isinstance(part, Tensor)]
        return reduce(torch.mul, phases) if phases else None

    def echoes(self) -> Tensor:
        """(..., L, N, M), the snapshots that the profiles give through the radar as it was found."""
        ideal = (
            self.dictionary(self.profile) if self.flaws is None else self.flaws.echoes(self.dictionary, self.profile)
        )
        return self.gain_phase[..., None, None, :] * ideal

    def steering(self, doppler: Tensor, spatial: Tensor) -> Tensor:
        """The steering vectors (..., D, S, N, M) of the radar as it was found, at `doppler` (D,) and S looks."""
        vectors = (self.flaws or ArrayFlaws()).steering(self.dictionary, doppler.to(self.gain_phase.device), spatial)
        return self.gain_phase[..., None, None, None, :] * vectors

    def as_received(self, clutter: Tensor) -> Tensor:
        """The covariance `clutter` (..., NM, NM) before the gains, through the calibration and with the noise."""
        gain, pulses = self.gain_phase.to(clutter.dtype), self.dictionary.pulses
        pairs = gain[..., :, None] * gain.conj().tile(pulses)[..., None, :]
        noise = torch.diag_embed(self.noise_power[..., None].to(gain).expand(*pairs.shape[:-2], pairs.shape[-1]))
        noise, clutter = (part.unflatten(-2, (pulses, -1)) for part in (noise, clutter))
        return noise.addcmul(clutter, pairs[..., None, :, :]).flatten(-3, -2)

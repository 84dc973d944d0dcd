"""The likelihood of clutter on a grid, seen through a flawed radar.

Once its gains and pulse phases are divided out, a snapshot u has the covariance

    R = Φ diag(p) Φᴴ + σ²I

where the columns of Φ are those of the grid, through the displaced elements and their coupling. The cost of a
snapshot is its negative log-likelihood: uᴴR⁻¹u + log det R + 2N Σ_m log|c_m|, with c the gains.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstap.model import Dictionary, blocks, lags, toeplitz
from torchstap.model.dictionary import steering_matrix
from torchstap.model.flaws import cosines
from torchstap.solvers.channels import restrict
from torchstap.solvers.sbl.unknowns import Unknowns
from torchstap.support.arithmetic import TINY_POWER, inverse_from, squared_magnitude
from torchstap.support.devices import resident
from torchstap.support.execution import is_readable

# The noise is never taken to be below this share of the total power, which keeps R invertible.
LOWEST_NOISE = 1e-12
# The dense inverse of a Fourier grid takes real arithmetic alone, so it stays the quicker one up to so many samples.
LARGEST_REAL_INVERSE = 512


class Hyperparameters(NamedTuple):
    """The parameters of B problems.

    Attributes:
        power: p, (B, Nd, Ns).
        noise: σ², (B,).
        flaws: (B, J) as `Unknowns` lays them out, or (1, J) if the problems share them.
    """

    power: Tensor
    noise: Tensor
    flaws: Tensor


@dataclass(frozen=True)
class Likelihood:
    """Of B problems `x` (B, L, N, M) in complex128, which are zero where not `live` (B, NM).

    If `every_pulse` is known to have data, a GPU need not be asked which are missing.
    """

    x: Tensor
    live: Tensor
    grid: Dictionary
    unknowns: Unknowns
    every_pulse: bool = False

    @cached_property
    def whole(self) -> bool:
        """Whether every sample is known to be live."""
        return is_readable(self.live) and bool(self.live.all())

    @cached_property
    def channels(self) -> Tensor:
        """(B, M), true for a channel with any live sample."""
        return self.live.view(-1, *self.x.shape[2:]).any(1)

    @cached_property
    def missing(self) -> Tensor | None:
        """The pulses that are `toeplitz.marked_missing`."""
        return None if self.every_pulse else toeplitz.marked_missing(self.live.view(-1, *self.x.shape[2:]).any(2))

    @property
    def recursive(self) -> bool:
        """Whether R is inverted by `toeplitz`, which `torch.func` and an export cannot trace."""
        pulses, elements = self.x.shape[2:]
        if self.fourier and pulses * elements <= LARGEST_REAL_INVERSE:
            return False
        return toeplitz.pays(pulses, elements) and is_readable(self.live)

    @cached_property
    def fourier(self) -> bool:
        """Whether Φ is a Fourier matrix, which the quicker products of `lags` need."""
        return self.grid.uniform and not self.unknowns.spatial

    @cached_property
    def field(self) -> Tensor:
        """(M, Ns), the elements' response to the grid."""
        return self.grid.field(resident(self.grid.looks, self.x.device)).T.contiguous()

    @cached_property
    def cosines(self) -> Tensor:
        """(axes, Ns), of the grid's directions along the axes of a displacement."""
        return self.unknowns.axes @ cosines(self.grid.nominal, resident(self.grid.looks, self.x.device)).T

    def on(self, grid: Dictionary) -> "Likelihood":
        """On another `grid`, without asking the device again whether all is live."""
        other = replace(self, grid=grid)
        vars(other).update({name: value for name, value in vars(self).items() if name in ("whole", "missing")})
        return other

    def corrected(self, flaws: Tensor) -> Tensor:
        """u, (B, L, N, M)."""
        gains, _, _, phases = self.unknowns.parts(flaws)
        logarithm = gains[:, None] + 1j * phases[..., None] if self.unknowns.pulses else gains[:, None]
        return self.grid.turned(self.x, back=True) * (-logarithm[:, None]).exp()

    def periodogram(self, flaws: Tensor) -> Tensor:
        """(B, Nd, Ns), in which white noise has its own power."""
        response = Sight(self, flaws).mean_response(self.corrected(flaws))
        return response.clamp_min(0) / self.x.shape[2:].numel()

    def at(self, model: Hyperparameters) -> "Covariance":
        return (ToeplitzCovariance if self.recursive else Covariance)(self, model)


class Sight:
    """How the radars with these `flaws` see the grid of a `likelihood`."""

    def __init__(self, likelihood: Likelihood, flaws: Tensor) -> None:
        self.likelihood, self.flaws, self.grid = likelihood, flaws, likelihood.grid

    @cached_property
    def field(self) -> Tensor:
        """(B or 1, M, Ns), the response of the displaced elements."""
        likelihood = self.likelihood
        if not len(likelihood.unknowns.axes):
            return likelihood.field[None]
        phase = likelihood.unknowns.parts(self.flaws).positions @ likelihood.cosines
        return likelihood.field * torch.complex(phase.cos(), phase.sin())

    @cached_property
    def mixing(self) -> Tensor:
        """(B or 1, M, M), from the elements to the channels, without the gains."""
        mixing = torch.eye(self.grid.elements, dtype=self.flaws.dtype, device=self.flaws.device)[None]
        for further in (self.grid.mixing, self.likelihood.unknowns.physical(self.flaws).coupling):
            mixing = mixing if further is None else resident(further, mixing.device).to(mixing) @ mixing
        return mixing

    @cached_property
    def spatial(self) -> Tensor:
        """(B or 1, M, Ns), the spatial factor of Φ."""
        return self.mixing @ self.field

    @cached_property
    def pairs(self) -> Tensor | None:
        """([B,] M · M, Ns), the `field` at each element times the conjugate of that at each other.

        They turn each sum over the grid into one product. With far more elements than pulses they are too large.
        """
        if self.grid.elements > 2 * self.grid.pulses:
            return None
        return (self.field[:, :, None] * self.field[:, None].conj()).flatten(1, 2).squeeze(0)

    def forms(self, sums: Tensor) -> Tensor:
        """diag(Φᴴ A Φ) (B, Nd, Ns), from the `lag_sums` of a Hermitian matrix A."""
        at_elements = self.mixing[:, None].mH @ sums @ self.mixing[:, None]
        if self.pairs is None:
            by_beam = (at_elements @ self.field[:, None] * self.field[:, None].conj()).sum(2)
        else:
            by_beam = at_elements.mT.flatten(2) @ self.pairs
        return blocks.over_doppler(by_beam, self.grid.doppler_bins)

    def mean_response(self, x: Tensor) -> Tensor:
        """mean_l |Φᴴx_l|², (B, Nd, Ns)."""
        if self.likelihood.fourier:
            return lags.mean_response(self.grid, x)
        return self.forms(toeplitz.outer_sums(x, x) / x.shape[1])


class Covariance(Sight):
    """R for one `model`, and what follows from it."""

    def __init__(self, likelihood: Likelihood, model: Hyperparameters) -> None:
        super().__init__(likelihood, model.flaws)
        self.model = model
        self.loading = torch.maximum(model.noise, LOWEST_NOISE * model.power.sum((1, 2)).double() + TINY_POWER)

    @cached_property
    def correlations(self) -> Tensor:
        """(B, 1 + axes, N, M, M), of the clutter at the elements by lag: as it is, and times each cosine."""
        weights = pad(self.likelihood.cosines, (0, 0, 1, 0), value=1)
        by_lag = blocks.pulse_lags(self.grid, self.model.power.double())[:, None] * weights[:, None]
        (pulses, elements), by_lag = self.grid.sizes[:2], by_lag.flatten(1, 2)
        if self.pairs is None:
            found = (self.field[:, None] * by_lag[:, :, None]).flatten(1, 2) @ self.field.mH
        else:
            found = by_lag @ self.pairs.mT
        return found.view(len(by_lag), -1, pulses, elements, elements)

    @property
    def clutter_lags(self) -> Tensor:
        """(B, N, M, M), the `correlations` in the channels."""
        return self.mixing[:, None] @ self.correlations[:, 0] @ self.mixing[:, None].mH

    def _matrix(self) -> Tensor:
        """R, with the samples that are not live cut off from the others."""
        if self.likelihood.fourier:
            clutter = lags.gram(self.grid, self.model.power.double())
        else:
            clutter = blocks.toeplitz(self.clutter_lags)
        clutter = restrict(clutter, self.likelihood.live)
        return clutter.diagonal_scatter(clutter.diagonal(0, 1, 2) + self.loading[:, None], 0, 1, 2)

    @cached_property
    def inverse(self) -> Tensor:
        """R⁻¹ (B, NM, NM) over the live samples, and zero elsewhere."""
        if self.likelihood.fourier and self.likelihood.whole:
            return lags.gram_inverse(self.grid, self.model.power.double(), self.loading)
        return restrict(definite_inverse(self._matrix()), self.likelihood.live)

    @cached_property
    def inverse_sums(self) -> Tensor:
        """(B, N, M, M), the `lag_sums` of R⁻¹."""
        return blocks.lag_sums(self.inverse.view(-1, *self.grid.sizes[:2] * 2))

    def whiten(self, x: Tensor) -> Tensor:
        """R⁻¹x for snapshots (B, L, N, M)."""
        return (x.flatten(2) @ self.inverse.mT).view(x.shape)

    def inverse_trace(self) -> Tensor:
        """(B,)."""
        return self.inverse.diagonal(0, 1, 2).real.sum(1)

    def expected(self) -> Tensor:
        """φᴴR⁻¹φ for each column of Φ, (B, Nd, Ns)."""
        if self.likelihood.fourier:
            return lags.quadratic_forms(self.grid, self.inverse)
        return self.forms(self.inverse_sums)

    def amplitudes(self, factor: Tensor) -> Tensor:
        """(B, L, Nd, Ns), the posterior mean of each snapshot's profile, times a `factor` (B,)."""
        whitened = self.whiten(self.likelihood.corrected(self.flaws)) * factor[:, None, None, None]
        temporal = steering_matrix(self.grid.doppler_bins, 0, self.grid.pulses, whitened.dtype, whitened.device)
        response = (temporal.mH @ whitened).flatten(1, 2) @ self.spatial.conj()
        return self.model.power[:, None] * response.unflatten(1, (whitened.shape[1], -1))

    def costs(self) -> Tensor:
        """(B, L), of each snapshot, up to a constant."""
        likelihood = self.likelihood
        factor = torch.linalg.cholesky_ex(self._matrix()).L
        white = torch.linalg.solve_triangular(factor, likelihood.corrected(self.flaws).flatten(2).mT, upper=False)
        gains = likelihood.unknowns.parts(self.flaws).gains.real.tile(self.grid.pulses)
        volume = ((factor.diagonal(0, 1, 2).real.log() + gains) * likelihood.live).sum(1, keepdim=True)
        return squared_magnitude(white).sum(1) + 2 * volume


class ToeplitzCovariance(Covariance):
    """The same without an NM × NM matrix, but for the `costs`, which only short runs of pulses are judged by."""

    @cached_property
    def recursive_inverse(self) -> toeplitz.ToeplitzInverse:
        noisy = toeplitz.loaded(self.clutter_lags, self.loading)
        return toeplitz.ToeplitzInverse.of(noisy, self.likelihood.channels, self.likelihood.missing)

    @cached_property
    def inverse_sums(self) -> Tensor:
        return self.recursive_inverse.lag_sums()

    def whiten(self, x: Tensor) -> Tensor:
        return self.recursive_inverse(x)

    def inverse_trace(self) -> Tensor:
        return self.inverse_sums[:, 0].diagonal(0, 1, 2).real.sum(1)

    def expected(self) -> Tensor:
        return self.forms(self.inverse_sums)


def definite_inverse(matrix: Tensor) -> Tensor:
    """Of Hermitian, positive definite matrices. It does not wait for the device to say that they are."""
    return _DefiniteInverse.apply(matrix)


class _DefiniteInverse(torch.autograd.Function):
    """An inverse whose derivative is two products, where autograd would go back through the factor."""

    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor) -> Tensor:
        # LAPACK works by columns, so the transposes spare it two copies.
        return inverse_from(torch.linalg.cholesky_ex(matrix.mT).L).mT

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(output)
        ctx.save_for_forward(output)

    @staticmethod
    def backward(ctx: Any, change: Tensor) -> Tensor:
        (inverse,) = ctx.saved_tensors
        return -(inverse @ change @ inverse)

    jvp = backward

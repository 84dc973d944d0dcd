"""The likelihood of clutter under a dictionary, and its maximum: SBL's model, with the dictionary set free."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.model import LearnedDictionary, blocks, squared_magnitude
from torchstap.solvers.channels import restrict

# In each round the powers are updated so many times, and L-BFGS takes so many steps on the dictionary.
POWER_UPDATES, STEPS = 3, 12
# Each cell's cost rises by this times a term's sum of squares. That holds what the clutter does not show, and keeps
# coupling from shaping the beams to suit the grid. A flaw that matters costs far more.
STIFFNESS = {"gains": 0.2, "coupling": 20.0, "positions": 1.0, "pulse_phases": 0.2}
# As for `SBL`. Without it the grid would take up the noise.
SPARSITY = 3.0
# The noise is never taken to be below this share of the total power, which keeps R invertible.
LOWEST_NOISE = 1e-11


class Cells(NamedTuple):
    """B blocks of K cells, each block with a ridge of its own: `x` (B, K, NM), which is zero where not `live` (NM,)."""

    x: Tensor
    live: Tensor


@dataclass(frozen=True)
class Fit:
    """Each block's covariance is R = Φ diag(power) Φᴴ + noise · I.

    Attributes:
        dictionary: Φ. `improved` changes its parameters in place.
        power: (B, Nd, Ns).
        noise: ().
        least_noise: The lowest that it may become.
    """

    dictionary: LearnedDictionary
    power: Tensor
    noise: Tensor
    least_noise: float

    @classmethod
    def first(cls, dictionary: LearnedDictionary, cells: Cells, least_noise: float) -> "Fit":
        """From the periodogram."""
        with torch.no_grad():
            periodogram = blocks.quadratic_forms(dictionary, _scatter(cells.x)).clamp_min(0) / cells.live.sum()
        noise = periodogram.flatten().sort().values[periodogram.numel() // 10].clamp_min(least_noise)
        return cls(dictionary, periodogram / dictionary.columns, noise, least_noise)

    @torch.no_grad()
    def costs(self, cells: Cells) -> Tensor:
        """(B, K), each cell's negative log-likelihood, up to a constant."""
        return self._costs(blocks.gram(self.dictionary, self.power), cells)

    def improved(self, cells: Cells, rounds: int) -> "Fit":
        fit = self
        for _ in range(rounds):
            fit = fit.settled(cells)
            fit._move_dictionary(cells)
        return fit.settled(cells)

    @torch.no_grad()
    def settled(self, cells: Cells) -> "Fit":
        """With better powers and noise, by MacKay's rule."""
        fit = self
        for _ in range(POWER_UPDATES):
            factor = fit._factor(blocks.gram(fit.dictionary, fit.power), cells)
            inverse = restrict(torch.cholesky_inverse(factor), cells.live)
            whitened = cells.x @ inverse.mT
            seen, expected = blocks.quadratic_forms(fit.dictionary, torch.stack([_scatter(whitened), inverse]))
            ratio = squared_magnitude(whitened).mean(1).sum() / inverse.diagonal(0, 1, 2).real.sum()
            noise = (fit.noise * ratio).clamp_min(self.least_noise)
            expected = expected * (1 + fit.noise * expected * (SPARSITY / cells.x.shape[1] ** 0.5 / cells.live.sum()))
            fit = replace(fit, power=fit.power * seen.clamp_min(0) / expected.clamp_min(1e-300), noise=noise)
        return fit

    def _move_dictionary(self, cells: Cells) -> None:
        parameters = {name: value for name, value in self.dictionary.terms.items() if value.requires_grad}
        lags = blocks.pulse_lags(self.dictionary, self.power)
        if not parameters:
            return
        optimiser = torch.optim.LBFGS(
            parameters.values(), max_iter=STEPS, max_eval=2 * STEPS, line_search_fn="strong_wolfe"
        )

        def cost() -> Tensor:
            optimiser.zero_grad()
            penalty = sum(STIFFNESS[name] * value.square().sum() for name, value in parameters.items())
            total = (self._costs(blocks.gram_of_lags(self.dictionary, lags), cells) + penalty).sum()
            total.backward()
            return total

        optimiser.step(cost)

    def _factor(self, clutter: Tensor, cells: Cells) -> Tensor:
        noise = torch.maximum(self.noise, LOWEST_NOISE * self.power.sum((1, 2)).max())
        return torch.linalg.cholesky_ex(restrict(clutter, cells.live) + torch.where(cells.live, noise, 1).diag()).L

    def _costs(self, clutter: Tensor, cells: Cells) -> Tensor:
        factor = self._factor(clutter, cells)
        white = torch.linalg.solve_triangular(factor, cells.x.mT, upper=False)
        return squared_magnitude(white).sum(1) + 2 * factor.diagonal(0, 1, 2).real.log().sum(1, keepdim=True)


def _scatter(x: Tensor) -> Tensor:
    return x.mT @ x.conj() / x.shape[1]

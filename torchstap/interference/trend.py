"""An autoregression that changes along range, by derivative-based updating of runs of pulses.

The filter of a run z at the offset d is a polynomial in d. It is fitted as one filter on the extended run
[b₀(d) z, b₁(d) z, …], with polynomials b that are orthonormal over the training cells. That needs no geometry.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstap.interference.autoregression import FLOOR, LARGEST_WHOLE, continued, run_covariance, run_starts
from torchstap.interference.model import Layout, Model
from torchstap.interference.precision import Precision, cholesky
from torchstap.support.arithmetic import inverse_from

# Eigenvalues up to this share of the highest that noise alone would give are taken for noise.
NOISE_EDGE = 0.75
# The noise that the fit keeps. With all of it, a filter that turns quickly along range would be charged for noise
# that it passes in other cells, and the notch would widen. With none, the polynomials would run wild.
KEPT_NOISE = 0.1
# The polynomials also cancel some clutter by chance, so the fit shows about a third of it. Left so, the notch would be
# too shallow, and clutter would pass for targets.
CLUTTER_SCALE = 3.0


@dataclass(frozen=True)
class Trend(Model):
    """A model of interference that changes smoothly along range.

    Args:
        order: Of the autoregression.
        degree: Of the polynomials.
        cells: The training cells that it asks for.
        missing: The pulses that hold no data.
        floor: The eigenvalue of its covariance where there is only noise.
        clutter_scale: How many times the fitted clutter to allow for.
    """

    order: int
    degree: int
    cells: int = 40
    missing: tuple[int, ...] = ()
    floor: float = FLOOR
    clutter_scale: float = CLUTTER_SCALE

    def __str__(self) -> str:
        return "an autoregression that changes along range"

    def entries(self, pulses: int, elements: int) -> int:
        rows = (self.order + 1) * elements
        return (self.degree + 1) * rows**2 + 4 * min(pulses * elements, max(2 * rows, LARGEST_WHOLE)) ** 2

    def fit(self, cells: Tensor, places: Tensor, layout: Layout) -> Precision:
        pulses, elements = cells.shape[1:]
        trained, tested = _polynomials(places[layout.training], places[layout.tested], self.degree)
        extended = self._extended_covariance(cells, layout.training, trained)
        samples = layout.training.shape[1] * len(run_starts(pulses, self.order + 1, self.missing))
        values, vectors = torch.linalg.eigh(extended)
        edge = NOISE_EDGE * (1 + (values.shape[1] / samples) ** 0.5) ** 2
        values = torch.maximum((values - edge).clamp_min(0) + KEPT_NOISE, 1e-13 * values[:, -1:])
        root = (vectors * values.rsqrt()[:, None]).unflatten(1, (self.degree + 1, -1))
        # The best polynomial through a given filter at the tested cell leaves this covariance: a Schur complement.
        root = torch.einsum("gtp,gpij->gtij", torch.nn.functional.normalize(tested, dim=2).to(root), root).flatten(0, 1)
        covariance = inverse_from(cholesky(root @ root.mH))
        covariance.mul_(self.clutter_scale).diagonal(0, 1, 2).add_(self.floor - self.clutter_scale * KEPT_NOISE)
        return continued(covariance, pulses, elements).without(self.missing)

    def _extended_covariance(self, cells: Tensor, training: Tensor, polynomials: Tensor) -> Tensor:
        """Σ b_i b_j S over each fit's cells, from the covariances S of single cells, which the fits share."""
        distinct, where = training.unique(return_inverse=True)
        own = run_covariance(cells[distinct, None].to(torch.complex128), self.order + 1, self.missing)
        products = (polynomials[..., None] * polynomials[..., None, :]).flatten(2).mT
        weights = products @ (where[..., None] == torch.arange(len(distinct), device=cells.device)).double()
        sums = torch.view_as_complex((weights @ torch.view_as_real(own).flatten(1)).unflatten(2, (-1, 2)))
        terms, size = self.degree + 1, own.shape[1]
        return sums.view(-1, terms, terms, size, size).transpose(2, 3).reshape(-1, terms * size, terms * size)


def _polynomials(trained: Tensor, tested: Tensor, degree: int) -> tuple[Tensor, Tensor]:
    """The values (G, K, degree + 1) and (G, T, degree + 1) of polynomials that are orthonormal over `trained`."""
    low, high = trained.double().aminmax(dim=1, keepdim=True)
    offsets = (2 * torch.cat([trained, tested], 1) - low - high) / (high - low).clamp_min(1)
    powers = offsets[..., None] ** torch.arange(degree + 1, device=offsets.device)
    triangle = torch.linalg.qr(powers[:, : trained.shape[1]]).R
    values = torch.linalg.solve_triangular(triangle, powers, upper=True, left=False)
    return values[:, : trained.shape[1]], values[:, trained.shape[1] :]

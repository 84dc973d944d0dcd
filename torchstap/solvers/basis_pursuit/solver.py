"""Basis pursuit by a primal-dual interior-point method: the paper's BP-IPM."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchstap.model import Dictionary, lags
from torchstap.solvers.basis_pursuit.cones import Points, Scaling
from torchstap.solvers.channels import live_samples, restrict
from torchstap.solvers.solver import Recovery, Solver
from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.checks import check_count, check_positive

# The share of the way to a cone's boundary that one step may go.
STEP_BACK = 0.98


class BasisPursuit(Solver):
    """Basis pursuit by an interior-point method, the paper's BP-IPM.

    For each snapshot alone, without calibration and without gradients:

        minimise ‖α‖₁   subject to  ‖Φα − x‖₂ ≤ ε

    As a cone program this is: minimise Σ u_k subject to Φα + r = x and r₀ = ε, with |α_k| ≤ u_k and
    ‖r‖ ≤ r₀. Each of Mehrotra's predictor-corrector steps factorises one real matrix of size 2NM + 1,
    built from the lags of Φ.

    Args:
        dictionary: Φ.
        epsilon: ε, in units of the noise amplitude. The noise itself has a norm near √(NM).
        max_iter: The most steps; about 15 are needed.
        tol: A snapshot stops once its duality gap is this share of its objective.
        noise_power: Per element and pulse, in the data's units. None finds it, from about ten snapshots or more.
    """

    separable = True
    dense = True

    def __init__(
        self,
        dictionary: Dictionary,
        epsilon: float = 1e-3,
        max_iter: int = 500,
        tol: float = 1e-5,
        noise_power: float | None = None,
    ) -> None:
        super().__init__(dictionary, noise_power)
        dictionary.check_spans("BasisPursuit")
        self.epsilon = check_positive("epsilon", epsilon)
        self.max_iter = check_count("max_iter", max_iter)
        self.tol = check_positive("tol", tol)

    def recover(self, x: Tensor, live: Tensor, live_pulses: Tensor | None = None) -> Recovery:
        return Recovery(*_Search.apply(x.detach(), live_samples(live, live_pulses, x.shape[2]), self))

    def _recover_snapshots(self, x: Tensor, live: Tensor) -> Recovery:
        dictionary = self.dictionary
        norm = squared_magnitude(x).sum((1, 2, 3), keepdim=True).sqrt()
        converged = norm.flatten() <= self.epsilon  # Then α = 0 is the answer.
        iterations = torch.zeros_like(converged, dtype=torch.int64)
        profile = x.new_zeros(len(x), 1, dictionary.doppler_bins, dictionary.spatial_bins)

        active = (~converged).nonzero().flatten()
        if len(active):
            primal, dual = _start(dictionary, x[active, 0] / norm[active, 0], self.epsilon / norm[active, 0])
        for count in range(1, self.max_iter + 1):
            if not len(active):
                break
            primal, dual = _step(_Constraints(dictionary, live[active]), primal, dual)
            gap = _gap(primal, dual).flatten() / primal[0].head.sum((1, 2))
            sound = gap.isfinite()  # Rounding ends a run whose `tol` is out of reach; its last iterate stays.
            found = torch.complex(*primal[0].tail.unbind(1)).view(-1, *profile.shape[1:]) * norm[active]
            profile[active[sound]], iterations[active[sound]] = found[sound], count
            converged[active] = gap <= self.tol
            keep = sound & (gap > self.tol)
            if not keep.all():
                active = active[keep]
                primal, dual = ([Points(p.head[keep], p.tail[keep]) for p in side] for side in (primal, dual))
        return Recovery(profile, iterations, converged)


class _Search(torch.autograd.Function):
    """The search drops problems as they end, which `torch.func.vmap` cannot follow, so its axis joins the batch."""

    @staticmethod
    def forward(x: Tensor, live: Tensor, solver: BasisPursuit) -> tuple[Tensor, Tensor, Tensor]:
        return solver.recover_in_parts(x, live, solver._recover_snapshots)[:3]

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *arguments: Any) -> Any:
        *tensors, solver = arguments
        mapped = [
            value.expand(info.batch_size, *value.shape) if axis is None else value.movedim(axis, 0)
            for value, axis in zip(tensors, in_dims, strict=False)
        ]
        found = _Search.apply(*(value.flatten(0, 1) for value in mapped), solver)
        return tuple(value.unflatten(0, (info.batch_size, -1)) for value in found), (0, 0, 0)


@dataclass(frozen=True)
class _Constraints:
    """The map A from the points [(u, α), (r₀, r)] to (r₀, Re(Φα + r), Im(Φα + r)), which is (B, 2NM + 1, 1)."""

    dictionary: Dictionary
    live: Tensor

    def __call__(self, points: list[Points]) -> Tensor:
        grid, residual = points
        profile = torch.complex(*grid.tail.unbind(1)).unflatten(1, (self.dictionary.doppler_bins, -1))
        fit = self.dictionary(profile).flatten(1) * self.live
        return torch.cat([residual.head, torch.cat([fit.real, fit.imag], 1)[..., None] + residual.tail], 1)

    def adjoint(self, y: Tensor) -> list[Points]:
        snapshot = torch.complex(*y[:, 1:, 0].chunk(2, 1)) * self.live
        profile = self.dictionary.adjoint(snapshot.unflatten(1, (self.dictionary.pulses, -1))).flatten(1)
        tail = torch.stack([profile.real, profile.imag], 1)
        return [Points(torch.zeros_like(tail[:, :1]), tail), Points(y[:, :1], y[:, 1:])]

    def normal_matrix(self, scalings: list[Scaling]) -> Tensor:
        """A W² Aᵀ. On a grid point W² maps z to size² ((1 + |w|²) z + w² z*), where w is the axis's tail."""
        grid, residual = scalings
        shape = (len(self.live), self.dictionary.doppler_bins, -1)
        weight = torch.complex(*(grid.axis.tail * grid.size).unbind(1)).view(shape)
        plain = restrict(lags.gram(self.dictionary, (grid.size * grid.axis.head).square().view(shape)), self.live)
        conjugate = restrict(lags.pseudo_gram(self.dictionary, weight * weight), self.live)

        axis = torch.cat([residual.axis.head, residual.axis.tail], 1) * residual.size
        matrix = (2 * axis) * axis.mT
        diagonal = matrix.diagonal(0, 1, 2)
        diagonal[:, :1] -= residual.size[:, 0].square()
        diagonal[:, 1:] += residual.size[:, 0].square()
        real, imag = slice(1, 1 + plain.shape[-1]), slice(1 + plain.shape[-1], None)
        matrix[:, real, real].add_(plain.real).add_(conjugate.real)
        matrix[:, imag, imag].add_(plain.real).sub_(conjugate.real)
        matrix[:, imag, real].add_(plain.imag).add_(conjugate.imag)
        matrix[:, real, imag].sub_(plain.imag).add_(conjugate.imag)
        return matrix


def _start(dictionary: Dictionary, x: Tensor, epsilon: Tensor) -> tuple[list[Points], list[Points]]:
    """A feasible, well-centred pair: the least-norm α with r = 0, and no multiplier on Φα + r = x."""
    if not dictionary.uniform:  # Its rows are not orthogonal.
        spatial = dictionary.spatial_factor(x.dtype, x.device)
        x = torch.linalg.solve(spatial @ spatial.mH / dictionary.spatial_bins, x.mT).mT
    profile = dictionary.adjoint(x).flatten(1) / dictionary.columns
    tail = torch.stack([profile.real, profile.imag], 1)
    bound = 1.5 * squared_magnitude(profile).amax(1).sqrt()[:, None, None]
    head = torch.ones_like(tail[:, :1])
    zero = tail.new_zeros(len(x), 2 * x[0].numel(), 1)
    primal = [Points(bound * head, tail), Points(epsilon, zero)]
    return primal, [Points(head, torch.zeros_like(tail)), Points(bound / epsilon, zero)]


def _gap(primal: list[Points], dual: list[Points]) -> Tensor:
    return torch.stack([p.dot(d).sum(-1, keepdim=True) for p, d in zip(primal, dual, strict=True)]).sum(0)


def _step(constraints: _Constraints, primal: list[Points], dual: list[Points]) -> tuple[list[Points], list[Points]]:
    """One predictor and one corrector. Both sides stay feasible, so only the gap has to close."""
    scalings = [Scaling.between(p, d) for p, d in zip(primal, dual, strict=True)]
    scaled = [scaling(d) for scaling, d in zip(scalings, dual, strict=True)]
    factor, failed = torch.linalg.cholesky_ex(constraints.normal_matrix(scalings))

    def scale(points: list[Points]) -> list[Points]:
        return [scaling(point) for scaling, point in zip(scalings, points, strict=True)]

    def direction(aim: list[Points]) -> tuple[list[Points], list[Points], list[Points], Tensor]:
        """W⁻¹Δprimal and WΔdual that sum to `aim`, Δdual itself, and one over the longest step."""
        half = torch.linalg.solve_triangular(factor, constraints(scale(aim)), upper=False)
        dual_change = constraints.adjoint(torch.linalg.solve_triangular(factor.mT, half, upper=True))
        down = scale(dual_change)
        up = [a.plus(d, -1) for a, d in zip(aim, down, strict=True)]
        limits = [point.inverse_reach(change) for point, change in zip(scaled * 2, up + down, strict=True)]
        return up, down, dual_change, torch.stack(limits).amax(0)

    up, down, _, limit = direction([Points(-point.head, -point.tail) for point in scaled])
    cones = sum(point.head.shape[-1] for point in scaled)
    centre = (1 - 1 / limit.clamp_min(1)) ** 3 * _gap(primal, dual) / cones
    aim = []
    for point, second_order in zip(scaled, map(Points.product, up, down), strict=True):
        aim.append(Points(centre - second_order.head, -second_order.tail).divide(point).plus(point, -1))
    up, _, dual_change, limit = direction(aim)
    length = torch.where(failed[:, None, None] == 0, 1 / (limit / STEP_BACK).clamp_min(1), torch.nan)
    return (
        [point.plus(change, length) for point, change in zip(primal, scale(up), strict=True)],
        [point.plus(change, length) for point, change in zip(dual, dual_change, strict=True)],
    )

"""The inverse Q of an interference covariance, in a form that a long CPI can afford."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchstap.model import steering
from torchstap.support.arithmetic import inverse_from
from torchstap.support.checks import InputError


@dataclass(frozen=True)
class Precision:
    """G inverse covariances of snapshots of N pulses on M elements, in complex128.

    The inverse of an autoregression of order p is banded, and its rows repeat. That of 2p + 1 pulses then
    stands for any longer CPI: the first and last p block rows serve the ends, and the middle one the rest.

    Attributes:
        matrix: (G, n, M, n, M), with n = N or n = 2p + 1.
        pulses: N.
        missing: Pulses to leave out, where `matrix` does not already.
        predictor: (G, M, (p + 1) M), of an autoregression: from a run of pulses to its whitened error of prediction.
    """

    matrix: Tensor
    pulses: int
    missing: tuple[int, ...] = ()
    predictor: Tensor | None = None

    def to(self, device: torch.device) -> "Precision":
        predictor = None if self.predictor is None else self.predictor.to(device)
        return replace(self, matrix=self.matrix.to(device), predictor=predictor)

    @classmethod
    def of_covariance(cls, covariance: Tensor, pulses: int) -> "Precision":
        """From whole covariances (G, NM, NM)."""
        factor = cholesky(covariance)
        shape = (len(factor), pulses, factor.shape[1] // pulses, pulses, -1)
        return cls(inverse_from(factor).reshape(shape), pulses)

    def __len__(self) -> int:
        return len(self.matrix)

    def __getitem__(self, index: slice | Tensor) -> "Precision":
        predictor = None if self.predictor is None else self.predictor[index]
        return replace(self, matrix=self.matrix[index], predictor=predictor)

    @property
    def banded(self) -> bool:
        return self.matrix.shape[1] < self.pulses

    def without(self, missing: tuple[int, ...]) -> "Precision":
        """The precision of the other pulses alone, which is a Schur complement."""
        if not missing:
            return self
        masked = replace(self, missing=missing)
        if self.banded:
            return masked
        rows = self.matrix[:, list(missing)].flatten(1, 2).flatten(2)
        half = torch.linalg.solve_triangular(masked._gap_factor, rows, upper=False)
        return replace(masked, matrix=self.matrix - (half.mH @ half).view(self.matrix.shape), missing=())

    def __call__(self, x: Tensor) -> Tensor:
        """Qx for snapshots (G, T, N, M). Missing pulses are first set to what the others predict."""
        x = x.to(self.matrix)
        if self.missing:
            gaps = self._product(x)[:, :, list(self.missing)]
            excess = torch.cholesky_solve(gaps.flatten(2).mT, self._gap_factor).mT.reshape(gaps.shape)
            x = x.index_add(2, torch.tensor(self.missing, device=x.device), -excess)
        return self._product(x)

    def _product(self, x: Tensor) -> Tensor:
        def times(rows: Tensor, samples: Tensor) -> Tensor:
            return (samples.flatten(2) @ rows.flatten(1, 2).flatten(2).mT).unflatten(2, rows.shape[1:3])

        if not self.banded:
            return times(self.matrix, x)
        length = self.matrix.shape[1]
        order = length // 2
        middle = sliding(self.matrix[:, order].flatten(2), x)
        head = times(self.matrix[:, :order], x[:, :, :length])
        tail = times(self.matrix[:, order + 1 :], x[:, :, -length:])
        return torch.cat([head, middle, tail], 2)

    def blocks(self, rows: Tensor, columns: Tensor) -> Tensor:
        """(G, ..., M, M), the blocks of Q for pairs of pulses (...), whether they are missing or not."""
        length = self.matrix.shape[1]
        first = (rows - length // 2).clamp(0, self.pulses - length)
        inside = (columns >= first) & (columns < first + length)
        found = self.matrix.transpose(2, 3)[:, rows - first, (columns - first).clamp(0, length - 1)]
        return found * inside[..., None, None]

    def errors(self, x: Tensor, pulses: Sequence[int], missing: tuple[int, ...] = ()) -> Tensor:
        """(pulses, M, T), for G = 1: the whitened errors of predicting each from all the others of `x` (T, N, M)."""
        index = torch.tensor(pulses, device=x.device)
        solved = self.without(missing)(x[None])[0][:, index].permute(1, 2, 0)
        return torch.linalg.solve_triangular(cholesky(self.blocks(index, index)[0]), solved, upper=False)

    @cached_property
    def _gap_factor(self) -> Tensor:
        missing = torch.tensor(self.missing, device=self.matrix.device)
        return cholesky(self.blocks(missing[:, None], missing).transpose(2, 3).flatten(1, 2).flatten(2))

    @cached_property
    def _counted(self) -> Tensor:
        """`matrix`, each row times the number of pulses that it serves. A missing pulse counts against them all."""
        length = self.matrix.shape[1]
        counts = torch.ones(length, dtype=torch.float64, device=self.matrix.device)
        counts[length // 2] += self.pulses - length
        return self.matrix * (counts * (1 - len(self.missing) / self.pulses))[:, None, None, None]

    @cached_property
    def gain_lags(self) -> Tensor:
        """For `quadratic_form`, to give sᴴQs."""
        return _lag_sums(self._counted)

    @cached_property
    def noise_lags(self) -> Tensor:
        """For `quadratic_form`, to give ‖Qs‖², the white noise that the filter passes."""
        rows, counted = (matrix.flatten(1, 2).flatten(2) for matrix in (self.matrix, self._counted))
        return _lag_sums((rows.mH @ counted).view(self.matrix.shape))


def sliding(taps: Tensor, x: Tensor) -> Tensor:
    """`taps` (G, M, n · M) times every run of n pulses in the snapshots (G, T, N, M): (G, T, N − n + 1, M)."""
    groups, _, pulses, elements = x.shape
    length = taps.shape[2] // x.shape[3]
    if pulses < 4 * length:
        runs = x.unfold(2, length, 1).mT
        return (runs.flatten(3).flatten(1, 2) @ taps.mT).unflatten(1, runs.shape[1:3])
    # Every n-th run follows on from the last, so none need be copied. Those that straddle two snapshots are dropped.
    rows = x.reshape(groups, -1, elements)
    output = torch.empty_like(rows)
    for first in range(length):
        last = first + (rows.shape[1] - first) // length * length
        output[:, first:last:length] = rows[:, first:last].reshape(groups, -1, length * elements) @ taps.mT
    return output.view(x.shape)[:, :, : pulses - length + 1]


def quadratic_form(lags: Tensor, doppler: Tensor, across: Tensor) -> Tensor:
    """sᴴAs (G, D, S) for the steering vectors at `doppler` (D,) or (G, D) with the array's responses `across`.

    Args:
        lags: (G, n, M, M), from `Precision`.
        doppler: (D,) or (G, D).
        across: (S, M) or (G, S, M).
    """
    by_beam = ((across.conj()[..., None, :, :] @ lags) * across[..., None, :, :]).sum(-1)
    turns = steering(doppler, lags.shape[1])
    form = torch.cat([turns.real, -turns.imag], -1) @ torch.cat([by_beam.real, by_beam.imag], 1)
    return form.clamp_min(torch.finfo(torch.float32).tiny)


def cholesky(covariance: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(covariance)
    if failed.any():
        raise InputError("the covariance is singular: use more training cells, diagonal loading or complex128")
    return factor


def solve_definite(covariance: Tensor, columns: Tensor) -> Tensor:
    """R⁻¹s, for a positive definite `covariance` (..., n, n) and `columns` (..., n, k)."""
    if covariance.is_cpu or not covariance.requires_grad:
        return _Solved.apply(covariance, cholesky(covariance.detach()), columns)
    # Training must not wait for a GPU to say that the factor failed. Its gradient shows that instead.
    factor, failed = torch.linalg.cholesky_ex(covariance.detach())
    return _Solved.apply(covariance, factor.masked_fill_(failed[..., None, None] > 0, torch.nan), columns)


class _Solved(torch.autograd.Function):
    """A solve whose derivative is one more. Autograd would go back through the factor, at four times the cost."""

    generate_vmap_rule = True

    @staticmethod
    def forward(covariance: Tensor, factor: Tensor, columns: Tensor) -> Tensor:
        if factor.is_cpu:
            return torch.cholesky_solve(columns, factor)
        # On a GPU, `cholesky_solve` may wait to hear whether it failed.
        white = torch.linalg.solve_triangular(factor, columns, upper=False)
        return torch.linalg.solve_triangular(factor.mH, white, upper=True)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2], output)
        ctx.save_for_forward(*inputs[:2], output)

    @staticmethod
    def backward(ctx: Any, change: Tensor) -> tuple[Tensor, None, Tensor]:
        covariance, factor, output = ctx.saved_tensors
        on_columns = _Solved.apply(covariance, factor, change)
        # Hermitian, as that of `torch.linalg.cholesky` is.
        return torch.cat([on_columns, output], -1) @ (torch.cat([output, on_columns], -1).mH / -2), None, on_columns

    @staticmethod
    def jvp(ctx: Any, of_covariance: Tensor, _: Tensor, of_columns: Tensor) -> Tensor:
        covariance, factor, output = ctx.saved_tensors
        return _Solved.apply(covariance, factor, of_columns - of_covariance @ output)


def _lag_sums(matrix: Tensor) -> Tensor:
    """(G, n, M, M): the sum of the blocks k above the diagonal and the adjoints of those k below."""
    sums = [
        matrix.diagonal(lag, 1, 3).sum(-1) + matrix.diagonal(-lag, 1, 3).sum(-1).mH for lag in range(matrix.shape[1])
    ]
    return torch.stack([sums[0] / 2, *sums[1:]], 1)


def outputs(weights: Tensor, snapshots: Tensor) -> Tensor:
    """wᴴx, for (..., N, M) that broadcast."""
    return torch.linalg.vecdot(weights.flatten(-2), snapshots.flatten(-2))


def least_squares(precision: Precision, signatures: Tensor) -> tuple[Tensor, Tensor]:
    """The weights (G, NM, R) that give a cell's amplitudes of the `signatures` (R, N, M), and those ones' products."""
    solved = precision(signatures.expand(len(precision), -1, -1, -1)).flatten(2)
    gains = signatures.flatten(1).to(solved) @ solved.mH
    return solved.mH @ torch.linalg.pinv(gains, rtol=1e-12, hermitian=True), gains

"""The baseline: a careful dense JIE-ADM in NumPy."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray


def factor(length: int, bins: int) -> NDArray:
    """One Kronecker factor of Φ, with orthonormal rows."""
    return np.exp(2j * np.pi * np.outer(np.arange(length), (np.arange(bins) - bins // 2) / bins)) / np.sqrt(bins)


class Dense:
    """complex64, both matrices precomputed, all snapshots as one matrix, and two products an iteration.

    Snapshots are rows, or `columns`. Which is faster depends on the processor.
    """

    def __init__(self, pulses: int = 10, elements: int = 10, columns: bool = False) -> None:
        phi = np.kron(factor(pulses, 5 * pulses), factor(elements, 5 * elements)).astype(np.complex64)
        self.order: Literal["C", "F"] = "F" if columns else "C"
        self.forward, self.adjoint = (np.asarray(matrix, order=self.order) for matrix in (phi.T, phi.conj()))

    def _product(self, snapshots: NDArray, matrix: NDArray) -> NDArray:
        return snapshots @ matrix if self.order == "C" else (matrix.T @ snapshots.T).T

    def __call__(self, x: NDArray, iterations: int, beta: float = 0.1, rho: float = 0.01, tau: float = 0.99) -> NDArray:
        """The gains and phases of x (L, N, M)."""
        profile = np.zeros((len(x), len(self.forward)), x.dtype, self.order)
        fit, multiplier, corrected, conjugate = np.zeros_like(x), np.zeros_like(x), x, x.conj()
        inverse_energy = 1 / (np.abs(x) ** 2).sum((0, 1))
        for _ in range(iterations):
            scaled = multiplier * (1 / beta)
            gap = corrected + scaled - fit
            profile += self._product((gap * (tau / (1 + rho * beta))).reshape(len(x), -1), self.adjoint)
            keep = np.abs(profile)
            np.divide(tau / beta, np.maximum(keep, tau / beta, out=keep), out=keep)
            profile *= np.subtract(1, keep, out=keep)
            fit = self._product(profile, self.forward).reshape(x.shape)
            explained = fit + gap * (rho * beta / (1 + rho * beta))
            t = (conjugate * (explained - scaled)).sum((0, 1)) * inverse_energy
            t += (len(t) - t.sum()) / inverse_energy.sum() * inverse_energy
            corrected = t * x
            multiplier -= beta * (explained - corrected)
        return 1 / t

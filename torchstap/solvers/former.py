"""Two classes that programs written for release 0.2.0 may import from `sbl`. The solvers use `bayes` in their place."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.model import Dictionary, lags
from torchstap.solvers.bayes.likelihood import LOWEST_NOISE
from torchstap.solvers.channels import live_inverse
from torchstap.solvers.step import TINY_POWER


class Model(NamedTuple):
    """R = Φ diag(power) Φᴴ + noise · I is the covariance of `correction` · x."""

    dictionary: Dictionary
    power: Tensor
    noise: Tensor
    correction: Tensor

    def inverse(self, live: Tensor | None) -> Tensor:
        """Over the `live` samples (B, NM), which None says are all."""
        loading = torch.maximum(self.noise, LOWEST_NOISE * self.power.sum((1, 2)) + TINY_POWER)
        if live is None:
            return lags.gram_inverse(self.dictionary, self.power, loading)
        return live_inverse(lags.gram(self.dictionary, self.power), loading, live)

    def whiten(self, x: Tensor, inverse: Tensor) -> Tensor:
        """R⁻¹Tx for snapshots (B, L, N, M)."""
        return ((x * self.correction[:, None, None]).flatten(2) @ inverse.mT).view(x.shape)


class Data(NamedTuple):
    """B problems.

    Attributes:
        x: (B, L, N, M).
        live: As for `Model.inverse`.
        channels: (B, M), true where live.
        scatter: (B, NM, NM), the conjugate of the sample covariance, over N.
    """

    x: Tensor
    live: Tensor | None
    channels: Tensor
    scatter: Tensor

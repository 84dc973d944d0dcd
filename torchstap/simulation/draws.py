"""Random numbers from one generator, on its device."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Draws:
    """Draws from `generator` in the precision of the complex `dtype`."""

    generator: torch.Generator
    dtype: torch.dtype

    @property
    def device(self) -> torch.device:
        return self.generator.device

    def cast(self, value: Tensor) -> Tensor:
        """`value` on the generator's device, in this precision."""
        return value.to(self.device, self.dtype if value.is_complex() else self.dtype.to_real())

    def gaussian(self, *shape: int) -> Tensor:
        """Circular complex, of unit power."""
        return torch.randn(shape, generator=self.generator, dtype=self.dtype, device=self.device)

    def uniform(self, *shape: int) -> Tensor:
        """Real, in [−1, 1)."""
        return 2 * torch.rand(shape, generator=self.generator, dtype=self.dtype.to_real(), device=self.device) - 1

    def phase(self, *shape: int) -> Tensor:
        """Of unit modulus."""
        return torch.exp(1j * math.pi * self.uniform(*shape))

    def gamma(self, concentration: float, *shape: int) -> Tensor:
        """Of unit mean. It inverts the distribution, as torch's public sampler takes no generator."""
        from scipy.special import gammaincinv

        quantile = (self.uniform(*shape).double().cpu().numpy() + 1) / 2
        return self.cast(torch.as_tensor(gammaincinv(concentration, quantile) / concentration))

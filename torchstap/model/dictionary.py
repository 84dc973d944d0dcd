"""The space-time steering dictionary Φ, in Kronecker form."""

from functools import lru_cache

import torch
from torch import Tensor, nn

from torchstap.model.checks import check_complex, check_count
from torchstap.model.steering import frequency_grid, steering


@lru_cache(maxsize=64)
def steering_matrix(bins: int, first: int, count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """exp(j2πfn) as (count, bins), for n = first, first + 1, … and f on the grid.

    It is cached here and not held as a buffer, because `Module.to` mishandles complex buffers.
    """
    with torch.inference_mode(False):  # A later call may need it in an autograd graph.
        grid = frequency_grid(bins)
        matrix = steering(grid, count) * torch.exp(2j * torch.pi * first * grid)[:, None]
        return matrix.T.contiguous().to(device, dtype)


class Dictionary(nn.Module):
    """Unit-modulus steering vectors on a uniform angle-Doppler grid.

    Φ = kron(temporal, spatial) is applied as two small products and is never formed.

    Args:
        pulses: N.
        elements: M.
        doppler_bins: Nd ≥ N, by default 5N.
        spatial_bins: Ns ≥ M, by default 5M.

    Attributes:
        doppler: (Nd,) grid frequencies.
        spatial: (Ns,) grid frequencies.
    """

    doppler: Tensor
    spatial: Tensor

    def __init__(
        self, pulses: int, elements: int, doppler_bins: int | None = None, spatial_bins: int | None = None
    ) -> None:
        super().__init__()
        self.pulses = check_count("pulses", pulses)
        self.elements = check_count("elements", elements)
        self.doppler_bins = check_count("doppler_bins", 5 * pulses if doppler_bins is None else doppler_bins, pulses)
        self.spatial_bins = check_count(
            "spatial_bins", 5 * elements if spatial_bins is None else spatial_bins, elements
        )
        self.register_buffer("doppler", frequency_grid(self.doppler_bins), persistent=False)
        self.register_buffer("spatial", frequency_grid(self.spatial_bins), persistent=False)

    @property
    def columns(self) -> int:
        """Nd · Ns, which is also ‖Φ‖²."""
        return self.doppler_bins * self.spatial_bins

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """(N, M, Nd, Ns)."""
        return self.pulses, self.elements, self.doppler_bins, self.spatial_bins

    def resized(self, pulses: int, elements: int) -> "Dictionary":
        """A dictionary for another size, with as many bins for each pulse and element."""
        bins = (self.doppler_bins * pulses // self.pulses, self.spatial_bins * elements // self.elements)
        return Dictionary(pulses, elements, *bins)

    def forward(self, profile: Tensor) -> Tensor:
        """Φα: (..., Nd, Ns) to (..., N, M)."""
        check_complex("profile", profile, "(..., doppler, spatial)", (self.doppler_bins, self.spatial_bins))
        temporal, spatial = self._factors(profile)
        return temporal @ (profile @ spatial.T)

    def adjoint(self, x: Tensor) -> Tensor:
        """Φᴴx: (..., N, M) to (..., Nd, Ns)."""
        check_complex("x", x, "(..., pulse, element)", (self.pulses, self.elements))
        temporal, spatial = self._factors(x)
        return (temporal.mH @ x) @ spatial.conj()

    def _factors(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return (
            steering_matrix(self.doppler_bins, 0, self.pulses, like.dtype, like.device),
            steering_matrix(self.spatial_bins, 0, self.elements, like.dtype, like.device),
        )

    def extra_repr(self) -> str:
        return "pulses={}, elements={}, doppler_bins={}, spatial_bins={}".format(*self.sizes)

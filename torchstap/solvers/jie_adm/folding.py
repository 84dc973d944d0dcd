"""The dictionary in real arithmetic. The torch path and the GPU kernel iterate in this form.

1. Centring. Count pulses and elements from the middle of the CPI and of the array. That turns each
   column of Φ by a phase, which shrinkage ignores and `phase` restores at the end.
2. Folding the pulses. A centred steering vector is conjugate-symmetric, so the sums and differences
   of its mirrored samples are real: cosines, then sines. That change of basis is unitary and commutes
   with the calibration, so the data are folded once and the temporal factor of Φ becomes real.

Only a uniform line is centred. The spatial factor of any other array is taken as it is, over its spectral norm.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.model import Dictionary, frequency_grid
from torchstap.support.execution import lasting


class FoldedDictionary(NamedTuple):
    """Φ / ‖Φ‖, whose rows are orthonormal for a uniform line, between these two layouts:

    - snapshots, (2, B, N, L, M), folded along the pulses;
    - profiles, (2, B, Nd, L, Ns).

    Both are real, with the real and the imaginary part as planes, because `torch.compile` generates no code
    for complex tensors. In memory, the two planes of a snapshot's elements lie side by side.

    Attributes:
        basis: (N, N) complex, unitary, the fold.
        temporal: (N, Nd) real.
        spatial: (2, 2M, Ns) real, from the two planes of the elements to each plane of the bins.
        phase: (Nd, Ns) complex, from the centred and scaled profile to that of Φ itself.
        uniform: Whether the spatial factor is that of a uniform line.
    """

    basis: Tensor
    temporal: Tensor
    spatial: Tensor
    phase: Tensor
    uniform: bool = True

    def fold(self, x: Tensor) -> Tensor:
        """Snapshots (B, L, N, M) to complex (B, N, L, M), folded along the pulses."""
        return (self.basis @ x.transpose(1, 2).flatten(2)).unflatten(2, (x.shape[1], -1))

    def projector(self, live_pulses: Tensor) -> Tensor:
        """(B, N, N) complex: what zeroing the pulses that are not live (B, N) does to folded snapshots."""
        return (self.basis * live_pulses[:, None]) @ self.basis.mH

    def unfold(self, profile: Tensor) -> Tensor:
        """A profile in planes to complex (B, L, Nd, Ns)."""
        return (torch.complex(profile[0], profile[1]).transpose(1, 2) * self.phase).contiguous()

    def synthesise(self, profile: Tensor) -> Tensor:
        """Φα."""
        _, problems, doppler_bins, snapshots, spatial_bins = profile.shape
        rows = torch.bmm(self.temporal.expand(2 * problems, -1, -1), profile.reshape(2 * problems, doppler_bins, -1))
        fit = torch.bmm(rows.view(2, -1, spatial_bins), self.spatial.mT).sum(0)
        return fit.view(problems, len(self.temporal), snapshots, 2, -1).movedim(3, 0)

    def add_adjoint(self, profile: Tensor, x: Tensor) -> Tensor:
        """α + Φᴴx."""
        _, problems, pulses, _, elements = x.shape
        rows = torch.bmm(x.movedim(0, 3).reshape(1, -1, 2 * elements).expand(2, -1, -1), self.spatial)
        return torch.baddbmm(
            profile.reshape(2 * problems, profile.shape[2], -1),
            self.temporal.T.expand(2 * problems, -1, -1),
            rows.view(2 * problems, pulses, -1),
        ).view(profile.shape)


def planes(value: Tensor) -> Tensor:
    """Complex (..., M) as real (2, ..., M), in the memory order of snapshots."""
    return torch.stack([value.real, value.imag], -2).movedim(-2, 0)


def centred_steering(frequency: Tensor, length: int) -> Tensor:
    """Steering vectors as columns, (length, frequencies), with phase 0 in the middle."""
    position = torch.arange(length, dtype=torch.float64) - (length - 1) / 2
    return torch.exp(2j * math.pi * position[:, None] * frequency)


def pulse_basis(pulses: int) -> Tensor:
    """The fold: ⌈N/2⌉ rows that give cosines, then ⌊N/2⌋ that give sines."""
    sample = torch.eye(pulses, dtype=torch.complex128)
    sums = sample + sample.flip(0)
    differences = 1j * (sample - sample.flip(0))
    basis = torch.cat([sums[: (pulses + 1) // 2], differences[: pulses // 2]])
    return basis / torch.linalg.vector_norm(basis, dim=1, keepdim=True)


@lru_cache(maxsize=128)
def fold_dictionary(sizes: tuple[int, int, int, int], dtype: torch.dtype, device: torch.device) -> FoldedDictionary:
    """The folded form of a dictionary with `sizes` (N, M, Nd, Ns), for data of complex `dtype`."""
    pulses, elements, doppler_bins, spatial_bins = sizes
    with lasting():
        basis = pulse_basis(pulses)
        temporal = centred_steering(frequency_grid(doppler_bins), pulses) / math.sqrt(doppler_bins)
        spatial = centred_steering(frequency_grid(spatial_bins), elements) / math.sqrt(spatial_bins)
        return FoldedDictionary(
            basis.to(device, dtype),
            (basis @ temporal).real.contiguous().to(device, dtype.to_real()),
            _between_planes(spatial).to(device, dtype.to_real()),
            torch.outer(temporal[0], spatial[0]).to(device, dtype),
        )


def fold_for(dictionary: Dictionary, like: Tensor) -> FoldedDictionary:
    """The folded form of any `dictionary`, for the data `like`, once they are rid of its pulse phases."""
    if dictionary.uniform:
        return fold_dictionary(dictionary.sizes, like.dtype, like.device)
    folded = fold_dictionary((dictionary.pulses, 1, dictionary.doppler_bins, 1), like.dtype, like.device)
    spatial = dictionary.spatial_factor(like.dtype, like.device)
    scale = dictionary.spatial_norm(like.device).reciprocal().to(like.dtype.to_real())
    phase = (folded.phase * scale).expand(-1, dictionary.spatial_bins)
    return folded._replace(spatial=_between_planes(spatial * scale), phase=phase, uniform=False)


def _between_planes(spatial: Tensor) -> Tensor:
    return torch.view_as_real(torch.stack([spatial, 1j * spatial])).movedim(3, 1).flatten(1, 2).contiguous()

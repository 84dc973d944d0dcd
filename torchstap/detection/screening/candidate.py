"""What lies at one Doppler and one angle off the clutter ridge, in whichever range cells."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.detection.returns.tracks import TRACK_REACH, track_of
from torchstap.detection.screening.blocks import Blocks
from torchstap.interference.autoregression import FLOOR
from torchstap.interference.precision import least_squares, outputs
from torchstap.model import steering
from torchstap.support.arithmetic import squared_magnitude

# The range sidelobes of a target that crosses cells have less than this share of its power. Terrain has more.
OFF_TRACK = 0.2


class Candidate(NamedTuple):
    """What a target gives every range cell, or several like targets do.

    Attributes:
        doppler: Normalised.
        look: Its direction.
        signatures: (R, N, M), with whatever errors the radar gives them. A steady point has one.
        amplitudes: (K, R).
        whitened: (K, R), the same in units in which the interference gives each a power of 1.
        unit_snr: (K,), the SNR per element and pulse that makes a `power` of 1.
        alone: Whether a filter that it trains has a notch there that stands alone.
    """

    doppler: float
    look: Tensor
    signatures: Tensor
    amplitudes: Tensor
    whitened: Tensor
    unit_snr: Tensor
    alone: bool = False

    @classmethod
    def measured(cls, doppler: Tensor, look: Tensor, signatures: Tensor, cells: Tensor, blocks: Blocks) -> "Candidate":
        """By least squares in the `cells` (K, N, M), each under the filter of its block."""
        count, owners = len(blocks.members), blocks.owners(len(cells))
        solved = blocks.precision((wave := blocks.steering(doppler, look)).expand(count, -1, -1, -1))[:, 0]
        gain = outputs(wave, solved).real
        weights, gains = least_squares(blocks.precision, signatures)
        # The filter's floor stands for more noise than there is.
        level = (1 - (FLOOR - 1) * squared_magnitude(solved).sum((1, 2)) / gain).clamp_min(1 / FLOOR)
        rows = cells.flatten(1).split([int((owners == block).sum()) for block in range(count)])
        amplitudes = torch.cat([part.to(each) @ each for part, each in zip(rows, weights, strict=True)])
        values, vectors = torch.linalg.eigh(gains / level[:, None, None])
        roots = (vectors * values.clamp_min(0).sqrt()[:, None]) @ vectors.mH
        whitened = (amplitudes[:, None] @ roots[owners])[:, 0]
        return cls(
            doppler.item(), look[0], signatures.to(cells), amplitudes.to(cells), whitened, (level / gain)[owners]
        )

    @property
    def power(self) -> Tensor:
        """(K,), over that of the interference in one signature."""
        return squared_magnitude(self.whitened).sum(1)

    def echo(self, cells: slice = slice(None)) -> Tensor:
        """(·, N, M), in those `cells`."""
        return (self.amplitudes[cells] @ self.signatures.flatten(1)).view(-1, *self.signatures.shape[1:])

    def range_walk_corrected(self, cell: int, spacing: int) -> Tensor | None:
        """(N, M), the echo that a target which crosses cells near `cell` would give if it stayed in one, or None."""
        if len(self.signatures) < 2:
            return None
        first = max(0, cell - TRACK_REACH * spacing)
        echo = self.echo(slice(first, cell + TRACK_REACH * spacing + 1)).to(torch.complex128)
        across = torch.linalg.eigh(echo.flatten(0, 1).T @ echo.flatten(0, 1).conj())[1][:, -1]
        pulses = echo.shape[1]
        doppler = across.real.new_tensor(self.doppler)
        unit = (self.unit_snr[cell] * len(across)).sqrt()
        shares = echo @ across.conj() * steering(-doppler, pulses) / (pulses * unit)
        if (track := track_of(shares.numpy(force=True), cell - first, spacing)) is None:
            return None
        power = squared_magnitude(shares).sum(1)
        index = torch.arange(len(shares), device=shares.device)
        if power[(index - track.position).abs() > abs(track.walk) / 2 + spacing].sum() > OFF_TRACK * power.sum():
            return None
        return (unit * track.power**0.5 * steering(doppler + track.shift, pulses)[:, None] * across).to(self.signatures)

"""The first two derivatives of the cost in the radar's flaws."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.model import blocks, toeplitz
from torchstap.solvers.sbl.likelihood import Covariance, ToeplitzCovariance
from torchstap.support.arithmetic import TINY_POWER


class Echoes(NamedTuple):
    """What a unit more of each flaw adds to the snapshots, as the columns of a matrix G (LNM, J).

    A column fills one channel, one element or one pulse, so G is never formed whole.

    Attributes:
        channels: (B, M, 1 + K, L, N), of each channel's gain and coupling.
        elements: (B, M, axes, L, N), of each element's displacement, before the `mixing` (B, M, M).
        pulses: (B, L, N, M), of each pulse's phase.
    """

    channels: Tensor
    elements: Tensor | None = None
    mixing: Tensor | None = None
    pulses: Tensor | None = None

    def matched(self, whitened: Tensor) -> Tensor:
        """uᴴR⁻¹G (B, J), from the `whitened` snapshots R⁻¹u (B, L, N, M)."""
        by_channel = whitened.flatten(1, 2).mH
        found = [self.channels.flatten(3) @ by_channel[..., None]]
        if self.elements is not None and self.mixing is not None:
            found.append(self.elements.flatten(3) @ (self.mixing.mT @ by_channel)[..., None])
        if self.pulses is not None:
            found.append((self.pulses * whitened.conj()).sum((1, 3)))
        return torch.cat([part.flatten(1) for part in found], 1)

    def products(self, inverse: Tensor, dtype: torch.dtype) -> Tensor:
        """GᴴR⁻¹G (B, J, J), in the precision `dtype`."""
        channels, elements, mixing, pulses = (None if part is None else part.to(dtype) for part in self)
        assert channels is not None
        problems, count, sources, snapshots, length = channels.shape
        if sources == 1 and elements is None and pulses is None and snapshots >= 3 * length:
            x = channels[:, :, 0].movedim(1, 3).flatten(2)  # Many snapshots are quicker to sum first.
            return (inverse.to(dtype) * (x.mH @ x)).view(problems, length, count, length, count).sum((1, 3))
        # (B, M, N, M, N), so that what is summed last lies together.
        inverse = inverse.view(problems, length, count, length, count).permute(0, 2, 1, 4, 3)
        inverse = inverse.to(dtype, memory_format=torch.contiguous_format).contiguous()

        def rows(columns: Tensor, matrix: Tensor) -> Tensor:
            """(B, M, J, LN), for `columns` that fill one channel or one element each."""
            found = columns.flatten(2, 3).conj() @ matrix.flatten(3)
            return found.view(problems, -1, columns.shape[3], count, length).movedim(3, 1).flatten(3)

        def against(rows: Tensor, columns: Tensor) -> Tensor:
            return (rows @ columns.flatten(3).mT).transpose(1, 2).flatten(2)

        # The matrix is Hermitian, so each kind of row needs only its own columns and the earlier ones.
        found = against(rows(channels, inverse), channels)
        kinds: list[Callable[[Tensor], Tensor]] = [partial(against, columns=channels)]
        if elements is not None and mixing is not None:
            kinds.append(lambda rows: against((mixing.mT @ rows.flatten(2)).view(rows.shape), elements))
            by_element = rows(elements, (mixing.mH @ inverse.flatten(2)).view(inverse.shape))
            found = _extended(found, [kind(by_element) for kind in kinds])
        if pulses is not None:
            by_pulse = pulses.transpose(1, 2).conj() @ inverse.transpose(1, 2).flatten(3)
            by_pulse = by_pulse.unflatten(3, (count, length)).movedim(3, 1).contiguous()
            own = (by_pulse * pulses.movedim(3, 1)[:, :, None]).sum(1).sum(2)
            found = _extended(found, [*(kind(by_pulse.flatten(3)) for kind in kinds), own])
        return found

    def recursive_products(self, inverse: toeplitz.ToeplitzInverse, dtype: torch.dtype) -> Tensor:
        """`products` without a whole inverse. It forms G for one snapshot at a time."""
        inverse = inverse.map(lambda part: part.to(dtype))
        grams = (inverse.gram(self._columns(snapshot, dtype)) for snapshot in range(self.channels.shape[3]))
        return reduce(torch.add, grams)

    def _columns(self, snapshot: int, dtype: torch.dtype) -> Tensor:
        """(B, J, N, M), the rows of G that belong to one `snapshot`."""
        channels = self.channels[:, :, :, snapshot, :, None].to(dtype)
        _, elements, _, pulses, _ = channels.shape
        found = [(channels * torch.eye(elements, device=channels.device)[:, None, None]).flatten(1, 2)]
        if self.elements is not None and self.mixing is not None:
            spread = self.mixing.mT[:, :, None, None].to(dtype)
            found.append((self.elements[:, :, :, snapshot, :, None].to(dtype) * spread).flatten(1, 2))
        if self.pulses is not None:
            found.append(
                self.pulses[:, snapshot, None].to(dtype) * torch.eye(pulses, device=channels.device)[..., None]
            )
        return torch.cat(found, 1)

    def of_array(self, coupling: Tensor, positions: Tensor) -> Tensor:
        """(B, L, N, M), what these changes of the two `Parts` add."""
        added = (self.channels[:, :, 1:] * coupling[..., None, None]).sum(2).flatten(2)
        if self.elements is not None and self.mixing is not None:
            added = added + self.mixing @ (self.elements * positions[..., None, None]).sum(2).flatten(2)
        return added.mT.unflatten(1, self.channels.shape[3:])


class Derivatives(NamedTuple):
    """Of the summed cost of each problem, in its P free numbers.

    Attributes:
        gradient: (B, P).
        hessian: (B, P, P), that of Gauss and Newton.
        echoes: What the flaws add.
    """

    gradient: Tensor
    hessian: Tensor
    echoes: Echoes


def derivatives(covariance: Covariance) -> Derivatives:
    """With R at the scale that suits the data best, so that powers which have yet to settle mislead less."""
    likelihood, unknowns = covariance.likelihood, covariance.likelihood.unknowns
    x = likelihood.corrected(covariance.flaws)
    whitened = covariance.whiten(x)
    live = likelihood.live.view(-1, *x.shape[2:])
    level = (x.conj() * whitened).real.sum((1, 2, 3)) / (x.shape[1] * live.sum((1, 2))) + TINY_POWER

    # The trace of R⁻¹ ∂R is the derivative of log det R. The gains have their own term in its place.
    echoes = Echoes(x.permute(0, 3, 1, 2)[:, :, None])
    traces = [live.sum(1).to(x.dtype)]
    if unknowns.spatial:
        echoes, traces = _with_array(covariance, whitened, echoes, traces[0])
    if unknowns.pulses:
        echoes = echoes._replace(pulses=1j * x)
        traces = [*traces, torch.zeros_like(x[:, 0, :, 0])]

    gradient = x.shape[1] * torch.cat(traces, 1) - echoes.matched(whitened) / level[:, None]
    # The Hessian only guides the step, so the precision of the powers will do.
    dtype = covariance.model.power.dtype.to_complex()
    if isinstance(covariance, ToeplitzCovariance):
        products = echoes.recursive_products(covariance.recursive_inverse, dtype)
    else:
        products = echoes.products(covariance.inverse, dtype)
    hessian = unknowns.form(products).double() * (2 / level[:, None, None])
    return Derivatives(2 * unknowns.free(gradient.conj()), hessian, echoes)


def _with_array(covariance: Covariance, whitened: Tensor, echoes: Echoes, gains: Tensor) -> tuple[Echoes, list[Tensor]]:
    """The `echoes` and the traces of the `gains`, with those of coupling and displacement.

    Both act on the clutter at the elements, for which its posterior mean stands in.
    """
    unknowns, mixing, known = covariance.likelihood.unknowns, covariance.mixing, covariance.grid.mixing
    problems, snapshots, pulses, elements = whitened.shape
    # The correlations of the clutter at the elements are Hermitian, and the mixing takes them into the channels.
    correlations = covariance.correlations
    echoes_of = toeplitz.times(correlations, (whitened @ mixing[:, None].conj())[:, None]).flatten(2, 3).mT
    across = blocks.both_ways(correlations).transpose(2, 3).reshape(problems, -1, (2 * pulses - 1) * elements)
    sums = (mixing[:, None].mH @ blocks.both_ways(covariance.inverse_sums)).flatten(1, 2)
    both = torch.cat([echoes_of.flatten(1, 2), across @ sums], 2)
    plain, slopes = both.unflatten(1, (-1, elements)).tensor_split([1], 1)
    plain = plain[:, 0] if known is None else known.to(plain) @ plain[:, 0]

    clutter, traces = plain.tensor_split([snapshots * pulses], 2)
    channels = torch.cat([echoes.channels, clutter.unflatten(2, (snapshots, pulses))[:, unknowns.neighbours]], 2)
    coupling = traces.mT.gather(2, unknowns.neighbours.expand(problems, -1, -1))
    found = [torch.cat([gains[..., None], coupling], 2).flatten(1)]
    if not len(unknowns.axes):
        return Echoes(channels), found
    clutter, traces = (1j * slopes).transpose(1, 2).tensor_split([snapshots * pulses], 3)
    positions = (traces * mixing.mT[:, :, None]).sum(3).flatten(1)
    return Echoes(channels, clutter.unflatten(3, (snapshots, pulses)), mixing), [*found, positions]


def _extended(found: Tensor, parts: list[Tensor]) -> Tensor:
    """The Hermitian matrices `found` (B, J, J) with further rows, whose `parts` end on the diagonal."""
    rows = torch.cat(parts, 2)
    return torch.cat([torch.cat([found, rows[:, :, : found.shape[1]].mH], 2), rows], 1)

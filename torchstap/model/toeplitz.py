"""Covariances that are stationary over the pulses, and their inverses, without an NM × NM matrix.

Such a matrix R is block Toeplitz. Its `lags` (B, N, M, M) are its first block column, and it is Hermitian. Its inverse
follows from the predictors a and b of a snapshot's first and last pulse from all the others (Gohberg and Heinig):

    R⁻¹ = L(a) L(a)ᴴ − L(b) L(b)ᴴ

where L(·) is the lower block Toeplitz matrix with that first column, and b is delayed by a pulse. So a product with R⁻¹
is a few FFTs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.fft import fft, ifft
from torch.nn.functional import pad

# The recursion beats Cholesky's inverse from so many pulses on, if a snapshot has so many samples.
FEWEST_PULSES, FEWEST_SAMPLES = 16, 350
# Samples to filter at once: enough to fill an accelerator, or to stay near a CPU's cache.
SAMPLES_AT_ONCE = {False: 10_000_000, True: 100_000}


def pays(pulses: int, elements: int) -> bool:
    """Whether a `ToeplitzInverse` is quicker than the dense one."""
    return pulses >= FEWEST_PULSES and pulses * elements >= FEWEST_SAMPLES


def marked_missing(pulse_mask: Tensor | None) -> Tensor | None:
    """(B, K, N), with a row to mark each pulse that is false in `pulse_mask` (B, N), or None if none is. It reads."""
    if pulse_mask is None or not (most := int((~pulse_mask).sum(1).max())):
        return None
    chosen = pulse_mask.byte().argsort(dim=1, stable=True)[:, :most, None]
    return (chosen == torch.arange(pulse_mask.shape[1], device=chosen.device)) & ~pulse_mask[:, None]


def loaded(lags: Tensor, loading: Tensor) -> Tensor:
    """The `lags` (..., N, M, M) of R + loading · I, for a `loading` (...)."""
    first = lags[..., :1, :, :] + loading[..., None, None, None] * torch.eye(lags.shape[-1], device=lags.device)
    return torch.cat([first, lags[..., 1:, :, :]], -3)


def times(lags: Tensor, x: Tensor) -> Tensor:
    """Rx, for `lags` (..., N, M, M) and snapshots (..., L, N, M)."""
    pulses = x.shape[-2]
    below = fft(lags, 2 * pulses, -3)
    spectrum = below + below.mH - lags[..., :1, :, :].mH
    return ifft(fft(x, 2 * pulses, -2).transpose(-2, -3) @ spectrum.mT, dim=-3)[..., :pulses, :, :].transpose(-2, -3)


def outer_sums(left: Tensor, right: Tensor) -> Tensor:
    """(B, N, M, M), the `blocks.lag_sums` of Σ_l left_l right_lᴴ, for snapshots (B, L, N, M)."""
    pulses = left.shape[2]
    one = fft(left, 2 * pulses, 2).permute(0, 2, 3, 1)
    other = one if right is left else fft(right, 2 * pulses, 2).permute(0, 2, 3, 1)
    return fft(one @ other.mH, dim=1, norm="forward")[:, :pulses]


@dataclass(frozen=True)
class ToeplitzInverse:
    """Q, the inverse of B matrices R over their live samples, and zero elsewhere. Gradients pass through it.

    Attributes:
        generators: (B, N, M, 2M), a and b side by side.
        gaps: (B, K, N, M). Leaving pulses out is a Schur complement, which takes vvᴴ off Q for each of these v.
    """

    generators: Tensor
    gaps: Tensor | None = None

    @classmethod
    def of(cls, lags: Tensor, channels: Tensor | None = None, missing: Tensor | None = None) -> "ToeplitzInverse":
        """From `lags` in complex128, over the live `channels` (B, M) and without the `marked_missing` pulses."""
        if channels is not None:  # Each dead channel is cut off from the others, and then dropped.
            lags = lags * (channels[:, :, None] & channels[:, None])[:, None]
            lags = torch.cat([lags[:, :1] + (~channels).diag_embed()[:, None], lags[:, 1:]], 1)
        whole = cls.of_predictors(_Predictors.apply(lags))
        inverse = whole if missing is None else whole._without(missing)
        if channels is None:
            return inverse
        gaps = None if inverse.gaps is None else inverse.gaps * channels[:, None, None]
        return cls(inverse.generators * channels[:, None, :, None], gaps)

    @classmethod
    def of_predictors(cls, predictors: Tensor) -> "ToeplitzInverse":
        """From the M columns of a and then those of b, as snapshots (B, 2M, N, M)."""
        forward, backward = predictors.permute(0, 2, 3, 1).chunk(2, 3)
        return cls(torch.cat([forward, pad(backward[:, :-1], (0, 0, 0, 0, 1, 0))], 3))

    def _without(self, marked: Tensor) -> "ToeplitzInverse":
        elements = self.generators.shape[2]
        identity = torch.eye(elements, dtype=self.generators.dtype, device=marked.device)
        columns = torch.cat([self(pulse[:, None, :, None] * identity[:, None]) for pulse in marked.unbind(1)], 1)
        corner = (marked.to(columns)[:, None] @ columns).flatten(2)
        spare = ~marked.any(2).repeat_interleave(elements, 1)  # Of a problem that lacks fewer pulses than another.
        root = torch.linalg.cholesky_ex((corner + corner.mH) / 2 + spare.diag_embed()).L
        return replace(self, gaps=torch.linalg.solve_triangular(root, columns.flatten(2), upper=False).view_as(columns))

    def map(self, change: Callable[[Tensor], Tensor]) -> "ToeplitzInverse":
        """With `change` applied to each tensor, to take some problems or to change the precision or the device."""
        return ToeplitzInverse(change(self.generators), None if self.gaps is None else change(self.gaps))

    @cached_property
    def _spectra(self) -> Tensor:
        return fft(self.generators, 2 * self.generators.shape[1], 1).contiguous()

    @cached_property
    def _signs(self) -> Tensor:
        """(2M,), 1 for a and −1 for b."""
        count = self.generators.shape[3]
        return 1 - 2 * (torch.arange(count, device=self.generators.device) >= count // 2)

    def _halves(self, x: Tensor) -> Tensor:
        """(B, N, L, 2M), L(a)ᴴx beside L(b)ᴴx."""
        pulses = x.shape[2]
        return ifft(fft(x, 2 * pulses, 2).transpose(1, 2).contiguous() @ self._spectra.conj(), dim=1)[:, :pulses]

    def __call__(self, x: Tensor) -> Tensor:
        """Qx, for snapshots (B, L, N, M)."""
        pulses, parts = x.shape[2], []
        for some in self._parts(x):
            halves = fft(self._halves(some) * self._signs, 2 * pulses, 1).contiguous()
            parts.append(ifft(halves @ self._spectra.mT, dim=1)[:, :pulses].transpose(1, 2))
        solved = torch.cat(parts, 1)
        if self.gaps is None:
            return solved
        return solved - (x.flatten(2) @ self.gaps.flatten(2).mH @ self.gaps.flatten(2)).view(x.shape)

    def gram(self, x: Tensor) -> Tensor:
        """(B, L, L), the products xᴴQx′ of every two snapshots (B, L, N, M)."""
        halves, done = x.new_empty(2, *x.shape), 0
        for some in self._parts(x):
            halves[:, :, done : done + some.shape[1]] = self._halves(some).unflatten(3, (2, -1)).permute(3, 0, 2, 1, 4)
            done += some.shape[1]
        added, taken = halves.flatten(3)
        products = added @ added.mH - taken @ taken.mH
        if self.gaps is None:
            return products.mT
        in_gaps = x.flatten(2) @ self.gaps.flatten(2).mH
        return (products - in_gaps @ in_gaps.mH).mT

    def _parts(self, x: Tensor) -> tuple[Tensor, ...]:
        """A few of the snapshots (B, L, N, M) at a time, whose spectra take eight times their room."""
        return x.split(max(1, SAMPLES_AT_ONCE[x.is_cpu] // x[:, 0].numel()), 1)

    def lag_sums(self, phase: Tensor | None = None) -> Tensor:
        """(B, N, M, M), the `blocks.lag_sums` of Q, or of Q with the pulses' `phase` (B, N) put on."""
        sums = self._plain_sums() if phase is None else self._turned_sums(phase)
        if self.gaps is None:
            return sums
        gaps = self.gaps if phase is None else self.gaps * phase[:, None, :, None]
        return sums - sum(outer_sums(some, some) for some in gaps.split(sums.shape[2], 1))

    def _plain_sums(self) -> Tensor:
        """Block (n, n + k) of Q is the sum of the generators' products (m, m + k) over all m up to n."""
        pulses = self.generators.shape[1]
        counts = torch.arange(pulses, 0, -1, device=self.generators.device)[:, None, None] * self._signs
        counted = fft(self.generators * counts, 2 * pulses, 1).contiguous()
        return fft(self._spectra @ counted.mH, dim=1, norm="forward")[:, :pulses]

    def _turned_sums(self, phase: Tensor) -> Tensor:
        """As `_plain_sums`. Each lag counts the products in its own way, so no FFT serves."""
        rows, pulses, sums = self.generators.transpose(1, 2).contiguous(), phase.shape[1], []
        for lag in range(pulses):
            counts = (phase[:, : pulses - lag] * phase[:, lag:].conj()).flip(1).cumsum(1).flip(1)
            earlier = rows[:, :, : pulses - lag] * (counts[:, None, :, None] * self._signs)
            sums.append(earlier.flatten(2) @ rows[:, :, lag:].flatten(2).mH)
        return torch.stack(sums, 1)


class _Predictors(torch.autograd.Function):
    """a and b, scaled so that their errors are white. Their derivative needs no recursion:

        da = −(R⁻¹ − aaᴴ / 2) dR a

    That holds up to a unitary factor on the right, which cancels in R⁻¹.
    """

    @staticmethod
    def forward(lags: Tensor) -> Tensor:
        return _schur(lags)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(output)
        ctx.save_for_forward(output)

    @staticmethod
    def backward(ctx: Any, change: Tensor) -> Tensor:
        (predictors,) = ctx.saved_tensors
        solved = _Predictors.response(predictors, change)
        above = outer_sums(solved, predictors) + outer_sums(predictors, solved)
        return torch.cat([above[:, :1] / 2, above[:, 1:]], 1).mH

    @staticmethod
    def jvp(ctx: Any, change: Tensor) -> Tensor:
        (predictors,) = ctx.saved_tensors
        return _Predictors.response(predictors, times(change, predictors))

    @staticmethod
    def response(predictors: Tensor, columns: Tensor) -> Tensor:
        """(aaᴴ / 2 − R⁻¹) times the first M `columns` (B, 2M, N, M), and the same with b for the others."""
        own, given = (part.flatten(2).unflatten(1, (2, -1)) for part in (predictors, columns))
        return (given @ own.mH @ own).view(columns.shape) / 2 - ToeplitzInverse.of_predictors(predictors)(columns)


def _schur(lags: Tensor) -> Tensor:
    """`_Predictors` by Schur's recursion, which lengthens them by a pulse at a time, in N²M³ steps.

    It carries each predictor behind its correlations with the later pulses, and one hyperbolic rotation updates them
    all. In the clutter's directions the two terms of R⁻¹ nearly cancel, and only if each rotation keeps aaᴴ − bbᴴ to
    rounding. So b is updated from the new a, through a matrix that is unitary. Levinson's recursion takes less time,
    but loses twice as many digits, and fails from a CNR of 80 dB.
    """
    problems, pulses, elements, _ = lags.shape
    size = pulses * elements
    identity = torch.eye(elements, dtype=lags.dtype, device=lags.device)
    # a and b are held as their adjoints, as products with long rows are the quicker ones.
    start = torch.cat([lags.flatten(1, 2), identity.expand(problems, -1, -1)], 1).mH
    a = b = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(lags[:, 0]).L, start, upper=False).contiguous()
    for done in range(elements, size, elements):
        a = pad(a[..., elements:], (0, elements))  # Advancing a by a pulse delays b against it.
        b[..., size - done : size - done + elements] = 0
        reflection = torch.linalg.solve_ex(b[..., :elements], a[..., :elements], left=False).result.resolve_conj()
        root = torch.linalg.cholesky_ex(identity - reflection @ reflection.mH).L
        rotation = torch.linalg.qr(torch.cat([root, reflection], 2).mH, "complete").Q[..., elements:].mH.resolve_conj()
        a = torch.linalg.solve_triangular(root, a.baddbmm_(reflection, b, alpha=-1), upper=False)
        b = (rotation[..., :elements] @ a).baddbmm_(rotation[..., elements:], b)
    return torch.cat([a, b], 1)[..., elements:].conj_physical().reshape(problems, 2 * elements, pulses, elements)

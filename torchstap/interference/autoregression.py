"""Interference as a multichannel autoregression over the pulses (Roman, Rangaswamy and others, 2000).

It assumes only that the interference is stationary from pulse to pulse, so it absorbs coupling, position
errors and jammers. Each range cell gives N − p samples of a covariance that has only (p + 1) M rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstap.interference.model import Model
from torchstap.interference.precision import Precision, cholesky

# Up to this many samples in a snapshot, the whole inverse is formed, which leaves out pulses exactly.
LARGEST_WHOLE = 256
# The least that an eigenvalue counts as, in units of the noise. Those of the noise scatter about 1 by chance.
FLOOR = 2.0


def run_starts(pulses: int, length: int, missing: Sequence[float]) -> list[int]:
    """Where `length` pulses in a row are not missing. A value between two pulses breaks the train there."""
    return [n for n in range(pulses - length + 1) if not any(n <= gap <= n + length - 1 for gap in missing)]


@dataclass(frozen=True)
class Autoregression(Model):
    """A model of the interference: each pulse is predicted from the `order` before it.

    Args:
        order: p. At 0 the filter is spatial only.
        missing: The pulses that hold no data.
        floor: The least that an eigenvalue counts as. With 0 the data's units do not matter.
    """

    order: int
    missing: tuple[int, ...] = ()
    floor: float = FLOOR

    def __str__(self) -> str:
        return f"an autoregression of order {self.order}"

    def __call__(self, training: Tensor) -> Precision:
        """The precision of G sets of training cells (G, K, N, M) of unit noise power."""
        return self.over_all_pulses(training).without(self.missing)

    def over_all_pulses(self, training: Tensor) -> Precision:
        """The same fit, with what it predicts for the missing pulses."""
        covariance = run_covariance(training.to(torch.complex128), self.order + 1, self.missing)
        return self.of_runs(covariance, *training.shape[2:])

    def of_runs(self, covariance: Tensor, pulses: int, elements: int) -> Precision:
        """`over_all_pulses` from the `run_covariance`."""
        return continued(floored(covariance, self.floor), pulses, elements)


def run_covariance(cells: Tensor, length: int, missing: Sequence[float]) -> Tensor:
    """(G, length · M, length · M), over every run of `length` pulses with data in the cells (G, K, N, M)."""

    def scatter(samples: Tensor, starts: list[int]) -> Tensor:
        index = torch.tensor(starts, dtype=torch.long)[:, None] + torch.arange(length)
        runs = samples[:, :, index.to(cells.device)].flatten(3).flatten(1, 2)
        return _outer_sum(runs, runs)

    count, pulses = cells.shape[1:3]
    starts = run_starts(pulses, length, missing)
    if 4 * len(starts) < 3 * (pulses + length):
        return scatter(cells, starts) / (count * len(starts))
    # Over all runs, also those that overhang into zeros, the sum is block Toeplitz, and far cheaper to form.
    padded = torch.nn.functional.pad(cells, (0, 0, length - 1, length - 1))
    flat = padded.flatten(1, 2)
    lags = [_outer_sum(flat[:, lag:], flat[:, : flat.shape[1] - lag]) for lag in range(length)]
    rows = [torch.cat([lags[i - j] if i >= j else lags[j - i].mH for j in range(length)], 2) for i in range(length)]
    broken = sorted(set(range(pulses + length - 1)) - {start + length - 1 for start in starts})
    return (torch.cat(rows, 1) - scatter(padded, broken)) / (count * len(starts))


def _outer_sum(first: Tensor, second: Tensor) -> Tensor:
    """Σ a bᴴ (G, n, n) over the rows (G, ·, n). For narrow matrices real arithmetic is twice as fast."""
    a, b = (torch.view_as_real(part.resolve_conj()).flatten(2) for part in (first, second))
    parts = a.mT @ b
    return torch.complex(parts[:, ::2, ::2] + parts[:, 1::2, 1::2], parts[:, 1::2, ::2] - parts[:, ::2, 1::2])


def floored(covariance: Tensor, floor: float) -> Tensor:
    """`covariance` with no eigenvalue below `floor`, or too small to compute with."""
    values, vectors = torch.linalg.eigh(covariance)
    values = torch.maximum(values.clamp_min(floor), 1e-13 * values[..., -1:])
    return (vectors * values[..., None, :]) @ vectors.mH


def continued(covariance: Tensor, pulses: int, elements: int) -> Precision:
    """The precision of N pulses whose every run of p + 1 has the positive definite `covariance` (G, ·, ·)."""
    factor, size = cholesky(covariance), covariance.shape[-1]
    length = pulses if pulses * elements <= LARGEST_WHOLE else min(pulses, 2 * size // elements - 1)
    identity = torch.eye(size, dtype=factor.dtype, device=factor.device)
    whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
    # Its last rows are the whitened error of prediction, which every later pulse adds once more.
    innovation = whitener[:, -elements:].mH @ whitener[:, -elements:]
    matrix = factor.new_zeros(len(factor), length * elements, length * elements)
    matrix[:, :size, :size] = whitener.mH @ whitener
    for first in range(elements, length * elements - size + 1, elements):
        matrix[:, first : first + size, first : first + size] += innovation
    return Precision(matrix.view(-1, length, elements, length, elements), pulses, predictor=whitener[:, -elements:])


def rough_order(shape: tuple[int, ...], missing: Sequence[float], rows: int = 0) -> int:
    """An order that cells (K, N, M) support and that cancels most clutter, for work that precedes the choice.

    It is higher, up to 4, if its runs still have no more than so many `rows`.
    """
    cells, pulses, elements = shape
    for order in range(min(max(3 if elements < 6 else 2, min(4, rows // elements - 1)), pulses // 2), 0, -1):
        if cells * len(run_starts(pulses, order + 1, missing)) >= 2 * (order + 1) * elements:
            return order
    return 0

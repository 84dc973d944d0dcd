"""What the data give to a loss."""

from typing import NamedTuple

from torch import Tensor

from torchstap.model import Array


class Batch(NamedTuple):
    """Problems of unit noise power.

    Attributes:
        x: (B, L, N, M).
        seed: (), for a loss that draws random numbers.
        signal: `x` without noise and errors, if known.
        gain_phase: (B, M), if known.
        target_doppler: (B, L), of each snapshot's target at boresight, or NaN where it has none; if known.
        covariance: (B, NM, NM) in complex128, of the interference in the middle snapshot; if known.
    """

    x: Tensor
    seed: Tensor
    signal: Tensor | None = None
    gain_phase: Tensor | None = None
    target_doppler: Tensor | None = None
    covariance: Tensor | None = None


class SteeredBatch(NamedTuple):
    """A `Batch` with all of its truth, and with targets to steer at.

    Attributes:
        steering: (B, D, N, M), their true steering vectors.
        doppler: (D,).
        spatial: (1,), the look direction.
        array: What the radar takes its array to be. None is a uniform line.
    """

    x: Tensor
    seed: Tensor
    signal: Tensor
    gain_phase: Tensor
    target_doppler: Tensor
    covariance: Tensor
    steering: Tensor
    doppler: Tensor
    spatial: Tensor
    array: Array | None


class WindowBatch(NamedTuple):
    """Measured cells as a detector takes them.

    Attributes:
        x: (B, L, N, M), the training cells.
        cells: (B, T, N, M), the cells under test, which lie between them and behind guard cells.
    """

    x: Tensor
    seed: Tensor
    cells: Tensor

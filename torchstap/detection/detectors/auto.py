"""The detector that needs no choices."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchstap.detection.detectors.parametric import ParametricAMF
from torchstap.detection.interference.background import Model, SparseCovariance
from torchstap.detection.snapshots import recover
from torchstap.detection.windows import fullest_run, spread_out
from torchstap.model import Dictionary, divide_out, remove_ramp, squared_magnitude
from torchstap.solvers import UnrolledJIEADM

# More than these hardly improve the calibration.
CALIBRATION_CELLS, CALIBRATION_PULSES = 32, 16
# The sparse covariance is NM × NM. It competes up to the first size, or with very few cells up to the second.
LARGEST_SPARSE, LARGEST_SPARSE_IN_NEED = 256, 1024


@dataclass
class AutoAMF(ParametricAMF):
    """`ParametricAMF` that also calibrates the array, and lets a sparse covariance compete for the model.

    The calibration is made once for the CPI, by the unrolled JIE-ADM "joint". A solver that is passed to
    `detect` only supplies the Doppler grid and the noise power.

    Args:
        spatial: All angles by default.
        pfa: Lower by default than that of the other detectors, as a search of all angles makes many more tests.
        order: Given, it fixes the model as an autoregression of that order.
    """

    spatial: float | Sequence[float] | str | None = "all"
    pfa: float = field(default=1e-6, kw_only=True)

    def calibration(self, cells: Tensor, known: Tensor) -> Tensor:
        """Two halves of the cells are solved apart, and the change is kept as far as they agree on it.

        So clutter that says nothing about the array, or no clutter at all, leaves the known calibration alone.
        """
        if (known != 0).sum() < 2 or not cells.any():
            return known
        cells = cells[spread_out(len(cells), CALIBRATION_CELLS), fullest_run(cells, CALIBRATION_PULSES)]
        halves = cells[None] if len(cells) < 4 else cells[: len(cells) // 2 * 2].unflatten(0, (-1, 2)).transpose(0, 1)
        estimates = recover(_joint(cells.shape), halves, known).gain_phase
        changes = torch.where(estimates != 0, remove_ramp(divide_out(estimates, known)) - 1, 0).nan_to_num(0, 0, 0)
        mean = changes.mean(0)
        agreement = torch.linalg.vecdot(changes[0], changes[-1]).real / squared_magnitude(mean).sum().clamp_min(1e-30)
        return known * (1 + agreement.clamp(0, 1) * mean)

    def other_models(self, shape: tuple[int, ...], gain_phase: Tensor, missing: tuple[int, ...]) -> list[Model]:
        cells, pulses, elements = shape
        largest = LARGEST_SPARSE_IN_NEED if cells * pulses < 6 * elements else LARGEST_SPARSE
        if self.order is not None or pulses * elements > largest:
            return []
        return [SparseCovariance(_joint(shape), gain_phase, missing)]


def _joint(shape: tuple[int, ...]) -> UnrolledJIEADM:
    solver = UnrolledJIEADM.pretrained(Dictionary(*shape[-2:]), "joint")
    solver.validate = False  # The cube has been inspected, and held-out cells judge the result.
    return solver

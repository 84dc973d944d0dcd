"""The detector that needs no choices."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchstap.detection.covariance.background import Model, SparseCovariance
from torchstap.detection.detectors.parametric import ParametricAMF
from torchstap.detection.learning.rivals import Learner, fine_sbl
from torchstap.detection.snapshots import recover
from torchstap.detection.windows import Neighbours, fullest_run, spread_out
from torchstap.model import Array, Dictionary, divide_out, remove_ramp, squared_magnitude
from torchstap.model.checks import check_flag
from torchstap.solvers import UnrolledJIEADM

# More than these hardly improve the calibration.
CALIBRATION_CELLS, CALIBRATION_PULSES = 32, 16
# The sparse covariance is NM × NM. It competes up to the first size, or with very few cells up to the second.
LARGEST_SPARSE, LARGEST_SPARSE_IN_NEED = 256, 1024


@dataclass
class AutoAMF(ParametricAMF):
    """The detector for measured data, which chooses its own model of the interference.

    It is a `ParametricAMF` that also calibrates the array, and lets a sparse covariance compete for the model.

    The calibration is made once for the CPI, by the unrolled JIE-ADM "joint". A solver that is passed to
    `detect` only supplies the Doppler grid, the array and the noise power.

    With few training cells, or where the ridge moves quickly, it learns the dictionary from the cube, and lets
    a sparse covariance on that compete too.

    Args:
        spatial: All angles by default.
        pfa: Lower by default than that of the other detectors, as a search of all angles makes many more tests.
        order: Given, it fixes the model as an autoregression of that order.
        learn_dictionary: False never learns one, which saves the second or two that it takes.
    """

    spatial: float | Sequence[float] | str | None = "all"
    pfa: float = field(default=1e-6, kw_only=True)
    learn_dictionary: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("learn_dictionary", self.learn_dictionary)

    def calibration(self, cells: Tensor, known: Tensor) -> Tensor:
        """Two halves of the cells are solved apart, and the change is kept as far as they agree on it.

        So clutter that says nothing about the array, or no clutter at all, leaves the known calibration alone.
        """
        if (known != 0).sum() < 2 or not cells.any():
            return known
        cells = cells[spread_out(len(cells), CALIBRATION_CELLS), fullest_run(cells, CALIBRATION_PULSES)]
        halves = cells[None] if len(cells) < 4 else cells[: len(cells) // 2 * 2].unflatten(0, (-1, 2)).transpose(0, 1)
        estimates = recover(_joint(cells.shape, self.array), halves, known).gain_phase
        changes = remove_ramp(divide_out(estimates, known), self.array) - 1
        changes = torch.where(estimates != 0, changes, 0).nan_to_num(0, 0, 0)
        mean = changes.mean(0)
        agreement = torch.linalg.vecdot(changes[0], changes[-1]).real / squared_magnitude(mean).sum().clamp_min(1e-30)
        return known * (1 + agreement.clamp(0, 1) * mean)

    def other_models(self, shape: tuple[int, ...], gain_phase: Tensor, missing: tuple[int, ...]) -> list[Model]:
        cells, pulses, elements = shape
        largest = LARGEST_SPARSE_IN_NEED if cells * pulses < 6 * elements else LARGEST_SPARSE
        if self.order is not None or pulses * elements > largest:
            return []
        calibrated = self.array is not None and self.array.mixing is not None
        solver = fine_sbl(Dictionary(pulses, elements, array=self.array)) if calibrated else _joint(shape, self.array)
        return [SparseCovariance(solver, gain_phase, missing)]

    def learner(
        self, cells: Tensor, neighbours: Neighbours, gain_phase: Tensor, missing: tuple[int, ...]
    ) -> Learner | None:
        wanted = self.learn_dictionary and self.order is None and cells[0].numel() <= LARGEST_SPARSE_IN_NEED
        return Learner(cells, neighbours, gain_phase, missing, self.array) if wanted else None


def _joint(shape: tuple[int, ...], array: Array | None) -> UnrolledJIEADM:
    solver = UnrolledJIEADM.pretrained(Dictionary(*shape[-2:], array=array), "joint")
    solver.validate = False  # The cube has been inspected, and held-out cells judge the result.
    return solver

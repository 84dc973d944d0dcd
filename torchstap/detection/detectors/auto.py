"""The detector that needs no choices."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from torchstap.detection.detectors.parametric import ParametricAMF
from torchstap.interference.model import Model, OnDevice
from torchstap.interference.snapshots import ENOUGH_PULSES, fullest_run, recover, spread_out
from torchstap.interference.sparse import SparseCovariance, shipped_solver
from torchstap.model import remove_ramp
from torchstap.support.arithmetic import divide_out, squared_magnitude
from torchstap.support.checks import InputError, check_flag

# More cells than these hardly improve the calibration.
CALIBRATION_CELLS = 32


@dataclass
class AutoAMF(ParametricAMF):
    """The detector for measured data, which chooses its own model of the interference.

    It is a `ParametricAMF` that also calibrates the array, and lets the `candidates` compete with its
    autoregressions.

    The calibration is made once for the CPI, by the unrolled JIE-ADM "joint". A solver that is passed to
    `detect` only supplies the Doppler grid, the array and the noise power.

    Args:
        spatial: All angles by default, in a study too.
        order: Given, it fixes the model as an autoregression of that order.
        learn_dictionary: False keeps the sparse candidate from learning the array's flaws, which saves a second.
        candidates: Each is a `Model`. The sparse one wins with few training cells, or where the ridge moves quickly.
    """

    spatial: float | Sequence[float] | str | None = "all"
    learn_dictionary: bool = field(default=True, kw_only=True)
    candidates: Sequence[Model] = field(default=(SparseCovariance(),), kw_only=True)

    study_pfa: ClassVar[float] = 1e-6

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("learn_dictionary", self.learn_dictionary)
        if not isinstance(self.candidates, Sequence) or not all(isinstance(one, Model) for one in self.candidates):
            raise InputError(f"candidates must be a list of torchstap.detection.Model objects, got {self.candidates!r}")

    def calibration(self, cells: Tensor, known: Tensor) -> Tensor:
        """Two halves of the cells are solved apart, and the change is kept as far as they agree on it.

        So clutter that says nothing about the array, or no clutter at all, leaves the known calibration alone.
        """
        if (known != 0).sum() < 2 or not cells.any():
            return known
        cells = cells[spread_out(len(cells), CALIBRATION_CELLS), fullest_run(cells, ENOUGH_PULSES)]
        halves = cells[None] if len(cells) < 4 else cells[: len(cells) // 2 * 2].unflatten(0, (-1, 2)).transpose(0, 1)
        estimates = recover(shipped_solver(cells.shape[1], cells.shape[2], self.array), halves, known).gain_phase
        changes = remove_ramp(divide_out(estimates, known), self.array) - 1
        changes = torch.where(estimates != 0, changes, 0).nan_to_num(0, 0, 0)
        mean = changes.mean(0)
        agreement = torch.linalg.vecdot(changes[0], changes[-1]).real / squared_magnitude(mean).sum().clamp_min(1e-30)
        return known * (1 + agreement.clamp(0, 1) * mean)

    def other_models(
        self, shape: tuple[int, ...], gain_phase: Tensor, missing: tuple[int, ...], device: torch.device
    ) -> list[Model]:
        def placed(model: Model) -> Model:
            if model != SparseCovariance():  # A user's own may hold tensors on the device.
                return model if device == gain_phase.device else OnDevice(model, device)
            return model if self.learn_dictionary else SparseCovariance(shipped_solver(shape[1], shape[2], self.array))

        candidates = map(placed, self.candidates if self.order is None else ())
        return [model for one in candidates if (model := one.for_cube(shape, gain_phase, missing, self.array))]

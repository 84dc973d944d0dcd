"""What `Detector.score` takes and gives."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchstap.interference.training_cells import TrainingCells


class Places(NamedTuple):
    """The range cells of some `Windows`: (B,) for those under test, which share one, and (B, K) for the `training`."""

    tested: Tensor
    training: Tensor


class Windows(NamedTuple):
    """B sets of training cells, each with T cells to test against it. A pulse that is zero throughout is left out.

    Attributes:
        cells: (B, T, N, M), the cells under test.
        training: (B, K, N, M).
        gain_phase: A known calibration, (M,) or (B, M).
        covariance: (B, NM, NM), the true interference, for a clairvoyant detector.
        places: Where they lie along range, if that is known.
        together: Whether a window's cells under test may share work, such as a calibration, as they do in `detect`.
    """

    cells: Tensor
    training: Tensor
    gain_phase: Tensor | None = None
    covariance: Tensor | None = None
    places: Places | None = None
    together: bool = False

    @classmethod
    def of(
        cls, cube: Tensor, tested: Tensor, training: Tensor, gain_phase: Tensor | None, selection: TrainingCells
    ) -> Self:
        """The cells `tested` (B,) of `cube` (range, N, M), each with its cells `training` (B, K)."""
        places = selection.places_of(cube)
        return cls(cube[tested, None], cube[training], gain_phase, places=Places(places[tested], places[training]))

    def to(self, device: torch.device) -> Self:
        return self._replace(
            cells=self.cells.to(device),
            training=self.training.to(device),
            gain_phase=None if self.gain_phase is None else self.gain_phase.to(device),
            covariance=None if self.covariance is None else self.covariance.to(device),
            places=self.places and Places(self.places.tested.to(device), self.places.training.to(device)),
        )


class Scores(NamedTuple):
    """A detector's output at D Doppler and S spatial frequencies.

    Attributes:
        statistic_db: (B, T, D, S).
        gain_phase: (B, M), the calibration that was used.
        weights: (B, D, S, N, M), from a detector that is a linear filter.
        position: (B, T, D, S, 2), the Doppler and spatial frequency to report, if not the tested ones.
        noise_gain: (D, S), the highest ‖w‖², from a filter that gives no `weights`.
        response: (B, D, S), the power that a target of unit power adds to the statistic, if there are no `weights`.
    """

    statistic_db: Tensor
    gain_phase: Tensor
    weights: Tensor | None = None
    position: Tensor | None = None
    noise_gain: Tensor | None = None
    response: Tensor | None = None


def calibration_of(windows: Windows) -> Tensor:
    """(B, M): the known calibration of `windows`, or an ideal array."""
    ideal = torch.ones_like(windows.cells[:, 0, 0])
    return ideal if windows.gain_phase is None else ideal * windows.gain_phase.to(ideal)

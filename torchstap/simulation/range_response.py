"""Targets at any range, with the response that pulse compression gives them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchstap.simulation.scene import Simulation
from torchstap.support.checks import check_choice

BARKER = np.array([1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1])
# From the distance in range cells to the amplitude.
PULSES: dict[str, Callable[[NDArray], NDArray]] = {
    "plain": np.sinc,
    "hamming": lambda cells: np.sinc(cells) + 0.23 / 0.54 * (np.sinc(cells - 1) + np.sinc(cells + 1)),
    "barker": lambda cells: np.interp(cells, range(-13, 14), np.pad(np.correlate(BARKER, BARKER, "full"), 1) / 13),
}


class Planted(NamedTuple):
    """A target at `position`, in range cells, that crosses `walk` of them during the CPI."""

    position: float
    doppler: float
    spatial: float
    snr_db: float
    walk: float = 0.0


def plant(truth: Simulation, targets: Sequence[Planted], generator: torch.Generator, pulse: str = "plain") -> None:
    """Add the `targets` to the one cube of `truth`, with random phases and the response of one of the `PULSES`."""
    cells, pulses, _ = truth.cube.shape
    shape = PULSES[check_choice("pulse", pulse, tuple(PULSES))]
    time = (np.arange(pulses) - (pulses - 1) / 2) / pulses
    phases = torch.randn(len(targets), dtype=torch.complex64, generator=generator).sgn()
    for target, phase in zip(targets, phases, strict=True):
        response = shape(np.arange(cells)[:, None] - target.position - target.walk * time)
        wave = truth.steering(*torch.tensor(target[1:3], dtype=torch.float64)[:, None])
        truth.cube.add_((10 ** (target.snr_db / 20) * phase * torch.tensor(response)[..., None] * wave).to(truth.cube))

"""Targets at any range, with the response that pulse compression gives them."""

from typing import NamedTuple

import numpy as np
import torch

from tests.helpers import simulate
from torchstap.simulation import seeded_generator

BARKER = np.array([1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1])
PULSES = {
    "plain": np.sinc,
    "hamming": lambda cells: np.sinc(cells) + 0.23 / 0.54 * (np.sinc(cells - 1) + np.sinc(cells + 1)),
    "barker": lambda cells: np.interp(cells, range(-13, 14), np.pad(np.correlate(BARKER, BARKER, "full"), 1) / 13),
}


class Planted(NamedTuple):
    position: float
    doppler: float
    spatial: float
    snr_db: float
    walk: float = 0.0


def scene_cube(cells, pulses, elements, targets, seed=0, pulse="plain", **scene):
    drawn = simulate(cells, (), pulses, elements, seed, torch.complex64, **scene)
    time = (np.arange(pulses) - (pulses - 1) / 2) / pulses
    phases = torch.randn(len(targets), dtype=torch.complex64, generator=seeded_generator(seed, 1)).sgn()
    for target, phase in zip(targets, phases, strict=True):
        response = PULSES[pulse](np.arange(cells)[:, None] - target.position - target.walk * time)
        wave = drawn.steering(*torch.tensor(target[1:3], dtype=torch.float64)[:, None])
        drawn.cube.add_((10 ** (target.snr_db / 20) * phase * torch.tensor(response)[..., None] * wave).to(drawn.cube))
    return drawn.cube

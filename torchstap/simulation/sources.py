"""Point sources: targets, jammers and scatterers that come and go along range."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstap.model import Radar
from torchstap.model.checks import check_count, check_flag, check_frequency, check_number
from torchstap.simulation.draws import Draws
from torchstap.simulation.flaws import FLAWLESS, Flaws


@dataclass(frozen=True)
class Target:
    """A point target in one range cell.

    Args:
        doppler: Normalised Doppler frequency.
        spatial: Normalised spatial frequency.
        snr_db: Per element and pulse.
        range_cell: Counted from 0.
        fluctuating: Swerling 1, with Gaussian amplitude, in place of a steady one with random phase.
    """

    doppler: float
    spatial: float = 0.0
    snr_db: float = 0.0
    range_cell: int = 0
    fluctuating: bool = False

    def __post_init__(self) -> None:
        check_frequency("a target's doppler", self.doppler)
        check_frequency("a target's spatial", self.spatial)
        check_number("snr_db", self.snr_db, -300, 120)
        check_count("range_cell", self.range_cell, 0)
        check_flag("fluctuating", self.fluctuating)

    def sample(self, radar: Radar, draws: Draws, problems: int, flaws: Flaws = FLAWLESS) -> Tensor:
        """(problems, N, M), without gain/phase errors and over the noise."""
        amplitude = (draws.gaussian if self.fluctuating else draws.phase)(problems, 1, 1)
        doppler, spatial = torch.tensor([[self.doppler], [self.spatial]], dtype=torch.float64)
        vector = flaws.steering(radar, doppler, spatial)[..., 0, :, :]
        return 10 ** (self.snr_db / 20) * amplitude * draws.cast(vector)


@dataclass(frozen=True)
class Jammer:
    """A barrage jammer: one direction, white from pulse to pulse, in every range cell.

    Args:
        spatial: Normalised spatial frequency.
        jnr_db: Power over the noise, per element and pulse.
    """

    spatial: float
    jnr_db: float = 30.0

    def __post_init__(self) -> None:
        check_frequency("a jammer's spatial", self.spatial)
        check_number("jnr_db", self.jnr_db, -300, 120)

    def direction(self, radar: Radar, flaws: Flaws = FLAWLESS) -> Tensor:
        """(..., 1, M) in complex128, the array's response to it, over the noise."""
        spatial = torch.tensor([self.spatial], dtype=torch.float64)
        return 10 ** (self.jnr_db / 20) * flaws.across(spatial, radar.elements)


@dataclass(frozen=True)
class Scatterers:
    """Steady point returns in random range cells.

    Args:
        rate: The probability that a range cell holds one.
        power_db: Over the noise, per element and pulse.
    """

    rate: float = 0.0
    power_db: float = 0.0

    def __post_init__(self) -> None:
        check_number("rate", self.rate, 0, 1)
        check_number("power_db", self.power_db, -300, 120)

    def sample(self, radar: Radar, draws: Draws, doppler: Tensor, spatial: Tensor, flaws: Flaws = FLAWLESS) -> Tensor:
        """(..., N, M): in each cell (...), nothing or a return at that cell's frequencies."""
        present = draws.uniform(*doppler.shape) < 2 * self.rate - 1
        amplitude = 10 ** (self.power_db / 20) * present * draws.phase(*doppler.shape)
        return amplitude[..., None, None] * flaws.steering(radar, doppler, spatial)

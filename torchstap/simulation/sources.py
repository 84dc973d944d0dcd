"""Point sources: targets, jammers and scatterers that come and go along range."""

from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torchstap.model import Array, Radar
from torchstap.model.directions import check_direction, unit_vectors
from torchstap.simulation.draws import Draws
from torchstap.simulation.flaws import FLAWLESS, Flaws
from torchstap.support.checks import InputError, check_count, check_flag, check_frequency, check_number


@dataclass(frozen=True)
class Target:
    """A point target in one range cell.

    Args:
        doppler: Normalised Doppler frequency.
        spatial: Normalised spatial frequency.
        snr_db: Per element and pulse.
        range_cell: Counted from 0.
        fluctuating: Swerling 1, with Gaussian amplitude, in place of a steady one with random phase.
        azimuth_deg: Its direction, in place of `spatial`.
        elevation_deg: With `azimuth_deg`.
    """

    doppler: float
    spatial: float = 0.0
    snr_db: float = 0.0
    range_cell: int = 0
    fluctuating: bool = False
    _: KW_ONLY
    azimuth_deg: float | None = None
    elevation_deg: float = 0.0

    def __post_init__(self) -> None:
        check_frequency("a target's doppler", self.doppler)
        _check_place("a target's", self)
        check_number("snr_db", self.snr_db, -300, 120)
        check_count("range_cell", self.range_cell, 0)
        check_flag("fluctuating", self.fluctuating)

    def sample(self, radar: Radar, draws: Draws, problems: int, flaws: Flaws = FLAWLESS) -> Tensor:
        """(problems, N, M), without gain/phase errors and over the noise."""
        amplitude = (draws.gaussian if self.fluctuating else draws.phase)(problems, 1, 1)
        vector = flaws.steering(radar, torch.tensor([self.doppler], dtype=torch.float64), look_of(self, radar.antenna))[
            ..., 0, :, :
        ]
        return 10 ** (self.snr_db / 20) * amplitude * draws.cast(vector)


@dataclass(frozen=True)
class Jammer:
    """A barrage jammer: one direction, white from pulse to pulse, in every range cell.

    Args:
        spatial: Normalised spatial frequency.
        jnr_db: Power over the noise, per element and pulse.
        azimuth_deg: Its direction, in place of `spatial`.
        elevation_deg: With `azimuth_deg`.
    """

    spatial: float = 0.0
    jnr_db: float = 30.0
    _: KW_ONLY
    azimuth_deg: float | None = None
    elevation_deg: float = 0.0

    def __post_init__(self) -> None:
        _check_place("a jammer's", self)
        check_number("jnr_db", self.jnr_db, -300, 120)

    def direction(self, radar: Radar, flaws: Flaws = FLAWLESS) -> Tensor:
        """(..., 1, M) in complex128, the array's response to it, over the noise."""
        return 10 ** (self.jnr_db / 20) * flaws.response(radar.antenna, look_of(self, radar.antenna))


def _check_place(whose: str, source: Target | Jammer) -> None:
    check_frequency(f"{whose} spatial", source.spatial)
    if source.azimuth_deg is not None:
        check_direction(whose, source.azimuth_deg, source.elevation_deg)
    if source.elevation_deg if source.azimuth_deg is None else source.spatial:
        raise InputError(f"give {whose} direction either as spatial, or as azimuth_deg and elevation_deg")


def look_of(source: Target | Jammer, array: Array) -> Tensor:
    """The look of `source` on `array`, as a batch of one."""
    sky = array.sky
    if source.azimuth_deg is None:
        return sky.at(torch.tensor([source.spatial], dtype=torch.float64))
    return sky.towards(unit_vectors([source.azimuth_deg], source.elevation_deg))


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
        """(..., N, M): in each cell (...), nothing or a return at that cell's Doppler and look."""
        present = draws.uniform(*doppler.shape) < 2 * self.rate - 1
        amplitude = 10 ** (self.power_db / 20) * present * draws.phase(*doppler.shape)
        return amplitude[..., None, None] * flaws.steering(radar, doppler, spatial)

"""Ground clutter as independent patches on a ring around the platform."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstap.model import Radar, steering
from torchstap.model.checks import check_count, check_frequency, check_number, check_positive
from torchstap.simulation.draws import Draws
from torchstap.simulation.flaws import FLAWLESS, Flaws


@dataclass(frozen=True)
class Clutter:
    """The paper's clutter by default: patches of equal power from −90° to 90°, at zero depression.

    Args:
        cnr_db: Total power over the noise, per element and pulse.
        patches: Their number.
        slope: Of the ridge; None takes it from the radar's speed, PRF and spacing.
        crab_deg: Angle from the array's axis to the velocity: 0 is side-looking and 90 forward-looking.
        motion: Intrinsic clutter motion: the standard deviation of a Gaussian velocity spectrum, in m/s.
        transmit_elements: Size of a uniform transmit array whose pattern weights the patches; 1 is even.
        transmit_spatial: The spatial frequency that it points at.
        range_slope_db: How far the power falls from the first range cell to the last, about `cnr_db`.
        texture_shape: Gamma shape of each range cell's power, which makes the clutter K-distributed.
            Smaller is spikier; None is Gaussian.
    """

    cnr_db: float = 30.0
    patches: int = 361
    slope: float | None = None
    crab_deg: float = 0.0
    motion: float = 0.0
    transmit_elements: int = 1
    transmit_spatial: float = 0.0
    range_slope_db: float = 0.0
    texture_shape: float | None = None

    def __post_init__(self) -> None:
        check_number("cnr_db", self.cnr_db, -300, 120)
        check_count("patches", self.patches)
        check_number("crab_deg", self.crab_deg, -180, 180)
        check_number("motion", self.motion, 0)
        check_count("transmit_elements", self.transmit_elements)
        check_frequency("transmit_spatial", self.transmit_spatial)
        check_number("range_slope_db", self.range_slope_db, -120, 120)
        if self.slope is not None:
            check_number("slope", self.slope)
        if self.texture_shape is not None:
            check_positive("texture_shape", self.texture_shape)

    def frequencies(self, radar: Radar, azimuth: Tensor) -> tuple[Tensor, Tensor]:
        """Doppler and spatial frequency of the ground at `azimuth`, in radians from broadside."""
        slope = radar.ridge_slope if self.slope is None else self.slope
        doppler = slope * radar.endfire_spatial * torch.sin(azimuth + math.radians(self.crab_deg))
        return doppler, radar.endfire_spatial * torch.sin(azimuth)

    def ring(self, radar: Radar) -> tuple[Tensor, Tensor, Tensor]:
        """Doppler, spatial frequency and power over the noise of each patch."""
        azimuth = (torch.arange(self.patches, dtype=torch.float64) - (self.patches - 1) / 2) * (
            math.pi / max(self.patches - 1, 1)
        )
        doppler, spatial = self.frequencies(radar, azimuth)
        pattern = steering(spatial - self.transmit_spatial, self.transmit_elements).sum(-1).abs().square()
        return doppler, spatial, 10 ** (self.cnr_db / 10) * pattern / pattern.sum()

    def pulse_correlation(self, radar: Radar) -> Tensor:
        """(N, N), the correlation of a patch's amplitude between pulses."""
        pulse = torch.arange(radar.pulses, dtype=torch.float64)
        spread = 2 * self.motion / (radar.wavelength * radar.prf)
        return torch.exp(-2 * (math.pi * spread * (pulse[:, None] - pulse)).square())

    def covariance(self, radar: Radar, flaws: Flaws = FLAWLESS) -> Tensor:
        """(..., NM, NM) in complex128, without gain/phase errors, at level 1 and over the noise."""
        doppler, spatial, power = self.ring(radar)
        vectors = flaws.steering(radar, doppler, spatial).flatten(-2)
        taper = torch.kron(self.pulse_correlation(radar), power.new_ones(radar.elements, radar.elements))
        return (vectors.mT * power) @ vectors.conj() * taper

    def levels(self, draws: Draws, problems: int, cells: int) -> Tensor:
        """(problems, cells), each range cell's clutter power relative to `cnr_db`."""
        position = (torch.arange(cells, dtype=torch.float64) - (cells - 1) / 2) / max(cells - 1, 1)
        trend = draws.cast(10 ** (-self.range_slope_db * position / 10)).expand(problems, cells)
        return trend if self.texture_shape is None else trend * draws.gamma(self.texture_shape, problems, cells)

    def sample(self, radar: Radar, draws: Draws, levels: Tensor, flaws: Flaws = FLAWLESS) -> Tensor:
        """(problems, cells, N, M), without gain/phase errors and over the noise."""
        doppler, spatial, power = self.ring(radar)
        temporal = draws.cast(steering(doppler, radar.pulses).T * power.sqrt())
        across = draws.cast(flaws.across(spatial, radar.elements))
        # A patch's amplitude over the pulses is a sum of independent modes: one, without motion.
        strength, modes = torch.linalg.eigh(self.pulse_correlation(radar))
        kept = strength > 1e-12 * radar.pulses
        modes = modes[:, kept] * strength[kept].sqrt()
        modes = (modes * modes[0].sign()).to(draws.device, draws.dtype)  # LAPACK's choice of signs varies.
        owners = torch.arange(len(levels), device=draws.device).repeat_interleave(levels.shape[1])
        parts = [
            ((modes @ draws.gaussian(len(part), modes.shape[1], self.patches)) * temporal)
            @ (across if across.ndim == 2 else across[part])
            for part in owners.split(256)
        ]
        echo = torch.cat(parts).unflatten(0, levels.shape) * levels.sqrt()[..., None, None]
        return echo if flaws.pulse_phase is None else echo * flaws.pulse_phase[:, None, :, None]

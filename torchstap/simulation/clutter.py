"""Ground clutter as independent patches on a ring around the platform."""

import math
from dataclasses import dataclass
from operator import itemgetter

import torch
from torch import Tensor

from torchstap.model import Flight, Radar, blocks, steering
from torchstap.simulation import ground
from torchstap.simulation.draws import Draws
from torchstap.simulation.flaws import FLAWLESS, Flaws
from torchstap.simulation.knots import Knots, check_knots, power_at
from torchstap.support.checks import InputError, check_count, check_frequency, check_number, check_positive

NEED_A_FLIGHT = ("transmit_rows", "transmit_depression_deg", "element_exponent", "backlobe_db", "spreading")
SET_BY_A_FLIGHT = ("slope", "crab_deg")
# Cells to draw at once.
DRAWN_CELLS = 256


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
        strength_db: The power along range, over `cnr_db`, as (cell, dB) pairs. Two neighbouring cells make a coast.

    These need a flight:
        transmit_rows: Of the transmit array, half a wavelength apart, which narrow its beam in elevation.
        transmit_depression_deg: Where that beam points, below the horizontal.
        element_exponent: An element's two-way power pattern is this power of the cosine from broadside.
        backlobe_db: The ground behind the array, over that in front. None is silent.
        spreading: The power falls as the range to this power: 3 for ground that the pulse's length limits.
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
    strength_db: Knots = ()
    transmit_rows: int = 1
    transmit_depression_deg: float = 0.0
    element_exponent: float = 0.0
    backlobe_db: float | None = None
    spreading: float = 0.0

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
        object.__setattr__(self, "strength_db", check_knots("strength_db", self.strength_db))
        check_count("transmit_rows", self.transmit_rows)
        check_number("transmit_depression_deg", self.transmit_depression_deg, -90, 90)
        check_number("element_exponent", self.element_exponent, 0, 8)
        check_number("spreading", self.spreading, 0, 8)
        if self.backlobe_db is not None:
            check_number("backlobe_db", self.backlobe_db, -300, 0)

    def check_with(self, flight: Flight | None) -> None:
        """Refuse a setting that would have no effect with this `flight`, or without one."""
        for name in NEED_A_FLIGHT if flight is None else SET_BY_A_FLIGHT:
            if getattr(self, name) != getattr(Clutter, name):
                cause = (
                    "needs a flight; give the scene one" if flight is None else "is set by the flight; give it there"
                )
                raise InputError(f"the clutter's {name} {cause}")

    def frequencies(self, radar: Radar, azimuth: Tensor) -> tuple[Tensor, Tensor]:
        """The Doppler and the radar's look for the ground at `azimuth`, in radians from broadside."""
        slope = radar.ridge_slope if self.slope is None else self.slope
        doppler = slope * radar.endfire_spatial * torch.sin(azimuth + math.radians(self.crab_deg))
        return doppler, radar.antenna.sky.towards(torch.stack([azimuth.sin(), azimuth.cos(), 0 * azimuth], -1))

    def azimuths(self) -> Tensor:
        """(patches,), in radians from broadside."""
        step = math.pi / max(self.patches - 1, 1)
        return (torch.arange(self.patches, dtype=torch.float64) - (self.patches - 1) / 2) * step

    def transmit_pattern(self, spatial: Tensor) -> Tensor:
        """The power that the transmit array sends to each spatial frequency."""
        if self.transmit_elements == 1:
            return torch.ones_like(spatial)
        return steering(spatial - self.transmit_spatial, self.transmit_elements).sum(-1).abs().square()

    def ring(self, radar: Radar, flight: Flight | None = None, cell: Tensor | int = 0) -> tuple[Tensor, Tensor, Tensor]:
        """Doppler, look and power over the noise of each patch: with a `flight`, for each `cell` (...)."""
        if flight is not None:
            return ground.rings(self, radar, flight, torch.as_tensor(cell))
        doppler, spatial = self.frequencies(radar, self.azimuths())
        pattern = self.transmit_pattern(radar.antenna.sky.spatial(spatial))
        return doppler, spatial, 10 ** (self.cnr_db / 10) * pattern / pattern.sum()

    def pulse_correlation(self, radar: Radar) -> Tensor:
        """(N, N), the correlation of a patch's amplitude between pulses."""
        pulse = torch.arange(radar.pulses, dtype=torch.float64)
        spread = 2 * self.motion / (radar.wavelength * radar.prf)
        return torch.exp(-2 * (math.pi * spread * (pulse[:, None] - pulse)).square())

    def covariance(
        self, radar: Radar, flaws: Flaws = FLAWLESS, flight: Flight | None = None, cell: Tensor | int = 0
    ) -> Tensor:
        """(..., NM, NM) in complex128, without gain/phase errors, at level 1 and over the noise."""
        doppler, spatial, power = self.ring(radar, flight, cell)
        across = flaws.response(radar.antenna, spatial)
        taper = self.pulse_correlation(radar)[0].to(power.device)
        by_lag = (steering(doppler, radar.pulses) * (power[..., None] * taper)).mT
        return blocks.gram_through(across.mT, by_lag, flaws.pulse_phase)

    def levels(self, draws: Draws, problems: int, cells: int, places: Tensor | None = None) -> Tensor:
        """(problems, cells), the power relative to `cnr_db` of cells 0, 1, … or of those at `places` (cells,).

        What a flight's geometry does to the power is not part of it.
        """
        position = (torch.arange(cells, dtype=torch.float64) - (cells - 1) / 2) / max(cells - 1, 1)
        strength = power_at(self.strength_db, torch.arange(cells) if places is None else places.cpu())
        trend = draws.cast(10 ** (-self.range_slope_db * position / 10) * strength).expand(problems, cells)
        return trend if self.texture_shape is None else trend * draws.gamma(self.texture_shape, problems, cells)

    def sample(
        self,
        radar: Radar,
        draws: Draws,
        levels: Tensor,
        flaws: Flaws = FLAWLESS,
        flight: Flight | None = None,
        places: Tensor | None = None,
    ) -> Tensor:
        """(problems, cells, N, M), without gain/phase errors and over the noise. `places` are as for `levels`."""

        def factors(cell: Tensor | int, flaws: Flaws) -> tuple[Tensor, Tensor]:
            doppler, spatial, power = self.ring(radar, flight, cell)
            temporal = steering(doppler, radar.pulses).mT * power.sqrt()[..., None, :]
            return draws.cast(temporal), draws.cast(flaws.response(radar.antenna, spatial))

        modes = self._modes(radar).to(draws.device, draws.dtype)
        count = levels.shape[1]
        parts = []
        places = torch.arange(count, device=draws.device) if places is None else places
        flat = factors(0, flaws) if flight is None else None
        for part in torch.arange(levels.numel(), device=draws.device).split(DRAWN_CELLS):
            if flat is None:
                temporal, across = factors(places[part % count], flaws.map(itemgetter(part // count)))
            else:
                temporal = flat[0]
                across = flat[1] if flat[1].ndim == 2 else flat[1][part // count]
            parts.append(((modes @ draws.gaussian(len(part), modes.shape[1], temporal.shape[-1])) * temporal) @ across)
        echo = torch.cat(parts).unflatten(0, levels.shape) * levels.sqrt()[..., None, None]
        return echo if flaws.pulse_phase is None else echo * flaws.pulse_phase[:, None, :, None]

    def _modes(self, radar: Radar) -> Tensor:
        """(N, ·). A patch's amplitude over the pulses is a sum of these, with independent weights."""
        if not self.motion:
            return torch.ones(radar.pulses, 1)
        strength, modes = torch.linalg.eigh(self.pulse_correlation(radar))
        kept = strength > 1e-12 * radar.pulses
        modes = modes[:, kept] * strength[kept].sqrt()
        return modes * modes[0].sign()  # LAPACK's choice of signs varies.

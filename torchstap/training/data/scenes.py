"""Drawing a batch of scenes from their ranges.

A scene is a few hundred numbers, which NumPy draws on the host. So a seed gives the same scenes on every device.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from torchstap.interference.training_cells import training_indices
from torchstap.model import Radar
from torchstap.model.directions import unit_vectors
from torchstap.simulation import Clutter, Flaws
from torchstap.simulation.scene_batch import Ground, Jammers, Points, SceneBatch, on_ground
from torchstap.training.data.ranges import SceneRanges

# It rises whenever a seed comes to give other batches.
DRAWS_VERSION = 2
# On a flight, the filter is judged in this range cell, which has up to so many guard cells.
TESTED_CELL, MOST_GUARDS = 10, 6
FLIGHT_HEIGHT = 5000.0
# A mode of the clutter's motion is left out if it stays below this share of the noise in every direction.
FAINTEST_MODE = 0.01


def draw_scenes(
    ranges: SceneRanges, radar: Radar, snapshots: int, count: int, random: np.random.Generator
) -> tuple[SceneBatch, torch.Tensor]:
    """`count` scenes on the host, and the Doppler (B, L) of each snapshot's target, or NaN where it has none."""
    dice = _Dice(random, count)
    drawing = _Drawing(ranges, radar, snapshots, dice, stressed=dice.chance(ranges.stress_rate))
    ground = drawing.ground()
    targets, discretes = drawing.targets(), drawing.discretes(ground)
    points = Points(*(torch.stack(pair, 2) for pair in zip(targets, discretes, strict=True)))
    jammers, flaws, gain_phase = drawing.jammers(), drawing.flaws(), drawing.gain_phase()
    most_patches, two_sided = int(ground.patches.max()), bool(ground.backlobe.any())
    scenes = SceneBatch(radar, ground, points, jammers, flaws, gain_phase, most_patches, two_sided)
    return scenes, targets.doppler.masked_fill(targets.amplitude == 0, torch.nan).float()


@dataclass(frozen=True)
class _Dice:
    """Draws with a row for each of `count` scenes, and any further `shape`."""

    random: np.random.Generator
    count: int

    def between(self, low: float, high: float, *shape: int) -> NDArray:
        return low + (high - low) * self.random.random((self.count, *shape))

    def within(self, limits: Sequence[float], *shape: int) -> NDArray:
        return self.between(limits[0], limits[1], *shape)

    def logarithmic(self, low: float, high: float) -> NDArray:
        return low * (high / low) ** self.between(0, 1)

    def chance(self, rate: float, *shape: int) -> NDArray:
        return self.between(0, 1, *shape) < rate

    def normal(self, *shape: int) -> NDArray:
        return self.random.standard_normal((self.count, *shape))

    def phase(self, *shape: int) -> NDArray:
        return np.exp(1j * self.between(-math.pi, math.pi, *shape))


@dataclass(frozen=True)
class _Drawing:
    """The parts of the scenes. A `stressed` one has its own wide limits, and none of the features."""

    ranges: SceneRanges
    radar: Radar
    snapshots: int
    dice: _Dice
    stressed: NDArray

    def some(self, rate: float) -> NDArray:
        return self.dice.chance(rate) & ~self.stressed

    def featured(self, weight: float = 1.0) -> NDArray:
        return self.some(weight * self.ranges.feature_rate)

    def ground(self) -> Ground:
        ranges, radar, dice = self.ranges, self.radar, self.dice
        cnr = 10 ** (np.where(self.stressed, dice.between(-10, 50), dice.within(ranges.cnr_db)) / 10)
        slope = np.where(self.stressed, dice.between(0, 3), dice.within(ranges.slope))
        flying = self.some(ranges.flight_rate)
        flown_ahead = radar.doppler_sign * 2 * dice.between(50, 200) / (radar.wavelength * radar.prf)
        crab_deg = np.where(flying, dice.between(-117, 117), self.featured() * dice.between(-90, 90))
        backlobe_db = dice.between(-40, 0)
        beam = np.where(self.featured(2), radar.elements * dice.logarithmic(0.5, 3), 1)
        beam = np.where(self.stressed, dice.logarithmic(1, 4 * radar.elements), beam)
        levels, correlation = self._levels(), self._pulse_correlation()
        columns = {
            "cnr": cnr,
            "ahead": np.where(flying, flown_ahead, slope * radar.endfire_spatial),
            "crab": np.radians(crab_deg),
            "patches": np.where(self.some(ranges.patchy_rate), dice.logarithmic(3, 20).round(), Clutter.patches),
            "transmit_elements": beam.round().clip(min=1),
            "transmit_spatial": dice.between(-1, 1) ** np.where(self.stressed, 1, 3) / 2,
            "backlobe": (flying & (backlobe_db > -20)) * 10 ** (backlobe_db / 10),
            "correlation": correlation,
            "modes": _modes(correlation, cnr * levels.max(1) * radar.elements),
            "levels": levels,
            "depression": self._depression(flying),
        }
        return Ground(**{name: torch.from_numpy(column) for name, column in columns.items()})

    def _levels(self) -> NDArray:
        """A slope along range, and the texture of spiky clutter."""
        dice, cells = self.dice, self.snapshots
        position = (np.arange(cells) - (cells - 1) / 2) / max(cells - 1, 1)
        slope_db = self.featured() * dice.between(0, 30)
        shape = dice.logarithmic(0.3, 3)[:, None]
        texture = np.where(self.featured()[:, None], dice.random.gamma(shape, 1 / shape, (dice.count, cells)), 1)
        return 10 ** (-slope_db[:, None] * position / 10) * texture

    def _pulse_correlation(self) -> NDArray:
        """Of clutter that moves at up to 2 m/s."""
        spread = 2 * self.featured() * self.dice.between(0, 2) / (self.radar.wavelength * self.radar.prf)
        return np.exp(-2 * (math.pi * spread[:, None] * np.arange(self.radar.pulses)) ** 2)

    def _depression(self, flying: NDArray) -> NDArray:
        """The nearest ground lies 15° to 60° down. The cells lie beyond some guards, as those of a detector do."""
        dice = self.dice
        if not flying.any():
            return np.zeros((dice.count, 1))
        extent = TESTED_CELL + self.snapshots + MOST_GUARDS + 1
        layouts = [
            [*training_indices(extent, self.snapshots, guards)[TESTED_CELL].tolist(), 0, TESTED_CELL]
            for guards in range(0, MOST_GUARDS + 1, 2)
        ]
        cells = dice.random.choice(layouts, dice.count)
        first_range = FLIGHT_HEIGHT * (1 + dice.logarithmic(0.15, 3))
        slant_range = first_range[:, None] + dice.logarithmic(20, 150)[:, None] * cells
        return flying[:, None] * np.arcsin(FLIGHT_HEIGHT / slant_range)

    def targets(self) -> Points:
        """At boresight, at most one in a cell. The fields are (B, L)."""
        dice, cells = self.dice, self.snapshots
        present = dice.chance(self.ranges.target_rate, cells) & ~self.stressed[:, None]
        amplitude = present * 10 ** (dice.within(self.ranges.target_snr_db, cells) / 20) * dice.phase(cells)
        looks = self.radar.antenna.sky.at(torch.zeros(present.shape, dtype=torch.float64))
        return Points(torch.from_numpy(amplitude), torch.from_numpy(dice.between(-0.5, 0.5, cells)), looks)

    def discretes(self, ground: Ground) -> Points:
        """On the ridge, at most one in a cell. The fields are (B, L)."""
        dice, cells = self.dice, self.snapshots
        rate = np.where(self.stressed, dice.between(0, 0.5), self.featured(2) * dice.between(0.05, 0.3))
        power_db = (10 * np.log10(ground.cnr.numpy()) + dice.between(-5, 25)).clip(max=70)
        power_db = np.where(self.stressed, dice.between(0, 50), power_db)
        amplitude = (dice.between(0, 1, cells) < rate[:, None]) * 10 ** (power_db[:, None] / 20) * dice.phase(cells)
        azimuth = torch.from_numpy(dice.between(-math.pi / 2, math.pi / 2, cells, 1))
        doppler, directions = on_ground(ground.ahead, ground.crab, ground.depression[:, :cells], azimuth)
        return Points(torch.from_numpy(amplitude), doppler[..., 0], self.radar.antenna.sky.towards(directions[:, :, 0]))

    def jammers(self) -> Jammers:
        dice, array = self.dice, self.radar.antenna
        counts = self.featured() * dice.random.integers(1, 3, dice.count)
        most = counts.max()
        amplitude = (np.arange(most) < counts[:, None]) * 10 ** (dice.between(15, 45, most) / 20)
        looks = torch.from_numpy(dice.between(-0.5, 0.5, most))
        if not array.uniform:  # Not every spatial frequency has a direction on it.
            looks = unit_vectors(180 * looks)
        return Jammers(torch.from_numpy(amplitude), looks)

    def gain_phase(self) -> torch.Tensor:
        error = self.dice.within(self.ranges.error)[:, None]
        gain, phase = (error * self.dice.between(-1, 1, self.radar.elements) for _ in range(2))
        return torch.from_numpy((1 + gain) * np.exp(1j * math.pi * phase))

    def flaws(self) -> Flaws:
        """One that no scene has is None."""
        between = self.dice.between
        flaws = (
            self._displacement(self._flaw_size(between(0, 0.03), between(0.002, 0.03))),
            self._coupling(self._flaw_size(10 ** (between(-35, -18) / 20), between(0.01, 0.16))),
            self._pulse_phase(self._flaw_size(between(0, 3), between(0.2, 3.5))),
        )
        return Flaws(*(None if flaw is None else torch.from_numpy(flaw) for flaw in flaws))

    def _flaw_size(self, as_feature: NDArray, as_flaw: NDArray) -> NDArray:
        return np.where(self.some(self.ranges.flaw_rate), as_flaw, self.featured(0.5) * as_feature)

    def _displacement(self, wavelengths: NDArray) -> NDArray | None:
        array = self.radar.antenna
        if not wavelengths.any():
            return None
        if array.uniform:
            return wavelengths[:, None] / array.spacing * self.dice.normal(array.elements)
        axes = array.geometry.free_axes.numpy()
        return wavelengths[:, None, None] * self.dice.normal(array.elements, len(axes)) @ axes

    def _coupling(self, amplitude: NDArray) -> NDArray | None:
        """Between neighbours, and after any stray leakage between all of the channels."""
        dice, elements = self.dice, self.radar.elements
        stray = self.some(self.ranges.stray_rate) * 10 ** (dice.between(-50, -25) / 20) / math.sqrt(2 * elements)
        if not (amplitude.any() or stray.any()):
            return None
        pairs = np.triu(self.radar.antenna.neighbours().numpy())
        one_way = amplitude[:, None, None] * pairs * dice.phase(elements, elements)
        leakage = stray[:, None, None] * (dice.normal(elements, elements) + 1j * dice.normal(elements, elements))
        return (np.eye(elements) + one_way + one_way.swapaxes(1, 2)) @ (np.eye(elements) + leakage)

    def _pulse_phase(self, degrees: NDArray) -> NDArray | None:
        if not degrees.any():
            return None
        return np.exp(1j * np.radians(degrees[:, None] * self.dice.normal(self.radar.pulses)))


def _modes(correlation: NDArray, peak_cnr: NDArray) -> NDArray:
    """`Ground.modes`, from the `correlation` (B, N) by lag. `peak_cnr` (B,) is the most that any beam receives."""
    problems, pulses = correlation.shape
    moving = correlation[:, -1] < 1
    if not moving.any():
        return np.ones((problems, pulses, 1))
    pulse = np.arange(pulses)
    strength, shapes = np.linalg.eigh(correlation[moving][:, abs(pulse[:, None] - pulse)])
    kept = max(1, (strength * peak_cnr[moving, None] > FAINTEST_MODE).sum(1).max())
    shapes = shapes * np.copysign(np.sqrt(strength.clip(min=0))[:, None], shapes[:, :1])  # LAPACK's signs vary.
    modes = np.zeros((problems, pulses, kept))
    modes[:, :, 0] = 1
    modes[moving] = shapes[:, :, -kept:]
    return modes

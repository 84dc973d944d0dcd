"""The limits that training scenes are drawn from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import torch

from torchstap.model import Array, Radar
from torchstap.support.checks import InputError, check_count, check_flag, check_number

# The arrays of `shape_rate`. They are small, as a grid of directions grows with the square of the aperture.
SHAPES = (Array.planar(3, 2), Array.planar(3, 3), Array.planar(4, 2), Array.circular(6), Array.circular(8))


@dataclass(frozen=True)
class SceneRanges:
    """The (low, high) limits of uniformly drawn scenes.

    Args:
        cnr_db: Clutter-to-noise ratio.
        slope: Of the ridge.
        error: ε_max, which is also φ_max / π.
        snapshots: L, one draw for a batch.
        target_snr_db: Of the targets.
        target_rate: The probability that a snapshot holds one.
        stress_rate: The share of scenes drawn from far wider limits, without targets: CNR from −10 to 50 dB,
            clutter in a narrow beam, and discretes.
        feature_rate: The probability of each feature of the scene presets, at a random strength: motion, crab,
            jammers, a slope along range, spiky clutter and the flaws. Transmit beams and discretes, which
            measured data nearly always have, come twice as often.
        size_spread: A batch's pulses and elements each lie within this factor of the radar's. An array stays.
        few_snapshots: Draw L uniformly in its logarithm, so that small numbers get their share.
        plain_rate: The share of batches drawn from the default limits, which lie close around the paper's scene.
        flaw_rate: The probability of each of coupling, position errors and phase noise, beyond `feature_rate`.
        stray_rate: That of a weak leakage between all of the channels, which stands for flaws that no model has.
        patchy_rate: That of clutter from a few directions alone, as among mountains.
        flight_rate: That of a flight at altitude, in place of the flat world.
        shape_rate: The share of batches on a small plane or circle, where the radar has no array of its own.
        large_rate: The share of batches on a larger radar. Each holds one scene, which has the samples of many.
        large_pulses: The limits of its pulses, which are drawn uniformly in their logarithm.
        large_elements: Likewise. An array stays.
        large_snapshots: Likewise.
    """

    cnr_db: Sequence[float] = (25.0, 35.0)
    slope: Sequence[float] = (0.5, 1.5)
    error: Sequence[float] = (0.0, 0.15)
    snapshots: Sequence[int] = (8, 12)
    target_snr_db: Sequence[float] = (-11.0, -4.0)
    target_rate: float = 0.3
    stress_rate: float = 0.0
    feature_rate: float = 0.0
    size_spread: float = 1.0
    few_snapshots: bool = False
    plain_rate: float = 0.0
    flaw_rate: float = 0.0
    stray_rate: float = 0.0
    patchy_rate: float = 0.0
    flight_rate: float = 0.0
    shape_rate: float = 0.0
    large_rate: float = 0.0
    large_pulses: Sequence[int] = (12, 128)
    large_elements: Sequence[int] = (6, 24)
    large_snapshots: Sequence[int] = (1, 4)

    def __post_init__(self) -> None:
        counts = ("snapshots", "large_pulses", "large_elements", "large_snapshots")
        for name in ("cnr_db", "slope", "error", "target_snr_db", *counts):
            limits = getattr(self, name)
            if not isinstance(limits, Sequence) or len(limits) != 2:
                raise InputError(f"{name} must be [low, high], got {limits!r}")
            check_number(f"the high end of {name}", limits[1], check_number(f"the low end of {name}", limits[0]))
        for name in counts:
            for count in getattr(self, name):
                check_count(name, count)
        for name in (field.name for field in fields(self) if field.name.endswith("_rate")):
            check_number(name, getattr(self, name), 0, 1)
        check_number("size_spread", self.size_spread, 1, 8)
        check_flag("few_snapshots", self.few_snapshots)

    def for_batch(self, generator: torch.Generator) -> "SceneRanges":
        """The limits of one batch."""
        plain = self.plain_rate and _Uniform(generator)(0, 1) < self.plain_rate
        return SceneRanges(target_rate=self.target_rate, size_spread=self.size_spread) if plain else self

    def draw_batch(self, radar: Radar, batch_size: int, generator: torch.Generator) -> tuple[Radar, int, int]:
        """The radar of one batch, and its numbers of snapshots and of scenes."""
        between = _Uniform(generator)
        if self.large_rate and between(0, 1) < self.large_rate:
            limits = (self.large_pulses, self.large_elements, self.large_snapshots)
            pulses, elements, snapshots = (between.count(*one) for one in limits)
            return replace(radar, pulses=pulses, elements=radar.elements if radar.array else elements), snapshots, 1
        return *self.draw_sizes(radar, generator), batch_size

    def draw_sizes(self, radar: Radar, generator: torch.Generator) -> tuple[Radar, int]:
        """The radar and the number of snapshots of a batch that is not large."""
        between, (fewest, most) = _Uniform(generator), self.snapshots
        if self.few_snapshots:
            snapshots = between.count(fewest, most)
        else:
            snapshots = int(torch.randint(fewest, most + 1, (), generator=generator))
        if self.shape_rate and radar.array is None and between(0, 1) < self.shape_rate:
            array = SHAPES[int(torch.randint(len(SHAPES), (), generator=generator))]
            radar = replace(radar, elements=array.elements, array=array)
        if self.size_spread == 1:
            return radar, snapshots
        pulses, elements = (
            max(2, round(size * self.size_spread ** between(-1, 1))) for size in (radar.pulses, radar.elements)
        )
        return replace(radar, pulses=pulses, elements=radar.elements if radar.array else elements), snapshots


@dataclass(frozen=True)
class _Uniform:
    generator: torch.Generator

    def __call__(self, low: float, high: float) -> float:
        return low + (high - low) * torch.rand((), generator=self.generator).item()

    def count(self, fewest: int, most: int) -> int:
        """Uniform in its logarithm."""
        return min(most, math.floor(fewest * ((most + 1) / fewest) ** self(0, 1)))

"""Random scenes to train on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import torch

from torchstap.model import Array, Flight, Radar
from torchstap.simulation import Clutter, Jammer, Scatterers, Scene, Target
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

    def __post_init__(self) -> None:
        for name in ("cnr_db", "slope", "error", "snapshots", "target_snr_db"):
            limits = getattr(self, name)
            if not isinstance(limits, Sequence) or len(limits) != 2:
                raise InputError(f"{name} must be [low, high], got {limits!r}")
            check_number(f"the high end of {name}", limits[1], check_number(f"the low end of {name}", limits[0]))
        for count in self.snapshots:
            check_count("snapshots", count)
        for name in (field.name for field in fields(self) if field.name.endswith("_rate")):
            check_number(name, getattr(self, name), 0, 1)
        check_number("size_spread", self.size_spread, 1, 8)
        check_flag("few_snapshots", self.few_snapshots)

    def for_batch(self, generator: torch.Generator) -> "SceneRanges":
        """The limits of one batch."""
        plain = self.plain_rate and _Uniform(generator)(0, 1) < self.plain_rate
        return SceneRanges(target_rate=self.target_rate, size_spread=self.size_spread) if plain else self

    def draw_sizes(self, radar: Radar, generator: torch.Generator) -> tuple[Radar, int]:
        """The radar and the number of snapshots of one batch."""
        between, (fewest, most) = _Uniform(generator), self.snapshots
        if self.few_snapshots:
            snapshots = min(most, math.floor(between.logarithmic(fewest, most + 1)))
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

    def draw(self, radar: Radar, snapshots: int, generator: torch.Generator) -> Scene:
        between = _Uniform(generator)
        error = between(*self.error)
        if self.stress_rate and between(0, 1) < self.stress_rate:
            beam = round((4 * radar.elements) ** between(0, 1))
            clutter = Clutter(
                between(-10, 50), slope=between(0, 3), transmit_elements=beam, transmit_spatial=between(-0.5, 0.5)
            )
            return Scene(radar, clutter, error, error, discretes=Scatterers(between(0, 0.5), between(0, 50)))
        clutter = Clutter(between(*self.cnr_db), slope=between(*self.slope))
        cells = [cell for cell in range(snapshots) if between(0, 1) < self.target_rate]
        targets = [Target(between(-0.5, 0.5), 0.0, between(*self.target_snr_db), cell) for cell in cells]
        scene = Scene(radar, clutter, error, error, targets=targets)
        scene = self._with_features(scene, between) if self.feature_rate else scene
        changes = [(self.flaw_rate, flaw) for flaw in (_coupled, _displaced, _jittered)]
        changes += [(self.patchy_rate, _patchy), (self.flight_rate, _flying), (self.stray_rate, _straying)]
        for rate, change in changes:
            scene = change(scene, between) if rate and between(0, 1) < rate else scene
        return scene

    def _with_features(self, scene: Scene, between: "_Uniform") -> Scene:
        def some(features: dict[str, Any], weight: float = 1.0) -> dict[str, Any]:
            return {name: value for name, value in features.items() if between(0, 1) < weight * self.feature_rate}

        ground = {
            "motion": between(0, 2),
            "crab_deg": between(-90, 90),
            "range_slope_db": between(0, 30),
            "texture_shape": between.logarithmic(0.3, 3),
        }
        beam = some({"transmit_elements": round(scene.radar.elements * between.logarithmic(0.5, 3))}, 2)
        clutter = replace(scene.clutter, transmit_spatial=between(-1, 1) ** 3 / 2, **some(ground), **beam)
        jammers = [Jammer(between(-0.5, 0.5), between(15, 45)) for _ in range(round(between(0.5, 2.5)))]
        if not scene.radar.antenna.uniform:  # Not every spatial frequency has a direction on it.
            jammers = [Jammer(jnr_db=one.jnr_db, azimuth_deg=180 * one.spatial) for one in jammers]
        discretes = Scatterers(between(0.05, 0.3), min(70.0, clutter.cnr_db + between(-5, 25)))
        flaws = {"coupling_db": between(-35, -18), "position_error": between(0, 0.03), "pulse_phase_deg": between(0, 3)}
        features = some({"jammers": jammers}) | some({"discretes": discretes}, 2) | some(flaws, 0.5)
        return replace(scene, clutter=clutter, **features)


def _coupled(scene: Scene, between: "_Uniform") -> Scene:
    return replace(scene, coupling_db=20 * math.log10(between(0.01, 0.16)))


def _displaced(scene: Scene, between: "_Uniform") -> Scene:
    return replace(scene, position_error=between(0.002, 0.03))


def _jittered(scene: Scene, between: "_Uniform") -> Scene:
    return replace(scene, pulse_phase_deg=between(0.2, 3.5))


def _patchy(scene: Scene, between: "_Uniform") -> Scene:
    return replace(scene, clutter=replace(scene.clutter, patches=round(between.logarithmic(3, 20))))


def _flying(scene: Scene, between: "_Uniform") -> Scene:
    """From the ground 15° to 60° down. A flight sets the ridge, and with it the side that is heard."""
    height, backlobe_db = 5000.0, between(-40, 0)
    first_range = height * (1 + between.logarithmic(0.15, 3))
    spacing = between.logarithmic(20, 150)
    flight = Flight(height, between(50, 200), first_range, spacing, 90 * between(-1.3, 1.3))
    clutter = replace(scene.clutter, slope=None, crab_deg=0.0, backlobe_db=backlobe_db if backlobe_db > -20 else None)
    return replace(scene, clutter=clutter, flight=flight)


def _straying(scene: Scene, between: "_Uniform") -> Scene:
    array = scene.radar.antenna
    leakage = torch.randn(array.elements, array.elements, dtype=torch.complex128, generator=between.generator)
    mixing = torch.eye(array.elements) + leakage * 10 ** (between(-50, -25) / 20) / math.sqrt(array.elements)
    return replace(scene, radar=replace(scene.radar, array=array.adjusted(torch.zeros(array.elements, 3), mixing)))


@dataclass(frozen=True)
class _Uniform:
    generator: torch.Generator

    def __call__(self, low: float, high: float) -> float:
        return low + (high - low) * torch.rand((), generator=self.generator).item()

    def logarithmic(self, low: float, high: float) -> float:
        return low * (high / low) ** self(0, 1)

"""Different scenes of one radar, simulated in one piece.

`Scene` gives all the cubes of a batch the same settings. Here each has its own, held as tensors with a row for each
scene. No step looks at their values, so a GPU is never waited for.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.model import Radar, blocks
from torchstap.model.steering import steering, wrap
from torchstap.simulation.draws import Draws
from torchstap.simulation.flaws import Flaws
from torchstap.support.execution import full_precision


class Ground(NamedTuple):
    """The clutter of B scenes. Each field is (B,) unless it says otherwise, and `Clutter` explains its namesake.

    Attributes:
        cnr: The clutter's power over the noise, in the nearest ring.
        ahead: The Doppler of level ground straight ahead.
        crab: In radians.
        backlobe: The power from behind the array, over that from in front.
        correlation: (B, N), of a patch's amplitude between pulses 0, 1, … apart.
        modes: (B, N, ·). A patch's amplitude over the pulses is a sum of these, with independent weights.
        levels: (B, L), each cell's power relative to `cnr`.
        depression: (B, L + 2) in radians: of each cell, of the nearest ring and of the cell under test. It is (B, 1)
            if no scene is a flight.
    """

    cnr: Tensor
    ahead: Tensor
    crab: Tensor
    patches: Tensor
    transmit_elements: Tensor
    transmit_spatial: Tensor
    backlobe: Tensor
    correlation: Tensor
    modes: Tensor
    levels: Tensor
    depression: Tensor


class Points(NamedTuple):
    """Steady returns, K in each range cell: their `amplitude` and `doppler` (B, L, K), and their `looks`."""

    amplitude: Tensor
    doppler: Tensor
    looks: Tensor


class Jammers(NamedTuple):
    """J in each scene: their `amplitude` (B, J) over the noise, and their `looks`."""

    amplitude: Tensor
    looks: Tensor


class _Rings(NamedTuple):
    """The patches at each depression: their `power` (B, C, P) and their responses (B, C, P, N) and (B, C, P, M)."""

    power: Tensor
    along: Tensor
    across: Tensor


@dataclass(frozen=True)
class SceneBatch:
    """B scenes of unit noise power, in double precision.

    Attributes:
        gain_phase: c, (B, M).
        most_patches: No scene has more on one side of the array.
        two_sided: Whether any has a backlobe.
    """

    radar: Radar
    ground: Ground
    points: Points
    jammers: Jammers
    flaws: Flaws
    gain_phase: Tensor
    most_patches: int
    two_sided: bool

    def map(self, change: Callable[[Tensor], Tensor]) -> "SceneBatch":
        """With `change` applied to every tensor, to take some of the scenes or to change the device."""
        return SceneBatch(
            self.radar,
            Ground(*map(change, self.ground)),
            Points(*map(change, self.points)),
            Jammers(*map(change, self.jammers)),
            self.flaws.map(change),
            change(self.gain_phase),
            self.most_patches,
            self.two_sided,
        )

    def simulate(self, draws: Draws) -> tuple[Tensor, Tensor]:
        """The snapshots (B, L, N, M), and the same without noise and gain/phase errors."""
        with full_precision(draws.device):
            signal = self._clutter(draws) + draws.cast(self._points())
            if self.flaws.pulse_phase is not None:
                signal *= draws.cast(self.flaws.pulse_phase)[:, None, :, None]
            if jammers := self.jammers.amplitude.shape[1]:
                signal += draws.gaussian(*signal.shape[:3], jammers) @ draws.cast(self._jamming)[:, None]
        noise = draws.gaussian(*signal.shape)
        return noise.addcmul_(draws.cast(self.gain_phase)[:, None, None], signal), signal

    def covariance(self) -> Tensor:
        """(B, NM, NM), of the clutter, the jammers and the noise in the cell under test, at the middle cell's level."""
        power, along, across = (part[:, -1] for part in self._rings)
        levels, gain = self.ground.levels, self.gain_phase[:, None]
        taper = (levels[:, levels.shape[1] // 2, None] * self.ground.correlation)[..., None]
        lags = blocks.lags_through((gain * across).mT, along.mT * (taper * power[:, None]))
        jamming = gain * self._jamming
        lags[:, 0] += jamming.mT @ jamming.conj()
        lags[:, 0].diagonal(0, 1, 2).add_(1)
        return blocks.toeplitz(lags, self.flaws.pulse_phase)

    def steering(self, doppler: Tensor, look: Tensor) -> Tensor:
        """The true steering vectors (B, D, N, M) at `doppler` (D,), towards one `look` as a batch of one."""
        return self.gain_phase[:, None, None] * self.flaws.steering(self.radar, doppler, look)

    def _response(self, looks: Tensor, leading: torch.Size) -> Tensor:
        """(B, ·, ·, M), to `looks` whose three axes are `leading`."""
        return self.flaws.response(self.radar.antenna, looks.flatten(1, 2)).unflatten(1, leading[1:])

    @cached_property
    def _jamming(self) -> Tensor:
        """(B, J, M), the array's response to each jammer, over the noise."""
        return self.jammers.amplitude[..., None] * self.flaws.response(self.radar.antenna, self.jammers.looks)

    @cached_property
    def _rings(self) -> _Rings:
        ground, sky = self.ground, self.radar.antenna.sky
        count = ground.patches[:, None, None]
        patch = torch.arange(self.most_patches, device=count.device)
        azimuth = (patch - (count - 1) / 2) * (math.pi / (count - 1))
        heard = patch < count
        if self.two_sided:
            azimuth = torch.cat([azimuth, math.pi - azimuth], 2)
            heard = torch.cat([heard, heard * ground.backlobe[:, None, None]], 2)
        doppler, directions = on_ground(ground.ahead, ground.crab, ground.depression, azimuth)
        looks = sky.towards(directions)
        off_beam = wrap(sky.spatial(looks) - ground.transmit_spatial[:, None, None])
        power = heard * ((ground.transmit_elements[:, None, None] * off_beam).sinc() / off_beam.sinc()).square()
        nearest = power[:, -2:][:, :1]
        power = power * (ground.cnr[:, None, None] / nearest.sum(2, True))
        return _Rings(power, steering(doppler, self.radar.pulses), self._response(looks, doppler.shape))

    def _clutter(self, draws: Draws) -> Tensor:
        problems, cells = self.ground.levels.shape
        power, along, across = (draws.cast(part[:, :cells]) for part in self._rings)
        _, rings, patches = power.shape
        modes = self.ground.modes[:, None] * self.ground.levels.sqrt()[..., None, None]
        amplitudes = modes.to(draws.dtype) @ draws.gaussian(problems, cells, modes.shape[3], patches)
        amplitudes *= along.mT * power.sqrt()[:, :, None]
        # Cells that share a ring take one product.
        return (amplitudes.view(problems, rings, -1, patches) @ across).view(problems, cells, -1, across.shape[3])

    def _points(self) -> Tensor:
        amplitude, doppler, looks = self.points
        along = amplitude[..., None] * steering(doppler, self.radar.pulses)
        return along.mT @ self._response(looks, doppler.shape)


def on_ground(ahead: Tensor, crab: Tensor, depression: Tensor, azimuth: Tensor) -> tuple[Tensor, Tensor]:
    """The Doppler (B, C, P) and the directions of the ground at each `depression` (B, C) and `azimuth` (B, ·, P)."""
    level, down = depression.cos()[..., None], depression.sin()[..., None]
    doppler = ahead[:, None, None] * level * (azimuth + crab[:, None, None]).sin()
    return doppler, torch.stack([level * azimuth.sin(), level * azimuth.cos(), -down.expand_as(doppler)], 3)

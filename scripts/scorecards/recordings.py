"""Cubes as people record and process them. Each kind is a function that changes a `Recording`."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import signal

import torchstap as ts
from scorecards.cubes import Case, Target
from torchstap.interference.metrics import optimum_sinr
from torchstap.model import space_time_steering
from torchstap.model.steering import wrap
from torchstap.simulation import seeded_generator

CELLS, TARGET_CELLS, SINR_DB = 100, (20, 50, 80), 22.0
TAPERS = ("hamming", "hann", "blackman", ("chebwin", 60), ("kaiser", 6), ("taylor", 4, 35), ("tukey", 0.5))


@dataclass
class Recording:
    """A `scene` with three targets, which lie off the ridge and two Doppler bins or more from zero."""

    scene: ts.Scene
    seed: int
    sinr_db: float = SINR_DB

    def __post_init__(self) -> None:
        self.random, self.targets = np.random.default_rng(self.seed), list[Target]()
        self.pulses, self.elements = self.scene.radar.pulses, self.scene.radar.elements

    def cube(self, sent: NDArray | None = None, per_interval: int = 1) -> NDArray:
        """(range, N, M), with the pulses `sent` at these ticks of a clock that has so many to a pulse interval."""
        sent = np.arange(self.pulses) if sent is None else sent
        radar = replace(self.scene.radar, pulses=int(sent[-1]) + 1, prf=self.scene.radar.prf * per_interval)
        truth = replace(self.scene, radar=radar).simulate(CELLS, generator=seeded_generator(self.seed))
        # What a target loses to the ridge does not depend on pulses beyond these.
        short = replace(self.scene, radar=replace(self.scene.radar, pulses=min(self.pulses, 16)))
        for cell in TARGET_CELLS:
            doppler, spatial = torch.tensor(self.random.uniform(-1, 1, (2, 200)) * [[0.5], [0.35]])
            waves = space_time_steering(doppler, spatial, short.radar.pulses, self.elements)
            share = optimum_sinr(waves, short.covariance(range_cell=cell)) / waves[0].numel()
            index = ((share > 0.5) & (doppler.abs() > 2 / self.pulses)).nonzero()[0]
            power = 10 ** (self.sinr_db / 10) / (share[index] * self.pulses * self.elements)
            truth.cube[cell] += (power.sqrt() * truth.steering(doppler[index] / per_interval, spatial[index]))[0]
            self.targets.append(Target(cell, doppler[index].item(), spatial[index][0]))
        return truth.cube[:, sent].numpy().astype(complex)

    def noise(self, *shape: int) -> NDArray:
        return self.random.normal(size=(*shape, 2)) @ [1, 1j] / math.sqrt(2)

    def wave(self, doppler: float, spatial: float) -> NDArray:
        return np.exp(2j * np.pi * (doppler * np.arange(self.pulses)[:, None] + spatial * np.arange(self.elements)))

    def spread(self, cells: int, doppler: NDArray | float, width: float, beam: float) -> NDArray:
        """(cells, N, M) of unit power, with Gaussian spectra: so wide about `doppler`, and about broadside."""
        dopplers = np.reshape(doppler, (-1, 1, 1)) + width * self.random.normal(size=(cells, 200, 1))
        along = np.exp(2j * np.pi * dopplers * np.arange(self.pulses)) * self.noise(cells, 200, 1) / math.sqrt(200)
        return along.mT @ np.exp(
            2j * np.pi * beam * self.random.normal(size=(cells, 200, 1)) * np.arange(self.elements)
        )

    def taper(self) -> NDArray:
        with warnings.catch_warnings(action="ignore"):
            return signal.get_window(TAPERS[self.seed % len(TAPERS)], self.pulses, fftbins=False)[:, None]


def recorded(scene: ts.Scene, seed: int, kind: Callable[[Recording], NDArray]) -> Case:
    recording = Recording(scene, seed)
    cube = torch.tensor(kind(recording), dtype=torch.complex64).contiguous()
    return Case(cube, recording.targets, options={"pfa": 1e-6})


def without_mean(cube: NDArray) -> NDArray:
    return cube - cube.mean(1, keepdims=True)


def without_bins(cube: NDArray) -> NDArray:
    spectrum = np.fft.fft(cube, axis=1)
    spectrum[:, [-1, 0, 1]] = 0
    return np.fft.ifft(spectrum, axis=1)


def dropped_pulse(one: Recording) -> NDArray:
    """No zeros stand in its place."""
    return one.cube(np.delete(np.arange(one.pulses + 1), one.random.integers(1, one.pulses)))


def joined_bursts(one: Recording) -> NDArray:
    """Two, or in a longer CPI up to four."""
    count = one.random.integers(2, 5) if one.pulses >= 32 else 2
    pauses = one.random.integers(2, 40, count).cumsum()
    return one.cube(np.arange(one.pulses) + (pauses - pauses[0])[np.arange(one.pulses) * count // one.pulses])


def spikes(one: Recording) -> NDArray:
    """Twenty of 20 to 50 dB, in one pulse of one cell each. They come from a direction, or lie in one channel."""
    cube = one.cube()
    for cell, pulse in one.random.integers((CELLS, one.pulses), size=(20, 2)):
        across = one.wave(0, one.random.uniform(-0.5, 0.5))[0] if one.seed % 3 else np.eye(one.elements)[cell % 4]
        cube[cell, pulse] += 10 ** one.random.uniform(1, 2.5) * np.exp(1j * cell) * across
    return cube


def blade_flashes(one: Recording) -> NDArray:
    """In two cells, of 25 to 45 dB and about two pulses long. They return every 40 pulses."""
    cube = one.cube()
    for cell in (35, 65):
        since = (np.arange(one.pulses) - one.random.uniform(0, min(one.pulses - 1, 40)) + 20) % 40 - 20
        flash = 10 ** one.random.uniform(1.25, 2.25) * np.exp(-0.5 * (since / one.random.uniform(0.4, 0.8)) ** 2)
        cube[cell] += flash[:, None] * one.wave(*one.random.uniform(-0.3, 0.3, 2))
    return cube


def rain(one: Recording) -> NDArray:
    cube, first, doppler = one.cube(), one.random.integers(25, 45), one.random.choice([-1, 1]) * 0.25
    shower = one.spread(20, doppler, one.random.uniform(0.02, 0.06), one.random.uniform(0.03, 0.15))
    cube[first : first + 20] += 10 ** one.random.uniform(0.75, 1.5) * shower
    return cube


def sea(one: Recording) -> NDArray:
    """Spiky returns whose Doppler goes up and down with the swell."""
    cube, swell = one.cube(), np.sin(2 * np.pi * np.arange(CELLS) / one.random.uniform(8, 20))
    texture = np.sqrt(one.random.gamma(0.5, 2, (CELLS, 1, 1)))
    return cube + 10 * texture * one.spread(CELLS, 0.08 + 0.06 * swell, 0.02, 0.08)


def late_channels(one: Recording) -> NDArray:
    cube, late = one.cube(), slice(one.random.integers(1, one.elements), None)
    cube[..., late] = np.roll(cube[..., late], 1 + one.seed % 2, 0)
    return cube


def two_intervals(one: Recording) -> NDArray:
    """The second half's is a twelfth shorter. The targets are strong, so that they have ghosts."""
    one.sinr_db = 40
    return one.cube(np.append(0, np.where(np.arange(1, one.pulses) <= one.pulses // 2, 12, 11).cumsum()), 12)


def not_compressed(one: Recording) -> NDArray:
    """Each echo is a chirp of 8 to 16 samples."""
    length = one.random.integers(8, 17)
    chirp = np.exp(1j * np.pi * (np.arange(length) - length / 2) ** 2 / length) / math.sqrt(length)
    response = np.fft.fft(chirp, CELLS)
    return np.fft.ifft(np.fft.fft(one.cube(), axis=0) * (response / abs(response))[:, None, None], axis=0)


def slow_convoy(one: Recording) -> NDArray:
    """Eight more targets, of 25 dB in one sample. They lie between the cells, under a Doppler bin from the ridge."""
    cube, spatial = one.cube(), one.random.uniform(-0.15, 0.15)
    offset = one.random.choice([-1, 1]) * one.random.uniform(0.6, 1) / one.pulses
    doppler = wrap(torch.tensor(one.scene.radar.ridge_slope * spatial + offset)).item()
    for position in 25 + 3 * np.arange(8) + one.random.uniform(-0.4, 0.4, 8):
        response = 10 ** (25 / 20) * np.exp(7j * position) * np.sinc(np.arange(CELLS) - position)
        cube += response[:, None, None] * one.wave(doppler, spatial)
        one.targets.append(Target(position, doppler, torch.tensor(spatial)))
    return cube


ROUTINE: dict[str, Callable[[Recording], NDArray]] = {
    "as recorded": Recording.cube,
    "mean removed": lambda one: without_mean(one.cube()),
    "bins zeroed": lambda one: without_bins(one.cube()),
    "mean removed, then rounded": lambda one: np.round(2 * without_mean(one.cube())) / 2,
    "taper": lambda one: one.taper() * one.cube(),
    "mean removed, then taper": lambda one: one.taper() * without_mean(one.cube()),
    "bins zeroed, then taper": lambda one: one.taper() * without_bins(one.cube()),
    "taper, then mean removed": lambda one: without_mean(one.taper() * one.cube()),
    "taper, then bins zeroed": lambda one: without_bins(one.taper() * one.cube()),
    "dropped pulse": dropped_pulse,
    "joined bursts": joined_bursts,
    "spikes": spikes,
    "blade flashes": blade_flashes,
}


def changed(change: Callable[[Recording, NDArray], NDArray]) -> Callable[[Recording], NDArray]:
    return lambda one: change(one, one.cube())


def late_by_a_fraction(one: Recording, cube: NDArray) -> NDArray:
    delays = one.random.uniform(0, 0.4, one.elements)
    turns = np.exp(-2j * np.pi * np.fft.fftfreq(CELLS)[:, None, None] * delays)
    return np.fft.ifft(np.fft.fft(cube, axis=0) * turns, axis=0)


def swapped_pulses(one: Recording, cube: NDArray) -> NDArray:
    first = one.random.integers(one.pulses - 1)
    cube[:, [first, first + 1]] = cube[:, [first + 1, first]]
    return cube


def repeated_pulse(one: Recording, cube: NDArray) -> NDArray:
    pulse = one.random.integers(1, one.pulses)
    cube[:, pulse] = cube[:, pulse - 1]
    return cube


def mirrored_channel(one: Recording, cube: NDArray) -> NDArray:
    channel = one.random.integers(one.elements)
    cube[..., channel] = 1j * cube[..., channel].conj()
    return cube


def carrier(one: Recording, cube: NDArray) -> NDArray:
    """A transmitter in the band, of 20 dB. It keeps its Doppler and its direction through all the cells."""
    return cube + 10 * np.exp(2.1j * np.arange(CELLS))[:, None, None] * one.wave(*one.random.uniform(-0.5, 0.5, 2))


def jammer_switched_on(one: Recording, cube: NDArray) -> NDArray:
    since = _pulse(one) >= one.random.integers(2, one.pulses - 2)
    return cube + 30 * one.noise(CELLS, one.pulses, 1) * since * one.wave(0, one.random.choice([-0.43, 0.43]))


def channel_dropout(one: Recording, cube: NDArray) -> NDArray:
    first = one.random.integers(CELLS - 10)
    cube[first : first + 10, :, one.random.integers(one.elements)] = 0
    return cube


def channel_late_by_a_pulse(one: Recording) -> NDArray:
    cube, channel = one.cube(np.arange(one.pulses + 1)), one.random.integers(one.elements)
    cube[:, 1:, channel] = cube[:, :-1, channel].copy()
    return cube[:, 1:]


def pulse_late_in_range(one: Recording, cube: NDArray) -> NDArray:
    pulse = one.random.integers(one.pulses)
    cube[:, pulse] = np.roll(cube[:, pulse], 1, 0)
    return cube


def summed_pairs(one: Recording) -> NDArray:
    cube = one.cube(np.arange(2 * one.pulses), 2)
    return (cube[:, ::2] + cube[:, 1::2]) / math.sqrt(2)


def _pulse(one: Recording) -> NDArray:
    return np.arange(one.pulses)[:, None]


HARD: dict[str, Callable[[Recording], NDArray]] = {
    "rain": rain,
    "sea": sea,
    "late channels": late_channels,
    "two intervals": two_intervals,
    "not compressed": not_compressed,
    "slow convoy": slow_convoy,
    "two-pulse canceller": lambda one: np.diff(one.cube(np.arange(one.pulses + 1)), axis=1),
    "three-pulse canceller": lambda one: np.diff(one.cube(np.arange(one.pulses + 2)), 2, axis=1),
    "gain jitter": changed(lambda one, cube: cube * 10 ** (one.random.normal(size=(one.pulses, 1)) / 40)),
    "gain switched": changed(lambda one, cube: cube * (1 + (_pulse(one) > one.random.integers(2, one.pulses - 2)))),
    "repeated pulse": changed(repeated_pulse),
}
# These were written down once the repairs and the checks were fixed, and nothing was tuned to them.
UNFORESEEN: dict[str, Callable[[Recording], NDArray]] = {
    "recursive high-pass": changed(lambda one, cube: signal.lfilter([1, -1], [1, -0.7], cube, axis=1)),
    "linear trend removed": changed(lambda one, cube: signal.detrend(cube, axis=1)),
    "padded with zeros": changed(lambda one, cube: cube * (_pulse(one) < 0.75 * one.pulses)),
    "already in Doppler": changed(lambda one, cube: np.fft.fft(cube, axis=1, norm="ortho")),
    "acceleration": changed(lambda one, cube: cube * np.exp(2j * np.pi * (_pulse(one) / one.pulses - 0.5) ** 2)),
    "staggered intervals": lambda one: one.cube(12 * np.arange(one.pulses) + np.arange(one.pulses) % 2, 12),
    "swapped pulses": changed(swapped_pulses),
    "bursts, mean removed": lambda one: without_mean(joined_bursts(one)),
    "taper over the elements": changed(lambda one, cube: cube * signal.windows.taylor(one.elements)),
    "I and Q unbalanced": changed(lambda one, cube: cube + 0.03 * one.noise(one.elements) * cube.conj()),
    "I and Q swapped in a channel": changed(mirrored_channel),
    "offset in each channel": changed(lambda one, cube: cube + 30 * one.noise(one.elements)),
    "late by a fraction": changed(late_by_a_fraction),
    "compressed amplifier": changed(lambda one, cube: cube / np.sqrt(1 + abs(cube) ** 2 / 4 / np.mean(abs(cube) ** 2))),
    "each cell normalised": changed(lambda one, cube: cube / cube.std((1, 2), keepdims=True)),
    "mean over range removed": changed(lambda one, cube: cube - cube.mean(0)),
    "mean over the elements removed": changed(lambda one, cube: cube - cube.mean(2, keepdims=True)),
    "channels drift in phase": changed(
        lambda one, cube: cube * np.exp(0.01j * _pulse(one) * one.random.normal(size=one.elements))
    ),
    "a carrier in the band": changed(carrier),
    "jammer switched on": changed(jammer_switched_on),
    "channel drops out in ten cells": changed(channel_dropout),
    "channel late by a pulse": channel_late_by_a_pulse,
    "pulse late in range": changed(pulse_late_in_range),
    "pulses summed in pairs": summed_pairs,
    "every fourth pulse inverted": changed(lambda one, cube: cube * (1 - 2 * (_pulse(one) % 4 == 1))),
}

"""How a cube of the scorecard is drawn, with its targets."""

import math
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchstap as ts
from torchstap.interference.metrics import optimum_sinr
from torchstap.model.directions import unit_vectors
from torchstap.model.steering import wrap
from torchstap.simulation import seeded_generator
from torchstap.simulation.range_response import Planted, plant

# Behind the clairvoyant filter. Both are missed now and then, so that a loss shows in the Pd.
FAST_SINR_DB, SLOW_SINR_DB = 16.0, 20.0


class Target(NamedTuple):
    position: float
    doppler: float
    look: Tensor


@dataclass(frozen=True)
class Case:
    """One cube and how to detect in it.

    Attributes:
        free: (range,), true for the cells in which false alarms are counted. None counts rows only, in all cells.
        truth: If the SINR loss is to be measured.
        reach: The range samples to a resolution cell.
    """

    cube: Tensor
    targets: list[Target]
    free: Tensor | None = None
    truth: ts.simulation.Simulation | None = None
    array: ts.Array | None = None
    reach: int = 1
    method: str = "auto"
    options: dict[str, Any] = field(default_factory=dict)


def in_clutter(scene: ts.Scene, seed: int, cells: int = 96, method: str = "auto", **options: Any) -> Case:
    """A target in every twelfth cell or so. Every second one is slow: the clairvoyant filter loses 3 to 10 dB there."""
    generator, array, step = seeded_generator(seed), scene.radar.antenna, 2 if scene.traffic.rate else 1
    truth = scene.simulate(cells, generator=generator, quiet_cells=slice(None, None, step))
    free, targets = torch.arange(cells) % step == 0, []
    for number, first in enumerate(range(0, cells - 8, 12)):
        cell = first + step * int(torch.randint(8 // step, (), generator=generator))
        doppler, azimuth, elevation = torch.rand(3, 100, generator=generator).double() - 0.5
        looks = array.sky.towards(unit_vectors(90 * azimuth, (40 * elevation - 20) * (array.sky.rank > 1)))
        looks = 0 * looks if method in ("median_cfar", "joint_amf") else looks  # They search one beam.
        steering = truth.steering(doppler, looks)
        sinr = optimum_sinr(steering, truth.covariance(cell, torch.complex128))
        share, slow = sinr / sinr.max(), (number + seed) % 2
        for index in ((share > 0.1) & (share < 0.5) if slow else share > 0.5).nonzero().flatten()[:1].tolist():
            power = 10 ** ((SLOW_SINR_DB if slow else FAST_SINR_DB) / 10) / sinr[index]
            truth.cube[cell] += (power.sqrt() * steering[index]).to(truth.cube)
            targets.append(Target(cell, doppler[index].item(), looks[index]))
            free[cell] = False
    return Case(truth.cube, targets, free, truth, scene.radar.array, 1, method, {"pfa": 1e-5} | options)


def with_targets(scene: ts.Scene, seed: int, kind: str, level_db: float, method: str = "auto") -> Case:
    """Targets between cells. `level_db` is the SNR of one, or that of each of many after integration."""
    random, pulses = np.random.default_rng(seed), scene.radar.pulses
    step, first = random.integers(2, 5), random.uniform(5, 90)
    places = {
        "convoy": random.integers(1, 99 - 24 * step) + step * np.arange(25.0),
        "road": 2 + 4 * np.arange(25) + random.uniform(-0.5, 0.5, 25),
        "scattered": random.uniform(5, 94, 25),
        "long": round(first) + np.arange(step + 2.0),
    }.get(kind, np.array([first]))
    spatial = random.uniform(-0.15, 0.15) * (method == "auto")
    off_ridge = random.uniform(0.8, 1.5) / pulses if kind == "slow" else random.uniform(0.25, 0.5)
    doppler = math.remainder(0.834 * spatial + random.choice([-1, 1]) * off_ridge, 1)
    doppler = random.uniform(-0.35, -0.15) if scene.flight else doppler
    dopplers = doppler + 0.1 / pulses * random.normal(size=len(places)) * (kind in ("road", "scattered"))
    snr_db = level_db - 10 * math.log10(pulses * scene.radar.elements) * (len(places) > 10)
    walk = random.uniform(1, 4) * (kind == "walk")
    planted = [Planted(*place, spatial, snr_db, walk) for place in zip(places, dopplers, strict=True)]
    if kind == "pair":  # A weak target under the range sidelobes of the first.
        planted.append(Planted(round(first) + step, random.uniform(-0.35, -0.15), 0.3, 0))
    truth = scene.simulate(100, generator=seeded_generator(seed))
    plant(truth, planted, seeded_generator(seed, 1), kind if kind in ("hamming", "barker") else "plain")
    targets = [Target(one.position, one.doppler, torch.tensor(one.spatial).double()) for one in planted]
    return Case(truth.cube, targets, method=method, options={"pfa": 1e-6})


def damaged(scene: ts.Scene, seed: int, kind: str) -> Case:
    """`in_clutter`, as a recording with this `kind` of fault."""
    case, random = replace(in_clutter(scene, seed), truth=None), np.random.default_rng(seed)
    cube, (cells, pulses, elements) = case.cube, case.cube.shape
    if kind == "oversampled":
        spectrum, factor = torch.fft.fft(cube, dim=0), 2 + seed % 3
        padded = spectrum[: cells // 2], cube.new_zeros(cells * (factor - 1), pulses, elements), spectrum[cells // 2 :]
        cube = factor * torch.fft.ifft(torch.cat(padded), dim=0)
        targets = [one._replace(position=factor * one.position) for one in case.targets]
        return replace(case, cube=cube, targets=targets, free=None, reach=factor)
    bad = random.choice(pulses, 1 + seed % 2, replace=False)
    if kind == "gaps":
        cube[:, bad] = cube[..., random.integers(elements)] = 0
        return case
    rank = (1, elements)[seed // 2 % 2]
    emitter = random.normal(size=(cells, len(bad), rank, 2)) @ [1, 1j] / math.sqrt(2 * rank)
    emitter = emitter @ np.exp(2j * np.pi * random.uniform(size=(rank, elements)))
    cube[:, bad] += 10 ** random.uniform(1, 4) * torch.tensor(emitter).to(cube)
    return case


def mountaintop(seed: int, planted: bool = False, **options: Any) -> Case | None:
    """With gain and phase errors added. Its test target is the one to find, or else six that are `planted`."""
    if "TORCHSTAP_DATA" not in os.environ:
        return None
    read = ts.read_mountaintop(Path(os.environ["TORCHSTAP_DATA"]) / "t38pre01v1_cpi_6.mat")
    generator, look = seeded_generator(seed), torch.tensor(0.117).double()
    gain, phase = 0.2 * (2 * torch.rand(2, 14, generator=generator) - 1)
    cube, targets = read.samples.clone(), [Target(146, 0.25, look)]
    for cell in (torch.tensor([20, 60, 100, 180, 220, 260]) + torch.randint(20, (6,), generator=generator))[
        : 6 * planted
    ]:
        doppler = wrap(torch.rand((), generator=generator).double()).item()
        wave = ts.model.space_time_steering(doppler, look, 16, 14).to(cube)
        cube += torch.sinc((torch.arange(len(cube)) - cell) / 2)[:, None, None] * wave * (2 * read.noise_power) ** 0.5
        targets.append(Target(cell.item(), doppler, look))
    return Case(cube * torch.polar(1 + gain, math.pi * phase), targets, reach=3, options=options)

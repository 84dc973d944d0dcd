"""Hold `Detections.sensitivity` against real targets, and time it.

Targets are added to each cube at the SNR that it states and at others, through the true flaws of the array. The error
is the SNR at which half of them get a row, less the stated one.
"""

import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import torch
from scipy import optimize, special

import torchstap as ts
from scorecards.methods import METHODS
from scorecards.recordings import without_mean
from scorecards.scenes import ARRAYS, CHANGES, CLUTTER, FLAT, FLIGHTS
from torchstap.detection.report import results
from torchstap.detection.targets.rows import lies_at
from torchstap.simulation import seeded_generator

CELLS, OFFSETS_DB = 96, (-3.0, -1.0, 1.0, 3.0)
# Half the targets lie off the ridge. The others need from 3 to 10 dB more than usual.
SLOW_DB = (3, 10)
RUNS: dict[str, tuple[ts.Scene, str, dict[str, Any]]] = {
    **{name: (CLUTTER[name], "auto", {}) for name in ("paper", "all_flaws", "jammers", "spiky")},
    "coast": (CHANGES["coast"], "auto", {}),
    "forward_looking": (FLIGHTS["forward_looking"], "auto", {}),
    "line with gaps": (ARRAYS["line with gaps"], "auto", {}),
    "mean removed": (FLAT, "auto", {}),
    **{name: (ts.Scene(), name, {"pfa": 1e-6}) for name in ("joint_amf", "post_doppler", "dpca")},
    "median_cfar": (ts.Scene(), "median_cfar", {"pfa": 1e-3}),
}


def trials(name: str, seed: int) -> Iterator[dict[str, Any]]:
    """A row for each target that was added to one cube."""
    scene, method, options = RUNS[name]
    generator, array = seeded_generator(31, seed), scene.radar.antenna
    truth = scene.simulate(CELLS, generator=generator)

    def detect(cube: torch.Tensor) -> ts.Detections:
        cube = torch.from_numpy(without_mean(cube.numpy())) if name == "mean removed" else cube
        return ts.detect(cube, *METHODS[method](ts.Dictionary(*cube.shape[1:]), **options), array=scene.radar.array)

    found = detect(truth.cube)
    stated, typical = found.sensitivity.snr_db, found.sensitivity.typical_db
    for offset in OFFSETS_DB:
        cube, targets = truth.cube.clone(), []
        for number, cell in enumerate(range(4, CELLS, 8)):
            slow, loss = bool(number % 2), stated[cell] - typical
            places = ((loss > SLOW_DB[0]) & (loss < SLOW_DB[1]) if slow else loss < SLOW_DB[0]).nonzero()
            for row, look in places[torch.randperm(len(places), generator=generator)[:1]].tolist():
                size = 10 ** ((stated[cell, row, look] + offset) / 20) * (found.noise_power / scene.noise_power) ** 0.5
                cube[cell] += (size * truth.steering(found.doppler[row, None], found.looks[look, None]))[0]
                targets.append((slow, cell, found.doppler[row].item(), found.looks[look]))
        rows = detect(cube).peaks
        for slow, *place in targets:
            hit = any(lies_at(row, *place, scene.radar.pulses, array) for row in rows)
            yield {"scene": name, "slow": slow, "offset_db": offset, "hit": hit}


def half_way(some: pd.DataFrame) -> float:
    """The offset at which a probit fit has a Pd of one half."""

    def cost(values: np.ndarray) -> float:
        return -special.log_ndtr((2 * some.hit - 1) * (some.offset_db - values[0]) / np.exp(values[1])).sum()

    return optimize.minimize(cost, [0, 0.5], bounds=[(-10, 10), (-1, 2)]).x[0]


def share_of_time(name: str) -> float:
    """Of `detect`'s, for the sensitivity."""
    (scene, method, options), spent, measure = RUNS[name], [], results.sensitivity_of
    cube = scene.simulate(CELLS, generator=seeded_generator(31)).cube

    def timed(*arguments: Any) -> Any:
        start, result = time.process_time(), measure(*arguments)
        spent.append(time.process_time() - start)
        return result

    with mock.patch.object(results, "sensitivity_of", timed):
        start = time.process_time()
        ts.detect(cube, *METHODS[method](ts.Dictionary(*cube.shape[1:]), **options), array=scene.radar.array)
        return sum(spent) / (time.process_time() - start)


def errors(cubes: int = 5, seed: int = 100) -> Iterator[dict[str, Any]]:
    for name in RUNS:
        table = pd.DataFrame(row for cube in range(cubes) for row in trials(name, seed + cube))
        found = {f"{'slow' if slow else 'clear'}_error_db": half_way(some) for slow, some in table.groupby("slow")}
        yield {"scene": name, "targets": len(table), **found, "share_of_time": share_of_time(name)}


TABLES = {"results": errors}

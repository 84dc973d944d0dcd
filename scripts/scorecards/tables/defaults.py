"""Measure what comes of leaving the noise power and the Pfa open.

`noise` gives the SINR that a solver loses without the true noise power, at its worst of several scales. `rows` counts
what `detect` lists in cubes without a target. The scenes and seeds differ from those that set the constants.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

import torchstap as ts
from torchstap.interference.metrics import optimum_sinr, output_sinr
from torchstap.model import frequency_grid
from torchstap.simulation import seeded_generator

SOLVERS: dict[str, Callable[..., ts.Solver]] = {
    "jie_adm": ts.JIEADM,
    "base": ts.UnrolledJIEADM.pretrained,
    "joint": partial(ts.UnrolledJIEADM.pretrained, name="joint"),
    "sbl": ts.SBL,
    "unrolled_sbl": ts.UnrolledSBL.pretrained,
}
FLAWS = {"coupling_db": -21, "position_error": 0.018, "pulse_phase_deg": 2.5}
SCENES = {
    "weak clutter": ts.Scene(ts.Radar(10, 10), ts.Clutter(13)),
    "strong clutter": ts.Scene(ts.Radar(12, 8), ts.Clutter(56, slope=1.2)),
    "flawed array": ts.Scene(ts.Radar(10, 10), ts.Clutter(43), **FLAWS),
    "wind and a jammer": ts.Scene(ts.Radar(16, 7), ts.Clutter(34, motion=0.8), jammers=[ts.Jammer(-0.2, 38)]),
    "crab": ts.Scene(ts.Radar(9, 12), ts.Clutter(37, crab_deg=25)),
    "small array": ts.Scene(ts.Radar(9, 5), ts.Clutter(27)),
}
# Of the noise power, in dB. Those near 0 are the hardest for a solver that keeps a unit of 1 where it can.
SCALES_DB = (-63, -3, 3, 6, 87)
DOPPLER, BORESIGHT = frequency_grid(40) + 1 / 80, torch.zeros(1, dtype=torch.float64)
# The detector's name, or a solver's; the range cells; and the cubes of each scene.
SEARCHES = (
    *(("auto", cells, cubes) for cells, cubes in ((24, 10), (200, 10), (2000, 4), (20_000, 1))),
    *((name, cells, cubes) for name in SOLVERS for cells, cubes in ((100, 2), (1000, 1))),
)


def loss_db(solution: ts.Solution, truth: ts.Simulation) -> torch.Tensor:
    """Each problem's mean SINR loss, over the Dopplers at which the optimum filter loses under 10 dB."""
    steering, covariance = truth.steering(DOPPLER, BORESIGHT), truth.covariance(0, torch.complex128)
    best = optimum_sinr(steering, covariance)
    clear = best > 0.1 * best.amax(1, keepdim=True)
    losses = 10 * (output_sinr(ts.AMF.weights(solution, DOPPLER)[:, :, 0], steering, covariance) / best).log10()
    return (losses * clear).sum(1) / clear.sum(1)


def noise(seed: int = 9100, problems: int = 20) -> Iterator[dict[str, Any]]:
    for name, make in (SOLVERS | {"adm": ts.ADM}).items():
        for cells in (1, 10) if "sbl" in name else (10,):
            for label, scene in SCENES.items():
                truth = scene.simulate(cells, problems, generator=seeded_generator(seed))
                grid = ts.Dictionary(scene.radar.pulses, scene.radar.elements)
                told, solver = loss_db(make(grid, noise_power=1.0)(truth.cube), truth), make(grid)
                lost = torch.stack([told - loss_db(solver(10 ** (db / 20) * truth.cube), truth) for db in SCALES_DB])
                marks = {"mean_db": lost.mean(1).max().item(), "worst_problem_db": lost.max().item()}
                yield {"solver": name, "cells": cells, "scene": label, **marks}


def rows(seed: int = 9100) -> Iterator[dict[str, Any]]:
    for name, cells, cubes in SEARCHES:
        for label, scene in SCENES.items():
            grid = ts.Dictionary(scene.radar.pulses, scene.radar.elements)
            solver = None if name == "auto" else SOLVERS[name](grid)
            draws = (scene.simulate(cells, generator=seeded_generator(seed, cube)).cube for cube in range(cubes))
            count = sum(len(ts.detect(cube, solver).peaks) for cube in draws)
            yield {"method": name, "range_cells": cells, "scene": label, "cubes": cubes, "false_rows": count}


TABLES = {"noise": noise, "rows": rows}

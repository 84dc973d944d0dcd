"""Measures how targets that lie in many range cells are found, and pulses that hold another emitter.

Every draw has its own Doppler, angle, range and array errors.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchstap as ts
from torchstap.simulation import seeded_generator
from torchstap.simulation.range_response import Planted, plant

# No constant of the detection was chosen on these seeds.
FIRST_SEED, CELLS = 7000, 100
FLAWS = {"coupling_db": -20, "position_error": 0.02, "pulse_phase_deg": 2}
SCENES: dict[str, tuple[int, int, dict[str, Any]]] = {
    "paper": (10, 10, {}),
    "all_flaws": (10, 10, {"clutter": ts.Clutter(40), **FLAWS}),
    "jammed": (20, 7, {"clutter": ts.Clutter(35, motion=0.5), "jammers": [ts.Jammer(0.35, 35)]}),
    "spiky": (14, 9, {"clutter": ts.Clutter(35, texture_shape=0.7)}),
    "forward": (16, 8, {"clutter": ts.Clutter(40, transmit_elements=8), "flight": ts.Flight(6000, 100, 6600, 75, 90)}),
}
DETECTORS: dict[str, Callable[[ts.Dictionary], tuple[Any, Any]]] = {
    "auto": lambda _: (None, ts.AutoAMF()),
    "jie_adm_cfar": lambda grid: (ts.JIEADM(grid), ts.MedianCFAR(spatial=0, pfa=1e-5)),
    "joint_amf": lambda grid: (ts.UnrolledJIEADM.pretrained(grid, "joint"), ts.AMF(spatial=0, pfa=1e-5)),
    "staggered": lambda _: (None, ts.PostDopplerAMF(spatial=0, pfa=1e-5)),
    "adaptive_dpca": lambda _: (None, ts.DPCA(spatial=0, pfa=1e-5)),
}


def scene_cube(scene: str, targets: list[Planted], seed: int, pulse: str = "plain") -> torch.Tensor:
    pulses, elements, options = SCENES[scene]
    drawn = ts.Scene(ts.Radar(pulses, elements), **options).simulate(CELLS, generator=seeded_generator(seed))
    plant(drawn, targets, seeded_generator(seed, 1), pulse)
    return drawn.cube


def draw_places(kind: str, random: np.random.Generator) -> np.ndarray:
    if kind == "convoy":
        step = random.integers(2, 5)
        return random.integers(1, CELLS - 24 * step - 1) + step * np.arange(25.0)
    if kind == "road":
        return 2 + 4 * np.arange(25) + random.uniform(-0.5, 0.5, 25)
    return random.uniform(5, CELLS - 6, {"scattered": 25, "nothing": 0}.get(kind, 1))


def trial(scene: str, detector: str, kind: str, level_db: float, seed: int) -> dict[str, float]:
    """`level_db` is a lone target's SNR per element and pulse, or that of each of many after integration."""
    (pulses, elements, _), random = SCENES[scene], np.random.default_rng(seed)
    spatial, places = random.uniform(-0.15, 0.15) * (detector == "auto"), draw_places(kind, random)
    doppler = math.remainder(spatial + random.choice([-1, 1]) * random.uniform(0.25, 0.5), 1)
    doppler = random.uniform(-0.35, -0.15) if scene == "forward" else doppler
    snr_db, walk = level_db - 10 * math.log10(pulses * elements) * (len(places) > 1), random.uniform(1, 4)
    spread = 0.1 / pulses * random.normal(size=len(places)) * (kind != "convoy" and len(places) > 1)
    targets = [
        Planted(at, doppler + off, spatial, snr_db, walk * (kind == "walk"))
        for at, off in zip(places, spread, strict=True)
    ]
    cube = scene_cube(scene, targets, seed, "hamming" if kind == "tapered" else "plain")
    found = ts.detect(cube, *DETECTORS[detector](ts.Dictionary(pulses, elements)))
    like = [
        row
        for row in found.peaks
        if abs(math.remainder(row.doppler - doppler, 1)) < 0.7 / pulses and abs(row.spatial - spatial) < 0.6 / elements
    ]
    position, extent = np.array([(row.range_position, row.extent_cells) for row in like]).reshape(-1, 2).T
    distance = np.abs(places[:, None] - position)
    covers = distance <= np.maximum(1, extent / 2)
    nearest = {
        np.where(near, apart, np.inf).argmin() for near, apart in zip(covers, distance, strict=True) if near.any()
    }
    hit = covers.any(1)
    return {
        "pd": hit.mean() if len(places) else math.nan,
        "rows_for_targets": len(nearest),
        "other_rows": len(found.peaks) - len(nearest),
        "range_error": distance[hit].min(1).mean() if hit.any() else math.nan,
        "lost_in_silence": float(hit.mean() < 0.5 and not found.findings) if len(places) else math.nan,
    }


def table(cases: list[tuple[str, str, str, float]], draws: int = 20) -> Iterator[dict[str, Any]]:
    for case in cases:
        means = pd.DataFrame(trial(*case, FIRST_SEED + draw) for draw in range(draws)).mean()
        yield dict(zip(("scene", "detector", "kind", "level_db"), case, strict=True)) | dict(means)


def loud_pulses(draws: int = 20) -> Iterator[dict[str, Any]]:
    """The share of the draws in which exactly the bad pulses are named, and the target of 0 dB is found."""
    for scene in ("all_flaws", "jammed", "forward"):
        pulses, elements, _ = SCENES[scene]
        for count, power_db in ((count, power_db) for count in (1, 2) for power_db in (20, 40, 60, 80)):
            results = []
            for seed in range(FIRST_SEED, FIRST_SEED + draws):
                random = np.random.default_rng([seed, count, power_db])
                cube = scene_cube(scene, [Planted(50, -0.3, 0, 0)], seed)
                bad, rank = sorted(random.choice(pulses, count, False).tolist()), (1, elements)[seed % 2]
                emitter = random.normal(size=(CELLS, count, rank, 2)) @ [1, 1j] / math.sqrt(2 * rank)
                emitter = emitter @ np.exp(2j * np.pi * random.uniform(size=(rank, elements)))
                cube[:, bad] += 10 ** (power_db / 20) * torch.tensor(emitter).to(cube)
                found = ts.detect(cube, detector=ts.ParametricAMF(pfa=1e-5))
                named = next((one.value for one in found.findings if one.kind == "interfered_pulses"), [])
                results.append((named == bad, any(row.range_cell == 50 for row in found.peaks)))
            named, pd_ = np.mean(results, 0)
            yield {"scene": scene, "pulses": count, "power_db": power_db, "named": named, "pd": pd_}


LEVELS = {"nothing": (0,), "point": (0, 20, 30, 45, 60), "tapered": (45,)}
OTHERS = [
    ("paper", name, *case) for name in list(DETECTORS)[1:] for case in (("point", 30), ("point", 60), ("convoy", 25))
]
TABLES = {
    "points": partial(table, [(scene, "auto", kind, db) for scene in SCENES for kind in LEVELS for db in LEVELS[kind]]),
    "crowds": partial(
        table, [(scene, "auto", kind, 25) for scene in SCENES for kind in ("convoy", "road", "scattered")]
    ),
    "walks": partial(table, [(scene, "auto", "walk", db) for scene in list(SCENES)[:3] for db in (10, 30, 45, 60)]),
    "detectors": partial(table, OTHERS, draws=10),
    "pulses": loud_pulses,
}

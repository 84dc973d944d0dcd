"""Every kind of scene that the manual reports on, in groups. Each is a function from a seed to a `Case`."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torchstap as ts
from scorecards.cubes import Case, damaged, in_clutter, mountaintop, with_targets
from scorecards.recordings import HARD, ROUTINE, UNFORESEEN, recorded
from torchstap import Clutter, Radar, Scene

Draw = Callable[[int], Case | None]

FLAWS: dict[str, Any] = {"coupling_db": -20, "position_error": 0.02, "pulse_phase_deg": 2}
FLAT, FLAWED = Scene(Radar(16, 8), Clutter(40)), Scene(clutter=Clutter(40), **FLAWS)


def flight(crab_deg: float, spreading: float = 3, **changes: Any) -> Scene:
    clutter = Clutter(40, spreading=spreading, transmit_elements=8 if crab_deg == 90 else 1)
    return Scene(Radar(16, 8), clutter, flight=replace(ts.Flight(6000, 100, 6600, 75, crab_deg), **changes))


def seen_by(array: ts.Array, **scene: Any) -> Scene:
    return Scene(Radar(array=array), flight=ts.Flight(3000, 100, 9000, 15), **scene)


def each(scenes: dict[str, Scene], **options: Any) -> dict[str, Draw]:
    return {name: partial(in_clutter, scene, **options) for name, scene in scenes.items()}


def in_turn(draw: Callable[..., Case], scenes: list[Scene], *arguments: Any, **options: Any) -> Draw:
    """The seed also chooses the scene."""
    return lambda seed: draw(scenes[seed % len(scenes)], seed, *arguments, **options)


CLUTTER = {
    "paper": Scene(),
    "motion": Scene(clutter=Clutter(motion=1)),
    "crab": Scene(clutter=Clutter(crab_deg=20)),
    "forward": Scene(clutter=Clutter(crab_deg=90)),
    "transmit": Scene(clutter=Clutter(transmit_elements=10)),
    "jammers": Scene(jammers=[ts.Jammer(-0.21, 30), ts.Jammer(0.33, 30)]),
    "spiky": Scene(clutter=Clutter(texture_shape=0.5)),
    "discretes": Scene(discretes=ts.Scatterers(0.1)),
    "traffic": Scene(traffic=ts.Scatterers(0.6)),
    "all_flaws": FLAWED,
}
CHANGES = {
    "range_varying": Scene(clutter=Clutter(range_slope_db=40)),
    "rising_gain": replace(FLAT, receiver_gain_db=[(0, -30), (120, 0)]),
    "near_noise": replace(FLAT, noise_floor_db=[(0, 20), (15, 6), (40, 0)]),
    "coast": replace(FLAT, clutter=Clutter(40, strength_db=[(49, -35), (50, 0)])),
}
FLIGHTS = {
    "side_looking": flight(0),
    "crabbed": flight(20),
    "forward_looking": flight(90),
    "forward_looking, flawed": replace(flight(90), **FLAWS),
    "ambiguous": flight(90, 0, ambiguities=1),
    "altitude line": flight(90, first_range=5200),
}
QUICK = replace(flight(90, speed=200, first_range=6100, range_spacing=150), radar=Radar())
SHORT = {
    "flat": FLAT,
    "rising_gain": replace(FLAT, receiver_gain_db=[(0, -15), (31, 0)]),
    "forward_looking": flight(90),
    "quick flight": QUICK,
    "quick flight, flawed": replace(QUICK, **FLAWS),
}
ARRAYS = {
    "plane": seen_by(ts.Array.planar(4, 3)),
    "circle": seen_by(ts.Array.circular(12)),
    "line with gaps": seen_by(ts.Array.linear([0, 1, 4, 6, 9, 11, 14, 15])),
    "64 × 12": Scene(Radar(64, 12), Clutter(40), **FLAWS),
    "64 × 12, forward": replace(flight(90), radar=Radar(64, 12)),
}
FLAWED_PLANE = replace(FLAWED, radar=Radar(array=ts.Array.planar(4, 3)))
JAMMED = Scene(Radar(20, 7), Clutter(35, motion=0.5), jammers=[ts.Jammer(0.35, 35)])
BACKDROPS = [Scene(), FLAWED, JAMMED, Scene(Radar(14, 9), Clutter(35, texture_shape=0.7)), flight(90, 0)]
LONE = [("point", 20), ("point", 60), ("hamming", 45), ("barker", 40), ("slow", 40), ("pair", 45), ("long", 20)]
UNEVEN = [CLUTTER["spiky"], CLUTTER["discretes"], CHANGES["coast"], CHANGES["rising_gain"], FLIGHTS["crabbed"]]
FILTERS = ("post_doppler", "dpca", "joint_amf")

GROUPS: dict[str, dict[str, Draw]] = {
    "clutter": each(CLUTTER),
    "changes": each(CHANGES),
    "flights": each(FLIGHTS),
    "short cubes": each(SHORT, cells=32),
    "few cells": {
        "2 cells": partial(in_clutter, Scene(), cells=48, training_cells=2),
        "2 cells, flawed": partial(in_clutter, FLAWED, cells=48, training_cells=2),
        "2 cells, flawed plane": partial(in_clutter, FLAWED_PLANE, cells=48, training_cells=2),
        "10 cells": partial(in_clutter, Scene(), cells=48, training_cells=10),
        "10 cells, flawed": partial(in_clutter, FLAWED, cells=48, training_cells=10),
    },
    "arrays": each(ARRAYS),
    "damage": {kind: in_turn(damaged, [FLAT, JAMMED, flight(90)], kind) for kind in ("loud", "gaps", "oversampled")},
    "strong targets": {f"{kind}, {level} dB": in_turn(with_targets, BACKDROPS, kind, level) for kind, level in LONE},
    "moving targets": {f"{level} dB": in_turn(with_targets, BACKDROPS[:3], "walk", level) for level in (10, 30, 60)},
    "crowds": {kind: in_turn(with_targets, BACKDROPS, kind, 25) for kind in ("convoy", "road", "scattered")},
    "other filters": {
        **{name: partial(in_clutter, Scene(), method=name, pfa=1e-4) for name in FILTERS},
        **{f"{name}, uneven": in_turn(in_clutter, UNEVEN, method=name, pfa=1e-4) for name in FILTERS},
        **{
            f"{name}, convoy": partial(with_targets, Scene(), kind="convoy", level_db=25, method=name)
            for name in FILTERS
        },
    },
    "median CFAR": {"in turn": in_turn(in_clutter, [Scene(), *UNEVEN[:3]], method="median_cfar", pfa=1e-3)},
    "Mountaintop": {
        "test target": partial(mountaintop, spatial=0.117),
        "planted targets": partial(mountaintop, planted=True),
    },
}

SIZES = {f"{n} × {m}": Scene(Radar(n, m), Clutter(40)) for n, m in ((8, 4), (16, 8), (32, 12), (128, 22))}
SETTINGS = [FLAT, replace(FLAT, **FLAWS), Scene(Radar(12, 10)), Scene(Radar(32, 6), Clutter(40))]
# These are run only when they are named.
RECORDINGS: dict[str, dict[str, Draw]] = {
    **{
        size: {name: partial(recorded, scene, kind=kind) for name, kind in ROUTINE.items()}
        for size, scene in SIZES.items()
    },
    "hard": {name: in_turn(recorded, SETTINGS, kind) for name, kind in HARD.items()},
    "unforeseen": {name: in_turn(recorded, SETTINGS, kind) for name, kind in UNFORESEEN.items()},
}


def case_of(group: str, scene: str, seed: int) -> Case | None:
    """No two scenes share their noise, so the cubes of a group are independent."""
    return (GROUPS | RECORDINGS)[group][scene](seed + zlib.crc32(f"{group} {scene}".encode()))

"""Today's code against that of other commits."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch

from benchmarks.timing import Rows, alternate, cube, ratio, snapshots
from benchmarks.workers import NOW, workers
from torchstap import Scene

FIRST_RELEASE, LAST_RELEASE = "7f47329", "0071a35"
JIE_ADM = """
import sys, torch, torchstap as ts
loads, solvers = torch.load(sys.argv[1]), {}
for line in sys.stdin:
    x, options, repeats = loads[line.strip()]
    if line not in solvers:
        make = ts.UnrolledJIEADM.pretrained if "name" in options else ts.JIEADM
        solvers[line] = make(ts.Dictionary(*x.shape[-2:]), noise_power=1.0, **options)
    for _ in range(repeats):
        found = solvers[line](x)
    print(found.iterations.sum().item(), flush=True)
"""
SBL = """
import sys, torch, torchstap as ts
x, truth = torch.load(sys.argv[1])
for line in sys.stdin:
    found = ts.SBL(ts.Dictionary(10, 10), noise_power=1.0)(x[: int(line)])
    print(10 * ts.calibration_error(truth[: int(line)], found.gain_phase).median().log10().item(), flush=True)
"""
AUTO = """
import sys, torch, torchstap as ts
cubes = torch.load(sys.argv[1])
for line in sys.stdin:
    print(len(ts.detect(cubes[line.strip()], detector=ts.AutoAMF()).peaks), flush=True)
"""


def jie_adm(_: torch.device, commits: Sequence[str]) -> Rows:
    """The default backend on the CPU. Each commit runs the unrolled models that it ships."""
    batch, fixed = snapshots(32, 11), {"tol": 0}
    loads = {
        "32 problems of 11 snapshots, fixed length": (batch, fixed, 1),
        "the same with the default stopping rule": (batch, {}, 1),
        "128 problems of one snapshot": (snapshots(128, 1), fixed, 1),
        "a single snapshot": (batch[0, :1], fixed, 40),
        '"base"': (batch, {"name": "base"}, 8),
        '"base" on one problem of 10 snapshots': (batch[0, :10], {"name": "base"}, 100),
        '"joint"': (batch, {"name": "joint"}, 8),
        "2 problems of 11 snapshots at 128 × 22": (snapshots(2, 11, 128, 22), fixed | {"max_iter": 100}, 1),
    }
    with workers(commits, JIE_ADM, dict(zip(map(str, range(len(loads))), loads.values(), strict=True))) as ask:
        for number, what in enumerate(loads if ask else ()):
            times = alternate({name: (partial(ask, name, number), 1) for name in (*commits, NOW)}, rounds=9)
            for commit in commits:
                yield f"{what}: time over that of {commit}", ratio(times[NOW], times[commit]), "×"


def sbl(_: torch.device) -> Rows:
    drawn = Scene().simulate(10, 32, generator=torch.Generator().manual_seed(0))
    with workers([LAST_RELEASE], SBL, (drawn.cube, drawn.gain_phase)) as ask:
        if ask is None:
            return
        for problems in (1, 32):
            times = alternate(
                {name: (partial(ask, name, problems), problems) for name in (LAST_RELEASE, NOW)}, rounds=5
            )
            what = f"SBL on {problems} × 10 snapshots, over commit {LAST_RELEASE}"
            yield what, ratio(times[LAST_RELEASE], times[NOW]), "×"
            yield "  time for a problem", np.median(times[NOW]) * 1e3, "ms"
        yield "  median calibration error", ask(NOW, 32), "dB"
        yield f"  that of commit {LAST_RELEASE}", ask(LAST_RELEASE, 32), "dB"


def auto(_: torch.device) -> Rows:
    """`detect` with the defaults of `AutoAMF` on 128 × 22 × 600."""
    cubes = {"flat": cube(600, 128, 22), "forward-looking": cube(600, 128, 22, forward=True)}
    with workers([LAST_RELEASE], AUTO, cubes) as ask:
        for scene in cubes if ask else ():
            times = alternate({name: (partial(ask, name, scene), 1.0) for name in (LAST_RELEASE, NOW)})
            yield (
                f"AutoAMF, {scene}: time over that of commit {LAST_RELEASE}",
                ratio(times[NOW], times[LAST_RELEASE]),
                "×",
            )
            yield "  time", np.median(times[NOW]), "s"
            yield "  rows, where there is no target", ask(NOW, scene), ""
            yield f"  those of commit {LAST_RELEASE}", ask(LAST_RELEASE, scene), ""

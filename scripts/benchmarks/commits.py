"""Today's code against that of other commits, on the CPU and with the default backend."""

from collections.abc import Sequence
from functools import partial

from benchmarks.timing import Rows, alternate, cube, ratio, snapshots
from benchmarks.workers import NOW, workers

# Each commit runs the models that it ships.
WORKER = """
import sys, warnings, torch, torchstap as ts
loads, solvers = torch.load(sys.argv[1]), {}
MAKE = {"exact": ts.JIEADM, "SBL": ts.SBL, "solve": ts.UnrolledJIEADM.pretrained, "step": ts.UnrolledJIEADM.pretrained}
warnings.simplefilter("ignore")
for line in sys.stdin:
    work, x, options, repeats = loads[int(line)]
    if work in MAKE and line not in solvers:
        solvers[line] = MAKE[work](ts.Dictionary(*x.shape[-2:]), noise_power=1.0, **options)
        solvers[line].requires_grad_(work == "step")
    for _ in range(repeats):
        found = solvers[line](x) if work in MAKE else ts.detect(x, detector=getattr(ts, work)(**options))
        if work == "step":
            (found.power.sum() + found.gain_phase.real.std()).backward()
    print(0, flush=True)
"""


def compare(commits: Sequence[str]) -> Rows:
    batch, fixed = snapshots(32, 11), {"tol": 0}
    loads = {
        "32 problems of 11 snapshots, fixed length": ("exact", batch, fixed, 1),
        "the same with the default stopping rule": ("exact", batch, {}, 1),
        "128 problems of one snapshot": ("exact", snapshots(128, 1), fixed, 1),
        "a single snapshot": ("exact", batch[0, :1], fixed, 40),
        "2 problems of 11 snapshots at 128 × 22": ("exact", snapshots(2, 11, 128, 22), fixed | {"max_iter": 100}, 1),
        '"base"': ("solve", batch, {"name": "base"}, 8),
        '"base" on one problem of 10 snapshots': ("solve", batch[0, :10], {"name": "base"}, 100),
        '"joint"': ("solve", batch, {"name": "joint"}, 8),
        'a training step of "base" on 4 problems': ("step", batch[:4], {"name": "base"}, 10),
        "SBL on 32 problems": ("SBL", batch, {}, 1),
        "AutoAMF at 10 × 10 × 100": ("AutoAMF", cube(100, 10, 10), {}, 2),
        "AutoAMF at 128 × 22 × 600": ("AutoAMF", cube(600, 128, 22), {}, 1),
        "the same, looking forward": ("AutoAMF", cube(600, 128, 22, forward=True), {}, 1),
        "loaded SMI at 10 × 10 × 100": ("SampleMatrixAMF", cube(100, 10, 10), {}, 1),
        "the median CFAR there, at broadside": ("MedianCFAR", cube(100, 10, 10), {"spatial": 0, "pfa": 0.01}, 1),
    }
    with workers(commits, WORKER, list(loads.values())) as ask:
        for number, what in enumerate(loads if ask else ()):
            times = alternate({name: (partial(ask, name, number), 1) for name in (*commits, NOW)})
            for commit in commits:
                yield f"{what}: time over that of {commit}", ratio(times[NOW], times[commit]), "×"

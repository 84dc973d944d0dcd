"""Today's code against that of a release, each in a process of its own that answers requests in turn."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.timing import Rows, alternate, cube, ratio
from torchstap import Scene

ROOT, FIRST_RELEASE, LAST_RELEASE = Path(__file__).parents[2], "7f47329", "7d95058"
SBL = """
import sys, torch, torchstap as ts
x, truth = torch.load(sys.argv[1])
for line in sys.stdin:
    found = ts.SBL(ts.Dictionary(10, 10))(x[: int(line)])
    print(10 * ts.calibration_error(truth[: int(line)], found.gain_phase).median().log10().item(), flush=True)
"""
AUTO = """
import sys, torch, torchstap as ts
cubes = torch.load(sys.argv[1])
for line in sys.stdin:
    print(len(ts.detect(cubes[line.strip()], detector=ts.AutoAMF()).peaks), flush=True)
"""


@contextmanager
def _workers(commit: str, code: str, data: object) -> Iterator[Callable[[str, object], float] | None]:
    """A function that puts a request to the worker "then" or "now", and returns its answer."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit, "torchstap"], capture_output=True)
    if archive.returncode:
        print(f"release  skipped, as this checkout does not hold commit {commit}")
        yield None
        return
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        stack.enter_context(tarfile.open(fileobj=io.BytesIO(archive.stdout))).extractall(folder, filter="data")
        torch.save(data, path := Path(folder) / "data.pt")
        options = {"env": os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}, "text": True, "bufsize": 1}
        options |= {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        workers = {
            name: stack.enter_context(subprocess.Popen([sys.executable, "-c", code, path], cwd=place, **options))
            for name, place in (("then", folder), ("now", ROOT))
        }

        def ask(name: str, request: object) -> float:
            print(request, file=workers[name].stdin)
            return json.loads(workers[name].stdout.readline())

        yield ask


def sbl(_: torch.device) -> Rows:
    drawn = Scene().simulate(10, 32, generator=torch.Generator().manual_seed(0))
    with _workers(FIRST_RELEASE, SBL, (drawn.cube, drawn.gain_phase)) as ask:
        if ask is None:
            return
        for problems in (1, 32):
            times = alternate({name: (partial(ask, name, problems), problems) for name in ("then", "now")}, rounds=5)
            what = f"SBL on {problems} × 10 snapshots, over commit {FIRST_RELEASE}"
            yield what, ratio(times["then"], times["now"]), "×"
            yield "  time for a problem", np.median(times["now"]) * 1e3, "ms"
        yield "  median calibration error", ask("now", 32), "dB"
        yield f"  that of commit {FIRST_RELEASE}", ask("then", 32), "dB"


def auto(_: torch.device) -> Rows:
    """`detect` with the defaults of `AutoAMF` on 128 × 22 × 600."""
    cubes = {"flat": cube(600, 128, 22), "forward-looking": cube(600, 128, 22, forward=True)}
    with _workers(LAST_RELEASE, AUTO, cubes) as ask:
        for scene in cubes if ask else ():
            times = alternate({name: (partial(ask, name, scene), 1.0) for name in ("then", "now")})
            yield f"AutoAMF, {scene}: time over that of commit {LAST_RELEASE}", ratio(times["now"], times["then"]), "×"
            yield "  time", np.median(times["now"]), "s"
            yield "  rows, where there is no target", ask("now", scene), ""
            yield f"  those of commit {LAST_RELEASE}", ask("then", scene), ""

"""SBL against that of an earlier commit, each in a process of its own that answers requests in turn."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch

from benchmarks.timing import Rows, alternate, ratio
from torchstap import Scene

ROOT, COMMIT = Path(__file__).parents[2], "7f47329"
WORKER = """
import sys, torch, torchstap as ts
x, truth = torch.load(sys.argv[1])
for line in sys.stdin:
    found = ts.SBL(ts.Dictionary(10, 10))(x[: int(line)])
    print(10 * ts.calibration_error(truth[: int(line)], found.gain_phase).median().log10().item(), flush=True)
"""


def sbl(_: torch.device) -> Rows:
    archive = subprocess.run(["git", "-C", ROOT, "archive", COMMIT, "torchstap"], capture_output=True)
    if archive.returncode:
        print(f"release  skipped, as this checkout does not hold commit {COMMIT}")
        return
    drawn, errors = Scene().simulate(10, 32, generator=torch.Generator().manual_seed(0)), {}
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        stack.enter_context(tarfile.open(fileobj=io.BytesIO(archive.stdout))).extractall(folder, filter="data")
        torch.save((drawn.cube, drawn.gain_phase), data := Path(folder) / "data.pt")
        options = {"env": os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}, "text": True, "bufsize": 1}
        options |= {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        workers = {
            name: stack.enter_context(subprocess.Popen([sys.executable, "-c", WORKER, data], cwd=place, **options))
            for name, place in (("then", folder), ("now", ROOT))
        }

        def solve(name: str, problems: int) -> None:
            print(problems, file=workers[name].stdin)
            errors[name] = json.loads(workers[name].stdout.readline())

        for problems in (1, 32):
            times = alternate({name: (lambda n=name, p=problems: solve(n, p), problems) for name in workers}, rounds=5)
            yield f"SBL on {problems} × 10 snapshots, over commit {COMMIT}", ratio(times["then"], times["now"]), "×"
            yield "  time for a problem", np.median(times["now"]) * 1e3, "ms"
    yield "  median calibration error", errors["now"], "dB"
    yield f"  that of commit {COMMIT}", errors["then"], "dB"

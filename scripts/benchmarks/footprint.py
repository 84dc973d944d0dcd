"""Scale, memory and start-up, each in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

from benchmarks.timing import Rows, snapshots
from torchstap import Dictionary, UnrolledJIEADM

DETECT = """
import resource, sys, time
from torchstap.cli import detect, main
inner = detect.detect
def timed(*arguments, **options):
    start = time.perf_counter()
    found = inner(*arguments, **options)
    timed.seconds = time.perf_counter() - start
    return found
detect.detect = timed
main.main()
print([timed.seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024])
"""
IMPORT = "import time, torch; start = time.perf_counter(); import torchstap; print(time.perf_counter() - start)"
FIRST_SOLVE = "import torch, torchstap; torchstap.JIEADM(torchstap.Dictionary(4, 4))(torch.ones(1, 4, 4) * 1j)"


def _python(code: str, *arguments: str, **environment: str) -> str:
    environment = {**os.environ, "OMP_NUM_THREADS": str(torch.get_num_threads()), **environment}
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, env=environment, check=True, capture_output=True, text=True).stdout


def scale(device: torch.device) -> Rows:
    """The whole `torchstap detect` command with a given threshold. The time is that of its `detect` call."""
    for pulses, elements, cells in ((10, 10, 500), (10, 10, 5000), (100, 10, 300), (128, 22, 600)):
        sizes = (f"radar.pulses={pulses}", f"radar.elements={elements}", f"data.range_cells={cells}")
        with tempfile.TemporaryDirectory() as folder:
            options = ("detector.threshold_db=15", f"device={device}", f"hydra.run.dir={folder}")
            seconds, peak = json.loads(_python(DETECT, "detect", *sizes, *options).splitlines()[-1])
        yield f"{pulses} × {elements}, {cells} range cells: time", seconds, "s"
        yield "  peak memory of the process", peak / 1e9, "GB"


def training_memory(device: torch.device) -> Rows:
    """The most tensor memory in use during one training step, on 3 problems of 10 snapshots."""
    x = snapshots(3, 10).to(device)
    for layers in (20, 80, 320):
        for checkpointing in (False, True):
            model = UnrolledJIEADM(Dictionary(10, 10), layers, checkpointing=checkpointing).to(device)
            with torch.profiler.profile(profile_memory=True) as profile:
                model(x).profile.abs().sum().backward()
            events = sorted(
                (event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"),
                key=lambda event: event.start_ns(),
            )
            peak = np.cumsum([event.nbytes() for event in events]).max()
            yield (
                f"peak of a step, {layers} layers, checkpointing {'on' if checkpointing else 'off'}",
                peak / 1e6,
                "MB",
            )


def startup(_: torch.device) -> Rows:
    yield "import torchstap, after import torch", np.median([float(_python(IMPORT)) for _ in range(3)]), "s"
    with tempfile.TemporaryDirectory() as cache:
        for run in ("first", "second"):
            before, start = (
                {path: path.stat().st_mtime_ns for path in Path(cache).rglob("*.nbc")},
                time.perf_counter(),
            )
            _python(FIRST_SOLVE, NUMBA_CACHE_DIR=cache)
            yield f"{run} process that solves, from start to exit", time.perf_counter() - start, "s"
            yield (
                "  kernels compiled",
                sum(before.get(p) != p.stat().st_mtime_ns for p in Path(cache).rglob("*.nbc")),
                "",
            )

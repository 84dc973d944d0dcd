"""The time and the memory of training, beside those of the last release."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.release import LAST_RELEASE
from benchmarks.timing import Rows, alternate, ratio, snapshots
from benchmarks.workers import NOW, ROOT, export, resolve, workers

# Torch's profiler sees the tensors, and tracemalloc the kernel's arrays. The sum of their peaks is an upper bound.
STEP = """
import sys, tracemalloc, torch, torchstap as ts
x, models = torch.load(sys.argv[1]), {}

def step(model, x):
    found = model(x)
    (ts.model.squared_magnitude(found.profile).sum() + found.gain_phase.real.std()).backward()

def peak(model, x):
    tracemalloc.start()
    step(model, x)
    arrays = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    with torch.profiler.profile(profile_memory=True) as profile:
        step(model, x)
    events = sorted(profile.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    changes = torch.tensor([event.nbytes() for event in events if event.name() == "[memory]"])
    return arrays + changes.cumsum(0).max().item()

for line in sys.stdin:
    work, name, problems, checkpointing = line.split()
    if line not in models:
        make, grid = ts.UnrolledJIEADM, ts.Dictionary(10, 10)
        models[line] = make(grid, int(name)) if name.isdigit() else make.pretrained(grid, name).requires_grad_()
        models[line].noise_power = 1.0
        models[line].to(x.device).checkpointing = checkpointing == "True"
        step(models[line], x[:1])
    model, batch = models[line], x[: int(problems)]
    with torch.set_grad_enabled(work != "forward"):
        for _ in range(10 * (work != "peak")):
            model(batch) if work == "forward" else step(model, batch)
    print(peak(model, batch) if work == "peak" else 0, flush=True)
"""


def step(_: torch.device) -> Rows:
    """The solver's two passes on 4 problems of 10 snapshots, with the default backend."""
    with workers([LAST_RELEASE], STEP, snapshots(4, 10)) as ask:
        for model in ("base", "joint") if ask else ():
            turns = [(LAST_RELEASE, "step"), (NOW, "step"), (NOW, "forward")]
            contenders = {f"{name} {work}": (partial(ask, name, f"{work} {model} 4 False"), 10) for name, work in turns}
            before, now, forward = alternate(contenders, rounds=15).values()
            yield f'a step of "{model}": time over that of {LAST_RELEASE}', ratio(now, before), "×"
            yield "  over that of its forward pass", ratio(now, forward), "×"
            yield "  time", np.median(now) * 1e3, "ms"


def memory(device: torch.device) -> Rows:
    """The peak of a step on problems of 10 snapshots. The release takes the torch path."""
    with workers([LAST_RELEASE], STEP, snapshots(64, 10).to(device)) as ask:
        for model, problems in (("base", 4), ("base", 16), ("base", 64), ("joint", 4), ("320", 4)) if ask else ():
            what = f"{model} plain layers" if model.isdigit() else f'"{model}"'
            yield (
                f"peak of a step of {what}, {problems} problems",
                ask(NOW, f"peak {model} {problems} False") / 1e6,
                "MB",
            )
            for checkpointing in (False, True):
                peak = ask(LAST_RELEASE, f"peak {model} {problems} {checkpointing}")
                yield f"  that of {LAST_RELEASE}{', with checkpointing' * checkpointing}", peak / 1e6, "MB"


def command(_: torch.device) -> Rows:
    """`torchstap train` with the whole recipe of "base", from start to exit."""
    if resolve(LAST_RELEASE) is None:
        return
    runs = {"now": (ROOT, "auto", 2.0), "torch": (ROOT, "torch", 5.0), "release": (export(LAST_RELEASE), "torch", 6.0)}
    with tempfile.TemporaryDirectory() as folder:
        keys = {name: (f"model.backend={run[1]}", f"hydra.run.dir={folder}/{name}") for name, run in runs.items()}
        spent = _in_turns({name: (place, keys[name], turn) for name, (place, _, turn) in runs.items()})
        losses = {name: _last_validation(Path(folder) / name) for name in runs}
    yield "torchstap train", spent["now"], "s"
    yield "  validation loss at the end", losses["now"], "dB"
    for name, what in (("torch", "backend=torch"), ("release", f"backend=torch in {LAST_RELEASE}")):
        yield f"  times as fast as {what}", spent[name] / spent["now"], "×"
        yield "    its validation loss", losses[name], "dB"


def _last_validation(folder: Path) -> float:
    return float(np.genfromtxt(folder / "metrics.csv", delimiter=",", names=True)["validation_loss"][-1])


def _in_turns(runs: dict[str, tuple[Path, tuple[str, ...], float]]) -> dict[str, float]:
    """The seconds of runs that take turns on the processor, so that its drift meets them alike.

    Each has its folder, its keys, and the seconds of a turn, with which they should all end at about the same time.
    """
    spent, running = dict.fromkeys(runs, 0.0), {}
    environment = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    try:
        for name, (place, keys, _) in runs.items():
            arguments = [sys.executable, "-m", "torchstap", "train", *keys]
            running[name] = subprocess.Popen(arguments, cwd=place, env=environment, stdout=subprocess.DEVNULL)
            running[name].send_signal(signal.SIGSTOP)
        while waiting := [name for name, process in running.items() if process.returncode is None]:
            for name in waiting:
                start = time.perf_counter()
                running[name].send_signal(signal.SIGCONT)
                with suppress(subprocess.TimeoutExpired):
                    if running[name].wait(runs[name][2]):
                        raise SystemExit(f"The run {name!r} failed; its error is above.")
                running[name].send_signal(signal.SIGSTOP)
                spent[name] += time.perf_counter() - start
    finally:
        for process in running.values():
            process.kill()
    return spent

"""The time and the memory of training on the kernel, beside those on the torch path."""

import os
import signal
import subprocess
import sys
import tempfile
import time
import tracemalloc
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.footprint import peak_bytes
from benchmarks.timing import Rows, alternate, ratio, snapshots
from torchstap import Dictionary, UnrolledJIEADM

PAPER = Dictionary(10, 10)


def both_passes(model: UnrolledJIEADM, x: torch.Tensor) -> None:
    found = model(x)
    (found.power.sum().log() + found.gain_phase.real.std()).backward()


def _model(name: str | int, **options: object) -> UnrolledJIEADM:
    """A shipped one, or so many plain layers."""
    make = UnrolledJIEADM.pretrained if isinstance(name, str) else UnrolledJIEADM
    return make(PAPER, name, noise_power=1.0, **options).requires_grad_()


def step(_: torch.device) -> Rows:
    """The solver's two passes on 4 problems of 10 snapshots."""
    x = snapshots(4, 10)
    for name in ("base", "joint"):
        steps = {backend: partial(both_passes, _model(name, backend=backend), x) for backend in ("auto", "torch")}
        times = alternate(
            {backend: (lambda work=work: [work() for _ in range(10)], 10) for backend, work in steps.items()}
        )
        yield f'a step of "{name}"', np.median(times["auto"]) * 1e3, "ms"
        yield "  times as fast as on the torch path", ratio(times["torch"], times["auto"]), "×"


def _peak(model: UnrolledJIEADM, x: torch.Tensor) -> float:
    """In MB. Torch's profiler sees the tensors, and tracemalloc the kernel's arrays, so their sum is an upper bound."""
    both_passes(model, x[:1])
    tracemalloc.start()
    both_passes(model, x)
    arrays = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (arrays + peak_bytes(partial(both_passes, model, x))) / 1e6


def memory(_: torch.device) -> Rows:
    """The peak of a step on problems of 10 snapshots."""
    for name, problems in (("base", 4), ("base", 16), ("base", 64), (320, 4)):
        x, what = snapshots(problems, 10), f'"{name}"' if isinstance(name, str) else f"{name} plain layers"
        yield f"peak of a step of {what}, {problems} problems", _peak(_model(name), x), "MB"
        yield "  on the torch path", _peak(_model(name, backend="torch"), x), "MB"
        yield "  the same with checkpointing", _peak(_model(name, backend="torch", checkpointing=True), x), "MB"


def command(_: torch.device) -> Rows:
    """`torchstap train` with the whole recipe of "base", from start to exit."""
    turns = {"auto": 2.0, "torch": 5.0}
    with tempfile.TemporaryDirectory() as folder:
        keys = {name: (f"model.backend={name}", f"hydra.run.dir={folder}/{name}") for name in turns}
        spent = _in_turns({name: (keys[name], turn) for name, turn in turns.items()})
        losses = {name: _last_validation(Path(folder) / name) for name in turns}
    yield "torchstap train", spent["auto"], "s"
    yield "  validation loss at the end", losses["auto"], "dB"
    yield "  times as fast as backend=torch", spent["torch"] / spent["auto"], "×"
    yield "    its validation loss", losses["torch"], "dB"


def _last_validation(folder: Path) -> float:
    return float(np.genfromtxt(folder / "metrics.csv", delimiter=",", names=True)["validation_loss"][-1])


def _in_turns(runs: dict[str, tuple[tuple[str, ...], float]]) -> dict[str, float]:
    """The seconds of runs that take turns on the processor, so that its drift meets them alike.

    Each has its keys and the seconds of a turn, with which they should all end at about the same time.
    """
    spent, running = dict.fromkeys(runs, 0.0), {}
    environment = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    try:
        for name, (keys, _) in runs.items():
            arguments = [sys.executable, "-m", "torchstap", "train", *keys]
            running[name] = subprocess.Popen(arguments, env=environment, stdout=subprocess.DEVNULL)
            running[name].send_signal(signal.SIGSTOP)
        while waiting := [name for name, process in running.items() if process.returncode is None]:
            for name in waiting:
                start = time.perf_counter()
                running[name].send_signal(signal.SIGCONT)
                with suppress(subprocess.TimeoutExpired):
                    if running[name].wait(runs[name][1]):
                        raise SystemExit(f"The run {name!r} failed; its error is above.")
                running[name].send_signal(signal.SIGSTOP)
                spent[name] += time.perf_counter() - start
    finally:
        for process in running.values():
            process.kill()
    return spent

"""The GPU kernel: what can be counted without a GPU, and its speed where there is one."""

import itertools
import json
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.utils import instantiate
from omegaconf import OmegaConf

from benchmarks.rivals import graphed, rivals
from benchmarks.timing import Rows, seconds, snapshots
from benchmarks.training import both_passes
from benchmarks.workers import python
from torchstap import JIEADM, Clutter, Dictionary, Radar, Scene, Solution, UnrolledJIEADM, UnrolledSBL
from torchstap.simulation import seeded_generator
from torchstap.training import SceneRanges, SimulatedScenes, UnrolledTraining, fit

# The problems that fill an H100 at each size, with profiles several times as large as its cache.
LARGE_BATCHES = {(10, 10): 1024, (32, 11): 256, (128, 22): 48}
SNAPSHOTS, RACED_ITERATIONS, TRAINING_STEPS = 11, 100, 20
ADVISED_BATCH = 512
RECIPES = Path(__file__).parents[2] / "conf"


def _ask(module: str, *arguments: int, interpret: bool) -> Iterator[Any]:
    """Triton settles on its interpreter or its compiler when it is imported, so each gets a process."""
    printed = python("-m", f"benchmarks.{module}", *map(str, arguments), TRITON_INTERPRET=str(int(interpret)))
    return map(json.loads, printed.splitlines())


def counted(_: torch.device) -> Rows:
    if not find_spec("triton"):
        return
    builds = list(_ask("builds", interpret=False))
    for name, unit in (("registers", "a thread"), ("spilled", "bytes"), ("shared", "bytes")):
        yield f"builds for each kind of card, the most: {name}", max(build[name] for build in builds), unit
    for pulses, elements in LARGE_BATCHES:
        (counts,) = _ask("traffic", pulses, elements, interpret=True)
        yield f"{pulses} × {elements}, one snapshot and iteration: bytes at distinct addresses", counts / 1e3, "kB"
        yield "  over those of the profile, read and written once", counts / (16 * 25 * pulses * elements), "×"


def _median_seconds(work: Callable[[], object], rounds: int = 5) -> float:
    """The first round builds the kernels. A GPU's speed does not drift, so the rounds need not alternate."""
    return float(np.median([seconds(work, rest=0) for _ in range(rounds + 1)][1:]))


def _bandwidth(device: torch.device) -> float:
    """Bytes read and written in a second, by a copy that no cache holds."""
    source = torch.randn(2**28, device=device)
    copy = partial(torch.empty_like(source).copy_, source)
    return 20 * source.nbytes / _median_seconds(lambda: [copy() for _ in range(10)])


def kernel(device: torch.device) -> Rows:
    """Whole calls of the default solvers on problems of 11 snapshots, with their checks and the stopping rule."""
    bandwidth = _bandwidth(device)
    yield "bandwidth of a copy", bandwidth / 1e12, "TB/s"
    for (pulses, elements), problems in LARGE_BATCHES.items():
        dictionary, x = Dictionary(pulses, elements), snapshots(problems, SNAPSHOTS, pulses, elements).to(device)
        solver = JIEADM(dictionary, noise_power=1.0)
        each = _median_seconds(partial(solver, x), 3) / SNAPSHOTS / solver(x).iterations.sum().item()
        yield f"{pulses} × {elements}: a snapshot's iteration, among {problems} problems", each * 1e9, "ns"
        yield "  share of the bound: the profile read and written once", 16 * dictionary.columns / bandwidth / each, ""
        yield "  one problem, 500 iterations", _median_seconds(partial(solver, x[0])) * 1e3, "ms"
    x = snapshots(256, SNAPSHOTS).to(device)
    for name in ("base", "joint"):
        model = UnrolledJIEADM.pretrained(Dictionary(10, 10), name, noise_power=1.0).to(device)
        yield f'"{name}" on 256 problems', _median_seconds(partial(model, x)) * 1e3, "ms"
        model.requires_grad_().validate = False
        yield "  with its backward pass", _median_seconds(partial(both_passes, model, x), 9) * 1e3, "ms"
        replay = graphed(partial(both_passes, model, x))
        yield "  that as a CUDA graph", _median_seconds(replay, 9) * 1e3, "ms"
        model.backend = "torch"
        yield "  that on the torch path", _median_seconds(partial(both_passes, model, x)) * 1e3, "ms"


def precision(device: torch.device) -> Rows:
    """The relative error of the profile and of its fit after 500 iterations, against double precision."""
    for (pulses, elements), cnr_db in itertools.product(LARGE_BATCHES, (30, 70)):
        scene = Scene(Radar(pulses, elements), Clutter(cnr_db))
        x = scene.simulate(SNAPSHOTS, 4, generator=seeded_generator(1)).cube.to(device)
        make = partial(JIEADM, Dictionary(pulses, elements), tol=0, noise_power=1.0)
        exact, ours, plain = make(backend="torch")(x.cdouble()), make()(x), make(backend="torch")(x)
        for what, part in (("profile", lambda found: found.profile), ("fit", Solution.echoes)):
            errors = [((part(found) - part(exact)).norm() / part(exact).norm()).item() for found in (ours, plain)]
            yield f"{pulses} × {elements} at a CNR of {cnr_db} dB: the kernel's error in the {what}", errors[0], ""
            yield "  the torch path's", errors[1], ""


def against_rivals(device: torch.device) -> Rows:
    """Nanoseconds for a snapshot's iteration, without the stopping rule. Only ours includes setting up."""
    for (pulses, elements), problems in LARGE_BATCHES.items():
        dictionary, x = Dictionary(pulses, elements), snapshots(problems, SNAPSHOTS, pulses, elements).to(device)
        ours = JIEADM(dictionary, tol=0, max_iter=RACED_ITERATIONS, noise_power=1.0)
        contenders = {"the kernel": partial(ours, x)} | rivals(x, dictionary, RACED_ITERATIONS)
        times = {name: _median_seconds(work, 3) / x.shape[:2].numel() for name, work in contenders.items()}
        kernel_seconds, *others = times.values()
        yield f"{pulses} × {elements}: times as fast as the best rival", min(others) / kernel_seconds, "×"
        yield from ((f"  {name}", 1e9 * time / RACED_ITERATIONS, "ns") for name, time in times.items())


def against_the_cpu(device: torch.device) -> Rows:
    """256 problems of 11 snapshots."""
    x, dictionary = snapshots(256, SNAPSHOTS), Dictionary(10, 10)
    makers = {"JIEADM": JIEADM, '"base"': UnrolledJIEADM.pretrained, "UnrolledSBL": UnrolledSBL.pretrained}
    for name, make in makers.items():
        slow, fast = (
            _median_seconds(partial(make(dictionary, noise_power=1.0).to(place), x.to(place)), rounds)
            for place, rounds in (("cpu", 1), (device, 5))
        )
        yield f"{name} on 256 problems: times as fast as the CPU", slow / fast, "×"
        yield "  time", fast * 1e3, "ms"


def training_run(device: torch.device) -> Rows:
    """The first steps of the recipe of "base" at the advised batch size, with the simulation and the loss."""

    def speed(accelerator: str, problems: int) -> float:
        recipe = OmegaConf.load(RECIPES / "train.yaml")
        ranges = SceneRanges(**OmegaConf.to_container(recipe.ranges))
        scenes = SimulatedScenes(None, ranges, covariance=True, batch_size=problems, held_out_batches=1)
        loss = instantiate(OmegaConf.load(RECIPES / "loss" / "supervised.yaml"))
        module = UnrolledTraining(UnrolledJIEADM.pretrained(Dictionary(10, 10)), loss, learning_rate=1e-3)
        with tempfile.TemporaryDirectory() as folder:
            options = {"accelerator": accelerator, "enable_progress_bar": False}
            train = partial(fit, module, scenes, folder, TRAINING_STEPS, **options)
            return problems * TRAINING_STEPS / seconds(train)

    speeds = []
    for accelerator in ("cpu", device.type):
        speed(accelerator, 4 if accelerator == "cpu" else ADVISED_BATCH)  # It builds the kernels for these sizes.
        speeds.append(speed(accelerator, ADVISED_BATCH))
    yield f'training "base" on batches of {ADVISED_BATCH}: times as fast as the CPU', speeds[1] / speeds[0], "×"
    yield "  problems", speeds[1], "a second"


def study(device: torch.device) -> Rows:
    """The paper's Pd study at its full size, from start to exit."""
    with tempfile.TemporaryDirectory() as folder:
        keys = ("experiment=pd_snr", "size=full", f"device={device}", f"hydra.run.dir={folder}")
        command = partial(python, "-m", "torchstap", "evaluate", *keys)
        yield "torchstap evaluate experiment=pd_snr size=full", seconds(command), "s"

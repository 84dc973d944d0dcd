"""`torchstap check`."""

import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from omegaconf import DictConfig
from torch import Tensor

import torchstap as ts
from torchstap.cli import build
from torchstap.cli.files import write_table
from torchstap.simulation import seeded_generator
from torchstap.support.checks import check_count
from torchstap.training import SceneRanges, SimulatedScenes

# A relative difference beyond this is no rounding in single precision.
TOLERANCE = 1e-2
SNAPSHOTS, RANGE_CELLS = 10, 80
JIE_ADM_SOLVERS: dict[str, Any] = {
    "JIEADM": ts.JIEADM,
    "ADM": ts.ADM,
    "base": ts.UnrolledJIEADM.pretrained,
    "joint": partial(ts.UnrolledJIEADM.pretrained, name="joint"),
}

# From a device to a function that does the work there and returns a result.
Work = Callable[[torch.device], Callable[[], Tensor]]


def run(config: DictConfig, folder: Path) -> None:
    device = build.device(config)
    rounds = check_count("rounds", config.rounds)
    rows = []
    warnings.simplefilter("ignore", ts.DataWarning)
    print(f"{'':32}{'difference':>12}{'cpu, ms':>12}{f'{device}, ms':>14}{'speed-up':>10}")
    for name, reference, work in _works(config):
        (expected, slow), (found, fast) = _timed(reference(torch.device("cpu")), rounds), _timed(work(device), rounds)
        difference = (torch.linalg.vector_norm(found - expected) / torch.linalg.vector_norm(expected)).item()
        rows.append({"work": name, "difference": difference, "cpu_seconds": slow, "device_seconds": fast})
        print(f"{name:32}{difference:12.1e}{1e3 * slow:12.1f}{1e3 * fast:14.1f}{slow / fast:10.1f}", flush=True)
    write_table(folder / "check.csv", pd.DataFrame(rows), digits=3)
    wrong = [row["work"] for row in rows if not row["difference"] <= TOLERANCE]
    print(f"These differ from the CPU: {', '.join(map(str, wrong))}" if wrong else "All results agree with the CPU.")
    if wrong:
        sys.exit(1)


def _timed(work: Callable[[], Tensor], rounds: int) -> tuple[Tensor, float]:
    """The result and the best time. Fetching the result waits for the device."""
    result, best = work().cpu(), math.inf
    for _ in range(rounds):
        start = time.perf_counter()
        work().cpu()
        best = min(best, time.perf_counter() - start)
    return result, best


def _works(config: DictConfig) -> Iterator[tuple[str, Work, Work]]:
    """Each name, with its work for the CPU and for the device."""
    scene, generator = build.scene(config), seeded_generator(config.seed)
    x = scene.simulate(SNAPSHOTS, check_count("problems", config.problems), generator=generator).cube
    cube = scene.simulate(RANGE_CELLS, generator=generator).cube

    def made(make: Callable[..., Any], device: torch.device) -> Any:
        dictionary = build.dictionary(config, x.shape[2], x.shape[3], scene.radar.array)
        return make(dictionary, noise_power=scene.noise_power).to(device)

    def solve(make: Callable[..., Any], data: Tensor, device: torch.device) -> Callable[[], Tensor]:
        solver, data = made(make, device), data.to(device)
        return lambda: solver(data).power

    def learn(backend: str, device: torch.device) -> Callable[[], Tensor]:
        model = made(partial(ts.UnrolledJIEADM, rms=30.0, backend=backend), device)
        data = x[:4].to(device)
        return lambda: torch.cat(torch.autograd.grad(model(data).power.sum().log(), list(model.parameters())))

    def truth(device: torch.device) -> Callable[[], Tensor]:
        ranges = SceneRanges(feature_rate=0.5, flaw_rate=0.5, flight_rate=0.5)
        scenes = SimulatedScenes(scene.radar, ranges, covariance=True, batch_size=len(x), seed=config.seed)
        return lambda: scenes.batch("test", 0, device).covariance

    def scan(detector: ts.Detector, device: torch.device) -> Callable[[], Tensor]:
        solver = made(partial(ts.JIEADM, max_iter=100), device)
        data = cube.to(device)
        return lambda: 10 ** (ts.detect(data, solver, detector).statistic_db / 20)

    solvers: dict[str, Callable[..., Any]] = JIE_ADM_SOLVERS | {"SBL": ts.SBL, "UnrolledSBL": ts.UnrolledSBL.pretrained}
    works: dict[str, Work] = {name: partial(solve, make, x) for name, make in solvers.items()}
    works |= {slow.__name__: partial(solve, slow, x[:1]) for slow in (ts.IAA, ts.BasisPursuit)}
    works["training scenes"] = truth
    works["training step"] = partial(learn, "auto")
    detectors: list[ts.Detector] = [ts.MedianCFAR(threshold_db=20), ts.AMF(), ts.AutoAMF(), ts.PostDopplerAMF()]
    if scene.radar.antenna.uniform:
        detectors.append(ts.DPCA())
    works |= {f"detect, {type(detector).__name__}": partial(scan, detector) for detector in detectors}
    yield from ((name, work, work) for name, work in works.items())
    if config.compiled:
        yield "JIEADM, compiled", works["JIEADM"], partial(solve, partial(ts.JIEADM, backend="compiled"), x)
        yield "training step, compiled", works["training step"], partial(learn, "compiled")

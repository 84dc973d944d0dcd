"""What `UnrolledSBL` costs, beside `SBL` and at the size of a real radar."""

from functools import partial

import numpy as np
import torch

from benchmarks.footprint import command, peak_bytes, sizes
from benchmarks.timing import Rows, alternate, ratio, seconds, snapshots
from torchstap import SBL, Dictionary, Radar, Scene, UnrolledSBL

# Problems, snapshots, pulses and elements.
LOADS = ((40, 2, 10, 10), (40, 10, 10, 10), (1, 2, 10, 10), (24, 2, 16, 8), (9, 10, 16, 14))


def unrolled_sbl(device: torch.device) -> Rows:
    for problems, count, pulses, elements in LOADS:
        dictionary, x = Dictionary(pulses, elements), snapshots(problems, count, pulses, elements).to(device)
        solvers = {
            "sbl": SBL(dictionary, noise_power=1.0),
            "unrolled": UnrolledSBL.pretrained(dictionary, noise_power=1.0),
        }
        times = alternate({name: (partial(one.to(device), x), problems) for name, one in solvers.items()}, rounds=7)
        what = f"UnrolledSBL's time over SBL's, {problems} × {count} snapshots at {pulses} × {elements}"
        yield what, ratio(times["unrolled"], times["sbl"]), "×"
        yield "  time for a problem", np.median(times["unrolled"]) * 1e3, "ms"
    model = UnrolledSBL.pretrained(Dictionary(10, 10), noise_power=1.0).to(device)
    for problems in (20, 80, 320):
        peak = peak_bytes(partial(model, snapshots(problems, 2).to(device)))
        yield f"peak memory of UnrolledSBL, {problems} problems of 2 snapshots", peak / 1e6, "MB"


def full_size(device: torch.device) -> Rows:
    """One solve of four cells, beside the one dense inverse that each of its layers would otherwise take."""

    def solve(pulses: int, elements: int, layers: int = 12) -> partial:
        model = UnrolledSBL.pretrained(Dictionary(pulses, elements), noise_power=1.0).to(device)
        return partial(model.stopped_after(layers), snapshots(1, 4, pulses, elements).to(device))

    covariance = Scene(Radar(128, 22)).covariance().to(device)
    contenders = {"solve": solve(128, 22), "dense": lambda: torch.cholesky_inverse(torch.linalg.cholesky(covariance))}
    times = alternate({name: (work, 1.0) for name, work in contenders.items()}, rounds=3)
    yield "UnrolledSBL, four cells at 128 × 22", np.median(times["solve"]), "s"
    yield "  over one dense inverse", ratio(times["solve"], times["dense"]), "×"
    for pulses, elements in ((64, 22), (128, 22), (256, 22), (256, 32)):
        solve(pulses, elements, layers=1)()  # The tables that a size keeps are then made, as those of the first are.
        yield f"peak memory at {pulses} × {elements}", peak_bytes(solve(pulses, elements)) / 1e6, "MB"
    yield "time at 256 × 32", seconds(solve(256, 32)), "s"


def whole_cubes(device: torch.device) -> Rows:
    """`torchstap detect` from two training cells, on a flawed array."""
    for size in ((32, 11, 1000), (128, 22, 600)):
        keys = ("scene=all_flaws", "solver=unrolled_sbl", "detector.training_cells=2")
        time, peak = command(device, *sizes(*size), *keys)
        yield "{} × {}, {} range cells: time".format(*size), time, "s"
        yield "  peak memory of the process", peak, "GB"

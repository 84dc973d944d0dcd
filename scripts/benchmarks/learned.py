"""What `UnrolledSBL` costs beside `SBL`."""

from functools import partial

import numpy as np
import torch

from benchmarks.footprint import peak_bytes
from benchmarks.timing import Rows, alternate, ratio, snapshots
from torchstap import SBL, Dictionary, UnrolledSBL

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

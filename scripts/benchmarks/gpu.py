"""The GPU kernel: what can be counted without a GPU, and its speed where there is one."""

import json
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch

from benchmarks.timing import Rows, alternate, ratio, snapshots
from benchmarks.workers import python
from torchstap import JIEADM, Dictionary

# From NVIDIA's data sheet for the A100 40 GB: bytes a second, and operations in single precision without tensor cores.
BANDWIDTH, PEAK_RATE = 1555e9, 19.5e12
SIZES = ((10, 10), (128, 22))


def _ask(module: str, *arguments: int, interpret: bool) -> Iterator[dict[str, Any]]:
    """Triton settles on its interpreter or its compiler when it is imported, so each gets a process."""
    printed = python("-m", f"benchmarks.{module}", *map(str, arguments), TRITON_INTERPRET=str(int(interpret)))
    return map(json.loads, printed.splitlines())


def counted(_: torch.device) -> Rows:
    if not find_spec("triton"):
        return
    builds = list(_ask("builds", interpret=False))
    for name, unit in (("registers", "a thread"), ("spilled", "bytes"), ("shared", "bytes")):
        yield f"builds for sm_80 and sm_90, the most: {name}", max(build[name] for build in builds), unit
    for pulses, elements in SIZES:
        (counts,) = _ask("traffic", pulses, elements, interpret=True)
        yield f"{pulses} × {elements}, one snapshot and iteration: operations", counts["operations"] / 1e6, "million"
        yield "  bytes at distinct addresses", counts["distinct"] / 1e3, "kB"
        yield "  bytes loaded and stored", counts["asked"] / 1e3, "kB"
        yield "  estimate for an A100: the least time to compute", 1e9 * counts["operations"] / PEAK_RATE, "ns"
        yield "  estimate for an A100: the least time to move them", 1e9 * counts["distinct"] / BANDWIDTH, "ns"


def against_torch(device: torch.device) -> Rows:
    for pulses, elements in SIZES if device.type == "cuda" else ():
        for problems, count in ((1, 1), (32, 11)):
            x, make = (
                snapshots(problems, count, pulses, elements).to(device),
                partial(JIEADM, Dictionary(pulses, elements), noise_power=1.0),
            )
            times = alternate({name: (partial(make(max_iter=100, backend=name), x), 1) for name in ("torch", "triton")})
            what = f"{problems} × {count} snapshots at {pulses} × {elements}, over the torch path"
            yield what, ratio(*times.values()), "×"

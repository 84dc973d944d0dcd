"""Scale, memory and start-up, each in a process of its own."""

import json
import pickle
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.timing import Rows, alternate, cube, ratio
from benchmarks.workers import python
from torchstap import AutoAMF, detect

DETECT = """
import re, time
from torchstap.cli import main
from torchstap.cli import one_cpi
inner = one_cpi.detect
def timed(*arguments, **options):
    start = time.perf_counter()
    found = inner(*arguments, **options)
    timed.seconds = time.perf_counter() - start
    return found
one_cpi.detect = timed
main.main()
# The peak that getrusage gives would include that of the parent.
print([timed.seconds, 1024 * int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1])])
"""
# What holds Numba, OpenBLAS, NumPy and torch to the instructions of a processor without AVX-512.
AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2",
    "OPENBLAS_CORETYPE": "Haswell",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ATEN_CPU_CAPABILITY": "avx2",
}
KERNEL = """
import pickle
from benchmarks import speed
print(pickle.dumps([*speed.kernel(None)]).hex())
"""
IMPORT = "import time, torch; start = time.perf_counter(); import torchstap; print(time.perf_counter() - start)"
FIRST_SOLVE = "import torch, torchstap; torchstap.JIEADM(torchstap.Dictionary(4, 4))(torch.ones(1, 4, 4) * 1j)"


def kernel_on_avx2(_: torch.device) -> Rows:
    """The section "kernel" again, if this processor has AVX-512 to do without."""
    if torch.backends.cpu.get_cpu_capability() == "AVX512":
        yield from pickle.loads(bytes.fromhex(python("-c", KERNEL, **AVX2).splitlines()[-1]))


def command(device: torch.device, *keys: str) -> tuple[float, float]:
    """The time of the `detect` call in `torchstap detect`, and the peak memory of the whole command in GB."""
    with tempfile.TemporaryDirectory() as folder:
        options = (*keys, f"device={device}", f"hydra.run.dir={folder}")
        seconds, peak = json.loads(python("-c", DETECT, "detect", *options).splitlines()[-1])
    return seconds, peak / 1e9


def sizes(pulses: int, elements: int, cells: int) -> tuple[str, ...]:
    return f"radar.pulses={pulses}", f"radar.elements={elements}", f"data.range_cells={cells}"


def auto(device: torch.device) -> Rows:
    """`detect` with the defaults of `AutoAMF`, from inspection to peaks."""
    matrix, full = torch.randn(2048, 2048, dtype=torch.complex64, device=device), cube(600, 128, 22).to(device)
    contenders = {
        "full": partial(detect, full, detector=AutoAMF()),
        "forward": partial(detect, cube(600, 128, 22, forward=True).to(device), detector=AutoAMF()),
        "products": lambda: [matrix @ matrix for _ in range(10)],
    }
    times = alternate({name: (work, 1.0) for name, work in contenders.items()}, rounds=3)
    yield "128 × 22, 600 range cells, all angles", np.median(times["full"]), "s"
    yield "  over ten products of 2048 × 2048 complex64 matrices", ratio(times["full"], times["products"]), "×"
    yield "  peak memory of the command", command(device, *sizes(128, 22, 600), "detector=auto")[1], "GB"
    yield "the same, looking forward", np.median(times["forward"]), "s"
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "cube.npy", cube(600, 128, 22, forward=True).numpy())
        keys = ("data=file", f"data.path={path}", "data.axes=[range,pulse,element]", "detector=auto")
        yield "  peak memory of the command", command(device, *keys)[1], "GB"


def cells(device: torch.device) -> Rows:
    """How the time of `AutoAMF` grows with the range cells."""
    for scene, forward in (("flat", False), ("forward-looking", True)):
        cubes = {count: cube(count, 32, 8, forward).to(device) for count in (300, 3000)}
        times = alternate({n: (partial(detect, x, detector=AutoAMF()), 1.0) for n, x in cubes.items()}, rounds=2)
        yield f"32 × 8, {scene}, 3,000 range cells over 300", ratio(times[3000], times[300]), "×"


def scale(device: torch.device) -> Rows:
    """JIE-ADM and the median CFAR, with a given threshold."""
    for pulses, elements, count in ((10, 10, 500), (10, 10, 5000), (128, 22, 600)):
        method = ("detector=median_cfar", "detector.spatial=0", "detector.threshold_db=15")
        seconds, peak = command(device, *sizes(pulses, elements, count), *method)
        yield f"{pulses} × {elements}, {count} range cells: time", seconds, "s"
        yield "  peak memory of the process", peak, "GB"


def peak_bytes(work: Callable[[], object]) -> int:
    """The most tensor memory that `work` has in use at once."""
    with torch.profiler.profile(profile_memory=True) as profile:
        work()
    events = sorted(
        (event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"),
        key=lambda event: event.start_ns(),
    )
    return np.cumsum([event.nbytes() for event in events]).max()


def startup(_: torch.device) -> Rows:
    yield "import torchstap, after import torch", np.median([float(python("-c", IMPORT)) for _ in range(3)]), "s"
    with tempfile.TemporaryDirectory() as cache:
        for run in ("first", "second"):
            before, start = (
                {path: path.stat().st_mtime_ns for path in Path(cache).rglob("*.nbc")},
                time.perf_counter(),
            )
            python("-c", FIRST_SOLVE, NUMBA_CACHE_DIR=cache)
            yield f"{run} process that solves, from start to exit", time.perf_counter() - start, "s"
            yield (
                "  kernels compiled",
                sum(before.get(p) != p.stat().st_mtime_ns for p in Path(cache).rglob("*.nbc")),
                "",
            )

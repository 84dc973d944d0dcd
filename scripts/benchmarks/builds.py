"""The GPU kernel compiled ahead of time, which needs no GPU. TRITON_INTERPRET must not be set.

`python -m benchmarks.builds` prints what each build needs, as JSON. With "all" it builds every variant.
"""

import itertools
import json
import re
import subprocess
import sys
import tempfile
from types import SimpleNamespace
from typing import Any

import torch
import triton
from triton.backends.compiler import GPUTarget

from torchstap.solvers.folding import fold_dictionary
from torchstap.solvers.gpu import launch
from torchstap.solvers.schedule import Schedule
from torchstap.solvers.step import pose
from torchstap.solvers.variant import Variant

ARCHITECTURES = (80, 90)
# Pulses and elements, the variant, and whether pulses are left out. The size of the grid is no part of a build.
USUAL = [
    ((10, 10), Variant(), False),
    ((128, 22), Variant(), False),
    ((10, 10), Variant(capped=True, momentum=True), False),
    ((128, 22), Variant(capped=True, momentum=True, joint=True), True),
]
VARIANTS = itertools.starmap(Variant, itertools.product((False, True), repeat=3))
ALL = list(itertools.product([(10, 10), (16, 32), (128, 14), (128, 22), (64, 64)], VARIANTS, (False, True)))


def compiled_for(target: GPUTarget, sizes: tuple[int, int], variant: Variant, projected: bool) -> Any:
    x = torch.ones(1, 2, *sizes, dtype=torch.complex64)
    options = {
        "joint": variant.joint,
        "capped": variant.capped,
        "live_pulses": x.real[0, :1, :, 0] if projected else None,
    }
    problem = pose(fold_dictionary((*sizes, *sizes), x.dtype, x.device), x, x.real[0, :1, 0], calibrate=True, **options)
    arguments = launch.prepare(problem, Schedule(torch.ones(2, 6, 1), variant.momentum), 0) | {"count": 0}
    # A stand-in for the driver names the architecture, and the rest is what a launch does before it runs.
    driver = SimpleNamespace(
        get_current_device=lambda: target.arch, get_current_stream=lambda _: 0, get_current_target=lambda: target
    )
    triton.runtime.driver.set_active(driver)
    return launch.iterate_once.warmup(grid=(1,), **arguments, **launch.compiler_options())


def build(architecture: int, sizes: tuple[int, int], variant: Variant, projected: bool) -> dict[str, Any]:
    """The registers of a thread, the bytes that it spills, and the shared bytes of a program."""
    kernel = compiled_for(GPUTarget("cuda", architecture, 32), sizes, variant, projected)
    with tempfile.NamedTemporaryFile(buffering=0) as file:
        file.write(kernel.asm["cubin"])
        report = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    used = {name: int(number) for name, number in re.findall(r"\b(REG|STACK|SHARED|LOCAL):(\d+)", report)}
    return {
        "architecture": kernel.metadata.target.arch,
        "case": f"{sizes}, {variant}, projected={projected}",
        "registers": used["REG"],
        "spilled": used["STACK"] + used["LOCAL"],
        "shared": used["SHARED"] + kernel.metadata.shared,
        "tf32": "tf32" in kernel.asm["ptx"],
    }


if __name__ == "__main__":
    for architecture, case in itertools.product(ARCHITECTURES, ALL if "all" in sys.argv else USUAL):
        print(json.dumps(build(architecture, *case)), flush=True)

"""The GPU kernels compiled ahead of time, which needs no GPU. TRITON_INTERPRET must not be set.

`python -m benchmarks.builds` prints what each build needs, as JSON.
"""

import itertools
import json
import re
import subprocess
import tempfile
from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import torch
import triton
from triton.backends.compiler import GPUTarget

from torchstap.solvers.jie_adm.folding import fold_dictionary
from torchstap.solvers.jie_adm.gpu import launch
from torchstap.solvers.jie_adm.gpu.adjoint import launch as adjoint
from torchstap.solvers.jie_adm.real_step import Task
from torchstap.solvers.jie_adm.schedule import Schedule
from torchstap.solvers.jie_adm.variant import Variant

# The A100, the RTX 40 series, the H100 and the RTX 50 series.
ARCHITECTURES = (80, 89, 90, 120)
STEPPED, JOINT = Variant(capped=True, momentum=True), Variant(capped=True, momentum=True, joint=True)
# Pulses and elements, the variant, and whether pulses are left out. Together they take every tuning.
CASES = [
    ((10, 10), Variant(), False),
    ((32, 11), Variant(), False),
    ((64, 16), Variant(), False),
    ((128, 22), Variant(), False),
    ((10, 10), STEPPED, False),
    ((128, 22), JOINT, True),
    ((256, 32), Variant(), True),
]


class _Compiling:
    """Stands in for a `kernel`, and compiles each launch into `builds` without running it."""

    def __init__(self, kernel: Any, builds: dict[str, Any]) -> None:
        self.kernel, self.builds = kernel, builds

    def __getitem__(self, grid: tuple[int, ...]) -> Any:
        return partial(self._compile, grid=grid)

    def _compile(self, *arguments: Any, **options: Any) -> None:
        build = self.kernel.warmup(*arguments, **options)
        self.builds[build.hash] = build


def compiled_for(target: GPUTarget, sizes: tuple[int, int], variant: Variant, projected: bool) -> list[Any]:
    """Every kernel that a solve and its backward pass launch."""
    x, builds = torch.ones(1, 2, *sizes, dtype=torch.complex64), dict[str, Any]()
    dictionary = fold_dictionary((*sizes, 5 * sizes[0], 5 * sizes[1]), x.dtype, x.device)
    pulses = x.real[0, :1, :, 0] if projected else None
    task = Task(dictionary, x, x.real[0, :1, 0], True, variant.joint, variant.capped, pulses)
    schedule = Schedule(torch.ones(2, 6, 1), variant.momentum)
    # A stand-in for the driver names the architecture.
    driver = SimpleNamespace(
        get_current_device=lambda: target.arch, get_current_stream=lambda _: 0, get_current_target=lambda: target
    )
    triton.runtime.driver.set_active(driver)
    with (
        patch.object(launch, "iterate_once", _Compiling(launch.iterate_once, builds)),
        patch.object(adjoint, "reverse_once", _Compiling(adjoint.reverse_once, builds)),
    ):
        found = launch.iterate_fused(task, schedule, 1e-4 if variant == Variant() else 0)
        adjoint.differentiate(task, schedule, found.iterations, found.profile, found.correction, found.fit)
    return list(builds.values())


def needs_of(kernel: Any) -> dict[str, Any]:
    """The registers of a thread, the bytes that it spills, and the shared bytes of a program."""
    with tempfile.NamedTemporaryFile(buffering=0) as file:
        file.write(kernel.asm["cubin"])
        report = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    used = {name: int(number) for name, number in re.findall(r"\b(REG|STACK|SHARED|LOCAL):(\d+)", report)}
    return {
        "architecture": kernel.metadata.target.arch,
        "kernel": kernel.name,
        "registers": used["REG"],
        "spilled": used["STACK"] + used["LOCAL"],
        "shared": used["SHARED"] + kernel.metadata.shared,
        "tf32": "tf32" in kernel.asm["ptx"],
    }


if __name__ == "__main__":
    for architecture, case in itertools.product(ARCHITECTURES, CASES):
        for build in compiled_for(GPUTarget("cuda", architecture, 32), *case):
            print(json.dumps(needs_of(build) | {"case": str(case)}), flush=True)

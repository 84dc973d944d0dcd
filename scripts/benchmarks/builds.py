"""The GPU kernel compiled ahead of time, which needs no GPU. TRITON_INTERPRET must not be set.

`python -m benchmarks.builds` prints what each build needs, as JSON. With "all" it builds every variant.
"""

import itertools
import json
import re
import subprocess
import sys
import tempfile
from typing import Any

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import mangle_type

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


def build(architecture: int, sizes: tuple[int, int], variant: Variant, projected: bool) -> dict[str, Any]:
    """The registers of a thread, the bytes that it spills, and the shared bytes of a program."""
    x = torch.ones(1, 2, *sizes, dtype=torch.complex64)
    options = {
        "joint": variant.joint,
        "capped": variant.capped,
        "live_pulses": x.real[0, :1, :, 0] if projected else None,
    }
    problem = pose(fold_dictionary((*sizes, *sizes), x.dtype, x.device), x, x.real[0, :1, 0], calibrate=True, **options)
    arguments = launch.prepare(problem, Schedule(torch.ones(2, 6, 1), variant.momentum), 0) | {"count": 0}
    constants = {name: value for name, value in arguments.items() if name.isupper()}
    kinds = {
        name: "constexpr" if name in constants else mangle_type(arguments[name])
        for name in launch.iterate_once.arg_names
    }
    aligned = {(index,): [["tt.divisibility", 16]] for index, kind in enumerate(kinds.values()) if kind.startswith("*")}
    source = triton.compiler.ASTSource(launch.iterate_once, kinds, constants, aligned)
    kernel = triton.compile(source, GPUTarget("cuda", architecture, 32), launch.COMPILER_OPTIONS)
    with tempfile.NamedTemporaryFile(buffering=0) as file:
        file.write(kernel.asm["cubin"])
        report = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    used = {name: int(number) for name, number in re.findall(r"\b(REG|STACK|SHARED|LOCAL):(\d+)", report)}
    return {
        "architecture": architecture,
        "case": f"{sizes}, {variant}, projected={projected}",
        "registers": used["REG"],
        "spilled": used["STACK"] + used["LOCAL"],
        "shared": used["SHARED"] + kernel.metadata.shared,
    }


if __name__ == "__main__":
    for architecture, case in itertools.product(ARCHITECTURES, ALL if "all" in sys.argv else USUAL):
        print(json.dumps(build(architecture, *case)), flush=True)

import json
import os

import pytest

from tests.helpers import ROOT, python

pytest.importorskip("triton", reason="Triton is published for Linux only")
pytestmark = pytest.mark.slow
# The most for one block of threads, from the CUDA programming guide.
SHARED_BYTES = {80: 163 * 1024, 89: 99 * 1024, 90: 227 * 1024, 120: 99 * 1024}
# Bytes of a thread. On an H100, builds that spill a few words beat those that avoid it.
MOST_SPILLED = 96


def test_the_gpu_kernel_compiles_for_each_card_and_keeps_its_tiles_in_registers(tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    printed = python("-m", "benchmarks.builds", cwd=ROOT / "scripts", env=environment, timeout=3000)
    builds = [json.loads(line) for line in printed.splitlines()]
    assert {build["architecture"] for build in builds} == set(SHARED_BYTES)
    for build in builds:
        assert build["spilled"] <= MOST_SPILLED and not build["tf32"], build
        assert 0 < build["shared"] <= SHARED_BYTES[build["architecture"]], build


ON_ROCM = """
import torch
from benchmarks.builds import CASES, GPUTarget, compiled_for
torch.version.hip = "7.0"
print(len(compiled_for(GPUTarget("hip", "gfx942", 64), *CASES[0])[0].asm["hsaco"]))
"""


def test_the_gpu_kernel_compiles_for_rocm(tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    assert int(python("-c", ON_ROCM, cwd=ROOT / "scripts", env=environment)) > 10_000

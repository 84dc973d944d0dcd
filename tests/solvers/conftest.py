import inspect
from functools import cache

import pytest
import torch

from torchstap.solvers.jie_adm.cpu import launch, products, simd, workspace
from torchstap.solvers.jie_adm.cpu.adjoint import launch as adjoint


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def other_vectors(monkeypatch):
    """The code for AVX-512 on a processor without it, where LLVM halves each vector, and the other way round."""
    size, registers = (64, 32) if simd.VECTOR_BYTES == 32 else (32, 16)
    for module in (simd, workspace):
        monkeypatch.setattr(module, "VECTOR_BYTES", size)
    monkeypatch.setattr(products, "REGISTERS", registers)
    for module, name in (
        (launch, "assemble"),
        (launch, "_routines"),
        (adjoint, "_routines"),
        (workspace, "_turns"),
        (workspace, "_layout"),
    ):
        monkeypatch.setattr(module, name, cache(inspect.unwrap(getattr(module, name))))

"""When the default backend takes the GPU kernel."""

import sys
from functools import cache
from types import SimpleNamespace

import pytest
import torch

from tests.helpers import emulated
from torchstap import JIEADM, Dictionary, InputError, UnrolledJIEADM
from torchstap.solvers.jie_adm import backends

launch = pytest.importorskip("torchstap.solvers.jie_adm.gpu.launch", reason="Triton is published for Linux only")
SMALL = Dictionary(6, 5, 13, 12)


@pytest.fixture
def gpu(monkeypatch):
    """An emulated H100, with a Triton that can build for it."""
    monkeypatch.setattr(backends, "_on_gpu", lambda _: True)
    monkeypatch.setattr(backends, "triton_builds", backends.triton_builds.__wrapped__)
    monkeypatch.setattr(launch, "INTERPRETED", False)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (9, 0))
    monkeypatch.setattr("triton.runtime.driver", SimpleNamespace(active=SimpleNamespace(get_current_target=dict)))
    with emulated.EmulatedDevice():
        yield emulated.DEVICE


@pytest.mark.parametrize("make", [JIEADM, UnrolledJIEADM, UnrolledJIEADM.pretrained])
def test_it_is_taken_with_or_without_gradients_and_in_deterministic_mode(make, gpu, monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    x = torch.zeros(2, 6, 5, dtype=torch.complex64, device=gpu)
    assert make(SMALL).backend_for(x) == make(SMALL).backend_for(x.requires_grad_()) == "triton"
    assert make(SMALL).backend_for(x.to(torch.complex128)) == "torch"


def test_a_card_that_is_too_old_keeps_to_the_torch_path(gpu, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (7, 5))
    assert JIEADM(SMALL).backend_for(torch.zeros(2, 6, 5, dtype=torch.complex64, device=gpu)) == "torch"


def test_a_triton_without_a_c_compiler_leaves_the_torch_path(gpu, monkeypatch):
    def broken():
        raise RuntimeError("Failed to find C compiler")

    monkeypatch.setattr("triton.runtime.driver.active.get_current_target", broken)
    with pytest.warns(UserWarning, match="Failed to find C compiler"):
        assert JIEADM(SMALL).backend_for(torch.zeros(2, 6, 5, dtype=torch.complex64, device=gpu)) == "torch"


@pytest.mark.parametrize("fault", ["ImportError", "OSError", "AttributeError"])
def test_a_triton_that_fails_to_import_leaves_the_torch_path(fault, gpu, monkeypatch, tmp_path):
    (tmp_path / "triton.py").write_text(f"raise {fault}('libtriton is missing')")
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("triton", launch.__name__):
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setattr(backends, "_import_failure", cache(backends._import_failure.__wrapped__))
    x = torch.ones(2, 6, 5, dtype=torch.complex64, device=gpu)
    with pytest.warns(UserWarning, match=f"fails to import .{fault}: libtriton is missing"):
        assert JIEADM(SMALL).backend_for(x) == "torch"
    assert JIEADM(SMALL, max_iter=2)(x).profile.device == gpu
    with pytest.raises(InputError, match="libtriton is missing"):
        JIEADM(SMALL, backend="triton")(x)

"""What runs in NumPy on small tensors must be what torch computes on large ones."""

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

from tests.helpers import FIXTURES, simulate
from torchstap import Dictionary, UnrolledJIEADM
from torchstap.solvers.channels import survey
from torchstap.support import small


@small.numpy_when_small
def library_and_double(library, value, seen):
    seen.append(library.__name__)
    return 2 * value


@pytest.mark.parametrize(
    ("value", "library"),
    [
        (torch.ones(3), "numpy"),
        (torch.ones(small.SMALL + 1), "torch"),
        (torch.ones(3, requires_grad=True), "torch"),
        (torch.full((3,), 1j).conj(), "torch"),
        (torch.ones(3, device="meta"), "torch"),
    ],
)
def test_which_library_runs(value, library):
    found = library_and_double(value, seen := [])
    assert seen == [library] and found.requires_grad == value.requires_grad
    assert_close(found, 2 * value)


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace")
@pytest.mark.parametrize(
    "record",
    [torch.jit.trace, lambda function, x: make_fx(function)(x), lambda function, _: torch.vmap(function)],
    ids=["trace", "make_fx", "vmap"],
)
def test_a_recording_holds_the_operations_and_not_their_result(record):
    recorded = record(lambda value: library_and_double(value, []), torch.ones(2, 3))
    assert_close(recorded(torch.full((2, 3), 5.0)), torch.full((2, 3), 10.0))


@pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
@pytest.mark.parametrize("snapshots", [1, 2, 17])
@pytest.mark.parametrize("name", ["base", "joint", FIXTURES / "base_v1.pt"], ids=["base", "joint", "uncapped"])
def test_the_solvers_agree(name, snapshots, monkeypatch):
    model, x = UnrolledJIEADM.pretrained(Dictionary(6, 5), name), simulate(snapshots, 4).cube
    x[0, ..., 1] *= 0.01
    x[1, :, 2] = x[2] = 0

    def results():
        found = model(x)
        return found.profile, found.gain_phase, *survey(x, None)

    in_numpy = results()
    assert in_numpy[2][0, 1]
    monkeypatch.setattr(small, "SMALL", 0)
    assert_close(in_numpy, results())

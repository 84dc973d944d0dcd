"""What a user's class needs, and what it is told if it lacks that."""

import pytest
import torch
from torch.testing import assert_close

import torchstap as ts
from tests.helpers import simulate
from tests.helpers.lista import Classic, Lista
from torchstap.solvers import Recovery
from torchstap.solvers.solver import made_for

SMALL = ts.Dictionary(6, 5, 12, 10)
X = simulate(3, 2, dtype=torch.complex64).cube


class Forgetful(Classic):
    def __init__(self, dictionary, noise_power=1.0):
        super().__init__(dictionary)


@pytest.mark.parametrize("kind", [Classic, Forgetful, Lista])
def test_the_noise_power_reaches_a_class_that_does_not_pass_it_on(kind, tmp_path):
    kind(SMALL).save(tmp_path / "weights.pt")
    expected = 100 * kind(SMALL)(X).profile
    for solver in (made_for(kind, SMALL, 1e4), kind.pretrained(SMALL, tmp_path / "weights.pt", noise_power=1e4)):
        solution = solver(100 * X)
        assert_close(solution.profile, expected, rtol=1e-4, atol=1e-3)
        assert solution.noise_power.tolist() == [1e4, 1e4] and solution.converged.all()


def test_a_class_may_make_what_it_likes_of_the_noise_power():
    class Doubled(ts.SBL):
        def __init__(self, dictionary, noise_power=1.0):
            super().__init__(dictionary, noise_power=2 * noise_power)

    assert made_for(Doubled, SMALL, 3.0).noise_power == 6


def assigns_first(self, dictionary):
    self.step = torch.nn.Parameter(torch.ones(1))


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({}, r"Mine lacks the method recover\(self, x, live\)"),
        ({"recover": lambda self, x: x}, r"must take \(x, live\), and takes \(x\)"),
        ({"__init__": assigns_first}, r"must begin with super\(\).__init__\(dictionary\)"),
        ({"__init__": lambda self, dictionary: None}, "must begin with super"),
        ({"__init__": lambda self, dictionary, depth: None}, "missing a required argument: 'depth'"),
        ({"__init__": lambda self: None}, "its first argument is the dictionary"),
        ({"recover": lambda self, x, live: None}, "a profile or a Recovery, got NoneType"),
        ({"recover": lambda self, x, live: x}, r"profile as .* \(2, 3, 12, 10\), got shape \(2, 3, 6, 5\)"),
        ({"recover": lambda self, x, live: Recovery(SMALL.adjoint(x), 3)}, "iterations as a tensor .* got int"),
        ({"recover": lambda self, x, live: Recovery(SMALL.adjoint(x), gain_phase=x[0, 0, 0])}, "gain_phase as"),
    ],
)
def test_a_class_that_does_not_fit_is_told_what_it_lacks(members, message):
    with pytest.raises(ts.InputError, match=message):
        made_for(type("Mine", (ts.Solver,), members), SMALL, 1.0)(X)


def test_weights_that_do_not_fit_are_told_apart_by_name_and_shape(tmp_path):
    Classic(SMALL).save(tmp_path / "weights.pt")
    with pytest.raises(ts.InputError, match=r"grid of 30 × 25: gain is \(12, 10\) in the file and \(30, 25\) here"):
        Classic.pretrained(ts.Dictionary(6, 5), tmp_path / "weights.pt")
    with pytest.raises(ts.InputError, match=r"saved by Classic.* the file lacks steps; the class has no gain"):
        Lista.pretrained(SMALL, tmp_path / "weights.pt")


def test_the_name_in_a_file_is_never_imported(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "planted.py").write_text("raise SystemExit")
    torch.save(Lista(SMALL).record() | {"solver": "planted.Lista"}, tmp_path / "weights.pt")
    assert type(Lista.pretrained(SMALL, tmp_path / "weights.pt")) is Lista

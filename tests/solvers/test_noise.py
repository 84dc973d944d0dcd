"""Solvers that are given no noise power."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torchstap as ts
from tests.helpers import simulate
from tests.helpers.lista import Lista
from torchstap.interference.metrics import sinr_loss
from torchstap.solvers.sbl import unrolled as unrolled_sbl

pytestmark = pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
PAPER = ts.Dictionary(10, 10)
DOPPLER = torch.tensor([-0.4, -0.3, -0.2, 0.2, 0.3, 0.4]).double()
FLAWS = {"coupling_db": -22, "position_error": 0.02, "pulse_phase_deg": 2.5}
SCENES = {
    "weak": {"clutter": ts.Clutter(12)},
    "strong": {"clutter": ts.Clutter(58)},
    "flawed": {"clutter": ts.Clutter(44), **FLAWS},
    "wind and a jammer": {"clutter": ts.Clutter(36, motion=0.6), "jammers": [ts.Jammer(0.3, 35)]},
}
JOINT = partial(ts.UnrolledJIEADM.pretrained, name="joint")


def drawn(cells, batch, scene, seed=5):
    return simulate(cells, batch, 10, 10, seed, torch.complex64, **SCENES[scene])


def loss_db(solution, truth):
    weights, steering = ts.AMF.weights(solution, DOPPLER)[:, :, 0], truth.steering(DOPPLER, torch.zeros(1).double())
    return 10 * sinr_loss(weights, steering, truth.covariance(0, torch.complex128)).log10().mean().item()


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize(
    ("make", "cells"),
    [(ts.JIEADM, 10), (ts.UnrolledJIEADM.pretrained, 10), (JOINT, 10), (ts.SBL, 1), (ts.UnrolledSBL.pretrained, 1)],
    ids=["jie_adm", "base", "joint", "sbl", "unrolled_sbl"],
)
def test_any_unit_gives_the_sinr_of_the_true_noise_power(make, cells, scene):
    truth = drawn(cells, 3, scene)
    scales = torch.tensor([1e-7, 2.5, 3e4])[:, None, None, None]
    found = make(PAPER)(scales * truth.cube)
    assert loss_db(found, truth) > loss_db(make(PAPER, noise_power=1.0)(truth.cube), truth) - 1
    assert (10 * (found.noise_power / scales.flatten() ** 2).log10()).abs().max() < 5


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize("cells", [1, 2, 4, 10, 40])
def test_at_unit_noise_jie_adm_is_exactly_the_papers_iteration(cells, scene):
    x = drawn(cells, 20, scene).cube
    found, told = (ts.JIEADM(PAPER, max_iter=3, noise_power=noise)(x) for noise in (None, 1.0))
    assert torch.equal(found.profile, told.profile) and (found.noise_power == 1).all()


@pytest.mark.parametrize("damage", ["dead channel", "weak channel", "lost pulse", "blank cell", "masked pulse"])
def test_damage_does_not_pass_for_the_floor(damage):
    x, mask = 1e-3 * drawn(12, 8, "strong").cube, None
    x[..., 3] *= {"dead channel": 0, "weak channel": 0.01}.get(damage, 1)
    x[:, 2] *= damage != "blank cell"
    x[:, :, 5] *= {"lost pulse": 0, "masked pulse": 1e4}.get(damage, 1)
    if damage == "masked pulse":
        mask = torch.arange(10) != 5
    noise = ts.JIEADM(PAPER, max_iter=1)(x, pulse_mask=mask).noise_power
    assert (10 * noise.log10() + 60).abs().max() < 3.5


def test_data_without_noise_and_a_lone_snapshot_get_a_unit_from_their_power():
    clean = simulate(10, (), 10, 10, gain_error=0, phase_error=0).signal
    solver = ts.JIEADM(PAPER, max_iter=1)
    assert solver(clean).noise_power == 1
    for x in (1e-5 * clean, 1e8 * clean[:1]):
        assert solver(x).noise_power.item() == pytest.approx(1e-3 * x.abs().square().mean().item())


def test_the_gradient_passes_through_the_unit():
    x, solver = 1e-2 * simulate(10, (), 6, 5).cube, ts.JIEADM(ts.Dictionary(6, 5, 8, 8), max_iter=3, backend="torch")
    assert solver(x).noise_power < 1e-3
    assert torch.autograd.gradcheck(lambda x: solver(x).profile, x.requires_grad_(), eps=1e-8, fast_mode=True)


def test_a_solver_of_your_own_and_vmap_get_the_same_estimate():
    x = 1e-4 * drawn(10, 2, "weak").cube
    expected = ts.JIEADM(PAPER, max_iter=1)(x).noise_power
    assert_close(Lista(PAPER, noise_power=None)(x).noise_power, expected)
    assert_close(torch.func.vmap(lambda one: ts.JIEADM(PAPER, max_iter=1)(one).noise_power)(x), expected)


@pytest.mark.parametrize("make", [ts.JIEADM, ts.SBL, ts.UnrolledSBL])
def test_a_given_noise_power_is_not_estimated(make, monkeypatch):
    monkeypatch.setattr(make, "noise_power_of", lambda *_: pytest.fail("it was estimated"))
    assert make(ts.Dictionary(6, 5), noise_power=3.0)(simulate().cube).noise_power == 3


def test_a_held_solver_keeps_the_noise_of_its_cells():
    x = 1e-3 * drawn(16, (), "flawed").cube
    model = ts.UnrolledSBL.pretrained(PAPER)
    assert model.held_to(x.unflatten(0, (4, 4))).noise_power == pytest.approx(1e-6, rel=0.5)
    assert model.noise_power is None


TRANSFORMED = {
    "vmap": lambda model, x: torch.func.vmap(model)(x).profile,
    "vjp": lambda model, x: torch.func.vjp(lambda x: model(x).profile, x)[0],
    "export": lambda model, x: torch.export.export(model, (x,)).module()(x).profile,
    "compile": lambda model, x: torch.compile(model, backend="eager")(x).profile,
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", ["vmap", "vjp", *(pytest.param(name, marks=pytest.mark.slow) for name in ("export", "compile"))]
)
def test_the_first_search_of_a_process_may_be_under_a_transform(name):
    x, model = 1e-3 * simulate(2, 2, 4, 4).cube, ts.UnrolledSBL(ts.Dictionary(4, 4), 1, width=0)
    unrolled_sbl._noise_search.cache_clear()
    assert_close(TRANSFORMED[name](model, x), model(x).profile)

"""The Bayesian solvers without an NM × NM matrix, against the same solvers with one."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torchstap as ts
from tests.helpers import FIXTURES, flawed, simulate, simulate_on
from tests.helpers.large import LargestTensor, recursion
from torchstap.interference.metrics import optimum_sinr, output_sinr

FLAWS = {"coupling_db": -20, "position_error": 0.02, "pulse_phase_deg": 2}
ALL_AT_ONCE = FLAWS | {"clutter": ts.Clutter(45, motion=0.1, transmit_elements=4), "jammers": [ts.Jammer(0.25, 35)]}
DOPPLER, LOOK = ts.model.frequency_grid(24) + 0.01, torch.zeros(1).double()
DICTIONARIES = {
    "line": lambda: ts.Dictionary(10, 5),
    "plane": lambda: ts.Dictionary(6, 4, array=ts.Array.planar(2, 2)),
    "learned": lambda: flawed(6, ts.Array.circular(5), 18, 20),
}
pytestmark = pytest.mark.filterwarnings("ignore::torchstap.DataWarning")


@pytest.mark.parametrize("make", [ts.SBL, ts.UnrolledSBL.pretrained], ids=["sbl", "unrolled"])
@pytest.mark.parametrize(("name", "cnr_db"), [("line", 30), ("line", 70), ("plane", 40), ("learned", 40)])
def test_solutions_and_filters_equal_the_dense_ones(make, name, cnr_db):
    dictionary = DICTIONARIES[name]()
    scene = FLAWS | {"clutter": ts.Clutter(cnr_db)}
    x = simulate_on(dictionary.nominal, 2, 3, dictionary.pulses, 5, dtype=torch.complex128, **scene).cube
    x[1, :, :, 2], x[1, :, 3], x[2, :, :2] = 0, 0, 0
    found = []
    for used in (True, False):
        with recursion(used):
            solution = make(dictionary, noise_power=1.0)(x)
            weights = ts.AMF.weights(solution, DOPPLER)
        found.append((solution.gain_phase, solution.power.add(1e-3).log(), solution.echoes() / x.abs().max(), weights))
    assert_close(*found, atol=1e-4, rtol=0)


def test_gradients_equal_the_dense_ones():
    x = simulate(2, 2, 8, 4, 6, torch.complex128, **FLAWS, clutter=ts.Clutter(50)).cube
    x[1, :, 3] = 0
    model = ts.UnrolledSBL.pretrained(ts.Dictionary(8, 4), noise_power=1.0).double().requires_grad_()
    found = []
    for used in (True, False):
        with recursion(used):
            weights = ts.AMF.weights(model(x.requires_grad_()), DOPPLER)
            found.append(torch.autograd.grad(weights.abs().sum().log(), [x, *model.parameters()]))
    assert_close(*found, atol=1e-6, rtol=1e-4)


@pytest.mark.parametrize("work", ["sbl", "unrolled_sbl", "calibrate"])
def test_nothing_is_as_large_as_the_covariance(work):
    pulses, elements = 48, 32
    dictionary, cells = ts.Dictionary(pulses, elements), simulate(2, (), pulses, elements, **FLAWS).cube
    cells[:, 7], cells[..., 3] = 0, 0
    with torch.no_grad(), LargestTensor() as largest:
        if work == "calibrate":
            ts.calibrate_dictionary(dictionary, cells, terms=["gains"], select=False)
        else:
            solver = ts.SBL(dictionary, max_iter=1) if work == "sbl" else ts.UnrolledSBL(dictionary, 1)
            ts.AMF.weights(solver.at_noise(1.0)(cells), DOPPLER)
    assert pulses * elements < largest.entries < (pulses * elements) ** 2


@pytest.mark.parametrize(("pulses", "elements", "problems"), [(32, 11, 4), (64, 16, 1)])
def test_one_or_two_cells_serve_a_radar_with_every_trouble(pulses, elements, problems):
    drawn = simulate(2, problems, pulses, elements, 7, torch.complex64, **ALL_AT_ONCE)
    model = ts.UnrolledSBL.pretrained(ts.Dictionary(pulses, elements), noise_power=1.0)
    truth = drawn.steering(DOPPLER, LOOK), drawn.covariance(0, torch.complex128)
    best = optimum_sinr(*truth)
    for cells, least_db in ((1, -2), (2, -1)):
        kept = output_sinr(ts.AMF.weights(model(drawn.cube[:, :cells]), DOPPLER)[:, :, 0], *truth) / best
        assert 10 * kept[best > best.max() / 10].log10().mean() > least_db


def test_data_without_noise_give_a_finite_filter():
    signal = simulate(1, (), 32, 11, 8, torch.complex128, clutter=ts.Clutter(118)).signal
    solution = ts.UnrolledSBL.pretrained(ts.Dictionary(32, 11), noise_power=1e-3)(signal)
    assert ts.AMF.weights(solution, DOPPLER).isfinite().all()


def test_weights_from_before_version_6_see_the_powers_as_they_were_trained_to(tmp_path):
    x, load = simulate(2, (), 12, 9).cube, partial(ts.UnrolledSBL.pretrained, ts.Dictionary(12, 9), noise_power=1.0)
    old = load(FIXTURES / "unrolled_sbl_v4.pt")
    assert old(x).power.sum().item() == pytest.approx(644.9, rel=1e-3)  # As the release that wrote them found.
    old.save(tmp_path / "again.pt")
    assert load(tmp_path / "again.pt").prior.size_exponent == 0
    assert load(FIXTURES / "unrolled_sbl_v6.pt").prior.size_exponent == load().prior.size_exponent == 1


@pytest.mark.parametrize(
    ("make", "pulses", "elements", "message"),
    [
        (ts.UnrolledSBL.pretrained, 8, 1000, r"^UnrolledSBL on 8 pulses × 1000 elements needs about \d.* 2.0 free"),
        (ts.UnrolledSBL.pretrained, 1000, 64, "^UnrolledSBL on 1000 pulses × 64 elements needs"),
        (ts.UnrolledSBL.pretrained, 1024, 256, "grid for 1024 pulses × 256 elements .* take fewer pulses"),
        (ts.UnrolledSBL, 256, 32, r"^the gradient of UnrolledSBL .* use torch.no_grad\(\)"),
        (ts.IAA, 256, 32, "^IAA on 256 pulses × 32 elements needs"),
    ],
)
def test_what_cannot_fit_is_refused_before_any_work(make, pulses, elements, message, monkeypatch):
    monkeypatch.setattr("torchstap.support.limits.free_bytes", lambda _: 2e9)
    solver, x = make(ts.Dictionary(pulses, elements)), torch.full((1, pulses, elements), torch.nan + 0j)
    with pytest.raises(ts.InputError, match=message):
        solver(x)

"""`calibrate_dictionary`, against the flaws that were drawn."""

from dataclasses import replace
from functools import cache

import pytest
import torch
from torch.testing import assert_close

import torchstap as ts
from tests.helpers import background_of, db, simulate, simulate_on
from torchstap.detection import SparseCovariance
from torchstap.interference.metrics import sinr_loss
from torchstap.model import remove_ramp

FLAWS = {
    "coupling": {"coupling_db": -20},
    "positions": {"position_error": 0.02},
    "pulse_phases": {"pulse_phase_deg": 2},
}
ALL = {key: value for flaw in FLAWS.values() for key, value in flaw.items()} | {"clutter": ts.Clutter(40)}
DOPPLER, LOOK = torch.tensor([-0.4, -0.3, -0.2, 0.2, 0.3, 0.4]).double(), torch.zeros(1).double()


def loss_db(weights, drawn, cell=0):
    return db(
        sinr_loss(weights[..., 0, :, :], drawn.steering(DOPPLER, LOOK), drawn.covariance(cell, torch.complex128)).mean()
    )


def solved_db(solver, drawn, count):
    return loss_db(ts.AMF.weights(solver(drawn.cube[32:].unflatten(0, (-1, count))[:4]), DOPPLER), drawn)


@cache
def fitted_to_all():
    drawn = simulate(72, (), 10, 10, seed=40, dtype=torch.complex64, **ALL)
    return drawn, ts.calibrate_dictionary(ts.Dictionary(10, 10), drawn.cube[:32])


@pytest.mark.parametrize("term", [None, *FLAWS])
def test_held_out_cells_keep_just_the_flaws_that_there_are(term):
    drawn = simulate(32, (), 8, 7, seed=41, clutter=ts.Clutter(40), **FLAWS.get(term, {}))
    fitted = ts.calibrate_dictionary(ts.Dictionary(8, 7), drawn.cube)
    assert set(fitted.terms) == {"gains", term or "gains"}
    assert db(ts.calibration_error(drawn.gain_phase, fitted.gain_phase)) < -38


def test_the_terms_are_those_that_were_drawn():
    drawn, fitted = fitted_to_all()
    places = torch.stack([torch.ones(10), torch.arange(10.0)], 1).double()
    displacement = drawn.flaws.displacement.double() / 2
    displacement = displacement - places @ places.pinverse() @ displacement
    assert_close(fitted.displacement[:, 0], displacement, atol=0.004, rtol=0)
    assert_close(fitted.coupling.abs().float(), drawn.flaws.coupling.abs(), atol=0.02, rtol=0)
    assert_close(fitted.pulse_phase.angle().float(), remove_ramp(drawn.flaws.pulse_phase).angle(), atol=0.003, rtol=0)
    assert "coupling at -20 dB" in fitted.describe() and not any(value.requires_grad for value in fitted.parameters())


def test_the_solvers_recover_their_sinr():
    drawn, fitted = fitted_to_all()
    assert solved_db(ts.SBL(ts.Dictionary(10, 10)), drawn, 2) < -10
    assert solved_db(ts.SBL(fitted), drawn, 2) > -1.5 and solved_db(ts.JIEADM(fitted), drawn, 10) > -2
    assert ts.JIEADM(fitted).backend_for(drawn.cube) == "numba"


def test_a_later_cpi_keeps_the_array_and_gets_its_own_pulse_phases():
    drawn, fitted = fitted_to_all()
    change = torch.exp(0.05j * torch.tensor([1, -1, 0, 2, -2, 1, 0, -2, -1, 2]))
    later = replace(
        drawn,
        cube=drawn.cube * change[:, None],
        flaws=drawn.flaws._replace(pulse_phase=drawn.flaws.pulse_phase * change),
    )
    assert solved_db(ts.SBL(fitted), later, 2) < -5
    again = ts.calibrate_dictionary(fitted, later.cube[:32], terms=["pulse_phases"])
    assert again.array == fitted.array and solved_db(ts.SBL(again), later, 2) > -1.5
    cube = later.cube[32:].clone()
    cube[20] += later.steering(DOPPLER[1:2], LOOK)[0].to(cube) * 10 ** (-2 / 20)
    found = ts.detect(cube, ts.SBL(fitted, calibrate=False), ts.AMF(4, pfa=1e-6), array=ts.Array.linear(10))
    assert [row.range_cell for row in found.peaks] == [20] and not found.findings


@pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
def test_units_damage_and_inference_mode_do_not_matter():
    drawn = simulate(33, (), 8, 7, seed=42, **ALL)
    cells = drawn.cube.clone()
    cells[5] = cells[:, 7] = cells[..., 6] = 0
    with torch.inference_mode():
        found = ts.calibrate_dictionary(ts.Dictionary(8, 7), (1e-7 * cells).numpy(), select=False)
    expected = ts.calibrate_dictionary(ts.Dictionary(8, 7), cells, select=False)
    assert_close(found.coupling, expected.coupling, atol=2e-3, rtol=0)
    assert_close(found.coupling[:6, :6].abs(), drawn.flaws.coupling[:6, :6].abs(), atol=0.04, rtol=0)


@pytest.mark.parametrize(
    ("array", "pulses", "scene"),
    [
        (ts.Array.planar(4, 2), 8, {}),
        (ts.Array.linear(6), 66, {}),
        (ts.Array.linear(7), 8, {"phase_error": 0.3, "gain_error": 0.3}),
    ],
    ids=["plane", "long CPI", "large errors"],
)
def test_other_radars(array, pulses, scene):
    drawn = simulate_on(array, 36, pulses=pulses, seed=43, **ALL | scene)
    nominal = ts.Dictionary(pulses, array.elements, array=array)
    fitted = ts.calibrate_dictionary(nominal, drawn.cube[:32])
    before, after = (solved_db(ts.SBL(one, refine=1), drawn, 4) for one in (nominal, fitted))
    assert after > max(-2.5 if array.uniform else -5, before + 4) and fitted.sizes[:3] == (
        pulses,
        array.elements,
        10 * pulses,
    )


def test_bad_input():
    dictionary, cells = ts.Dictionary(6, 5), simulate(8).cube
    for arguments, options, message in [
        ((dictionary, cells[:3]), {}, "3 cells with data, and 4 are needed"),
        ((dictionary, 0 * cells), {}, "0 cells with data"),
        ((dictionary, cells.mT), {}, r"ending in \(1 or more, 6, 5\)"),
        ((dictionary, cells / 0), {}, "NaN or infinite"),
        ((dictionary, cells), {"terms": ["phase"]}, "one of gains, coupling"),
        ((cells, cells), {}, "must be a torchstap.Dictionary"),
    ]:
        with pytest.raises(ts.InputError, match=message):
            ts.calibrate_dictionary(*arguments, **options)


def test_auto_learns_when_it_has_two_cells_and_not_when_it_has_enough():
    drawn = fitted_to_all()[0]
    inspection = ts.inspect_cube(drawn.cube[:44])
    plain, learned, usual = (
        background_of(inspection, one) for one in (ts.AutoAMF(2, learn_dictionary=False), ts.AutoAMF(2), ts.AutoAMF())
    )
    before, after = (loss_db(one.weights_at(torch.arange(2, 44, 8), DOPPLER, LOOK), drawn) for one in (plain, learned))
    assert before < -4 and after > -0.7  # With flaws from its two cells alone, it would lose 1 dB.
    assert isinstance(learned.choice.model.solver, ts.UnrolledSBL) and "autoregression" in str(usual.choice.model)
    assert learned.choice.model.solver.held is not None and "sparse" not in str(usual.choice.model)


def test_auto_learns_where_the_ridge_is_too_quick_to_follow():
    drawn = simulate(
        64, (), 10, 10, seed=44, dtype=torch.complex64, flight=ts.Flight(6000, 100, 6600, 200, crab_deg=90), **ALL
    )
    inspection, cells = ts.inspect_cube(drawn.cube), [1, 2, 3, 4]
    plain, learned = (background_of(inspection, ts.AutoAMF(learn_dictionary=flag)) for flag in (False, True))
    assert [isinstance(learned.stretch_of(cell).trend, SparseCovariance) for cell in (2, 50)] == [True, False]
    assert isinstance(learned.stretch_of(2).trend.solver, ts.UnrolledSBL)
    assert learned.stretch_of(2).trend.solver.held is not None
    assert sorted(cell for one in learned.stretches for cell in one.cells) == [
        cell for one in plain.stretches for cell in one.cells
    ]
    before, after = (
        sum(loss_db(one.weights(cell, DOPPLER, LOOK), drawn, cell) for cell in cells) / 4 for one in (plain, learned)
    )
    assert after > before + 1.5

"""`UnrolledSBL` against the flaws that were drawn, and against the clairvoyant filter."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import torchstap as ts
from tests.helpers import FIXTURES, db, simulate, simulate_on
from torchstap.interference.metrics import sinr_loss
from torchstap.model import remove_ramp

FLAWS = {"coupling_db": -20, "position_error": 0.02, "pulse_phase_deg": 2, "clutter": ts.Clutter(40)}
DOPPLER, LOOK = torch.tensor([-0.4, -0.3, -0.2, 0.2, 0.3, 0.4]).double(), torch.zeros(1).double()
PAPER = ts.Dictionary(10, 10)
pytestmark = pytest.mark.filterwarnings("ignore::torchstap.DataWarning")


def loss_db(solution, drawn, look=LOOK):
    weights = ts.AMF.weights(solution, DOPPLER, look)[..., 0, :, :]
    return 10 * sinr_loss(weights, drawn.steering(DOPPLER, look), drawn.covariance(0, torch.complex128)).log10().mean()


@pytest.mark.parametrize(("pulses", "elements"), [(10, 10), (16, 8), (7, 13)])
def test_two_cells_of_a_flawed_line_are_enough(pulses, elements):
    drawn, dictionary = simulate(2, 8, pulses, elements, 60, torch.complex64, **FLAWS), ts.Dictionary(pulses, elements)
    solvers = (
        ts.SBL(dictionary),
        ts.UnrolledSBL(dictionary).requires_grad_(False),
        ts.UnrolledSBL.pretrained(dictionary),
    )
    plain, untrained, trained = (loss_db(solver(drawn.cube), drawn) for solver in solvers)
    assert plain < -12 and untrained > -3.5 and trained > max(-2.2, untrained + 0.2)


@pytest.mark.parametrize("array", [ts.Array.planar(4, 3), ts.Array.circular(12)], ids=["plane", "circle"])
def test_other_arrays(array):
    drawn, dictionary = simulate_on(array, 4, 2, 8, 61, **FLAWS), ts.Dictionary(8, 12, array=array)
    plain, trained = (loss_db(make(dictionary)(drawn.cube), drawn) for make in (ts.SBL, ts.UnrolledSBL.pretrained))
    assert trained > max(-6, plain + 10)


@pytest.mark.parametrize("spacing", [0.5, 0.35])
def test_the_flaws_come_in_the_users_units(spacing):
    array = ts.Array.linear(10, spacing)
    drawn = simulate_on(array, 16, (), 10, 62, **FLAWS | {"clutter": ts.Clutter(50, slope=1)})
    solution = ts.UnrolledSBL.pretrained(ts.Dictionary(10, 10, array=array), noise_power=9.0)(3 * drawn.cube)
    line = torch.stack([torch.ones(10), torch.arange(10.0)], 1)
    error = solution.flaws.displacement[:, 0] - spacing * drawn.flaws.displacement  # Those are in spacings.
    assert (error - line @ line.pinverse() @ error).abs().max() < 0.012 and not solution.flaws.displacement[:, 1:].any()
    assert_close(solution.flaws.coupling.abs(), drawn.flaws.coupling.abs(), atol=0.04, rtol=0)
    assert remove_ramp(solution.flaws.pulse_phase / drawn.flaws.pulse_phase).angle().abs().max() < 0.003
    assert solution.converged and solution.iterations == 12
    assert (solution.echoes() - 3 * drawn.cube).abs().square().mean() < 2 * 9


def test_flaws_that_are_absent_switch_themselves_off():
    flaws = ts.UnrolledSBL.pretrained(PAPER)(simulate(4, 4, 10, 10, 63, clutter=ts.Clutter(40)).cube).flaws
    assert db((flaws.coupling - torch.eye(10)).abs().square().sum((1, 2)).mean() / 18) < -38
    assert flaws.displacement.square().sum(2).mean().sqrt() < 0.004 and flaws.pulse_phase.angle().std() < 0.003


def test_the_filter_is_steered_through_the_flaws():
    drawn, look = simulate(6, 3, 10, 10, 64, **FLAWS | {"coupling_db": -14}), torch.tensor([0.05]).double()
    solution = ts.UnrolledSBL.pretrained(PAPER)(drawn.cube)
    steering = solution.steering(DOPPLER, look)[:, :, 0].flatten(2)
    expected = torch.linalg.solve(solution.covariance(), steering.mT).mT
    expected = expected / (steering.conj() * expected).sum(2, keepdim=True).real.sqrt()
    assert_close(ts.AMF.weights(solution, DOPPLER, look)[:, :, 0].flatten(2), expected)
    windows = ts.detection.Windows(drawn.cube[:, :1], drawn.cube)
    assert_close(ts.AMF().score(ts.UnrolledSBL.pretrained(PAPER), windows, DOPPLER, look).weights.flatten(2), expected)
    truth = drawn.steering(DOPPLER, look).flatten(2)
    plain = replace(solution, flaws=None).steering(DOPPLER, look)[:, :, 0].flatten(2)
    through, without = (
        torch.linalg.vecdot(one, truth).abs() / (one.norm(dim=2) * truth.norm(dim=2)) for one in (steering, plain)
    )
    assert through.min() > 0.99 > without.max()


def test_a_known_calibration_and_a_fitted_dictionary_are_the_start():
    drawn = simulate(34, (), 10, 10, 65, torch.complex64, phase_error=1.0, **FLAWS)
    model, cells = ts.UnrolledSBL.pretrained(PAPER), drawn.cube[32:]
    assert loss_db(model(cells), drawn) < -10 and loss_db(model(cells, drawn.gain_phase), drawn) > -2.5
    fitted = ts.calibrate_dictionary(PAPER, drawn.cube[:32] / drawn.gain_phase, select=False)
    solution = ts.UnrolledSBL.pretrained(fitted)(cells, drawn.gain_phase)
    assert loss_db(solution, drawn) > -1.5 and (solution.flaws.coupling - torch.eye(10)).abs().max() < 0.03


def test_only_the_terms_that_are_named_move():
    x = simulate(2, (), **FLAWS).cube
    phases, none = (ts.UnrolledSBL.pretrained(ts.Dictionary(6, 5), terms=terms)(x) for terms in (["pulse_phases"], []))
    assert (
        phases.flaws.coupling is None and phases.flaws.displacement is None and phases.flaws.pulse_phase.angle().any()
    )
    assert none.flaws is None and (none.gain_phase == 1).all() and (phases.gain_phase == 1).all()


def test_each_problem_has_its_own_status():
    scenes = (FLAWS, {"clutter": ts.Clutter(120)}, {"noise_power": 10.0}, {"clutter": ts.Clutter(0)})
    x = torch.stack([simulate(1, 5, 10, 10, 66, **scene).cube for scene in scenes])
    converged = ts.UnrolledSBL.pretrained(PAPER, noise_power=1.0)(x).converged
    assert converged.float().mean(1).round().tolist() == [1, 0, 0, 1]
    assert converged[[0, 3]].all() and not converged[1].any()


def test_gradients_reach_the_data_and_every_weight():
    torch.manual_seed(0)
    model = ts.UnrolledSBL(ts.Dictionary(3, 3, 4, 4), 3, width=2).double()
    names, values = zip(*((name, 0.05 * torch.randn_like(v)) for name, v in model.named_parameters()), strict=True)

    def solve(x, *weights):
        solution = torch.func.functional_call(model, dict(zip(names, weights, strict=True)), x)
        return solution.profile, solution.gain_phase, *solution.flaws, ts.AMF.weights(solution, 0.3)

    inputs = [value.requires_grad_() for value in (simulate(2, (), 3, 3).cube / 10, *values)]
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True, atol=1e-4)
    assert all(grad.any() for grad in torch.autograd.grad(solve(*inputs)[-1].abs().sum(), inputs))


def test_held_flaws_serve_a_single_cell():
    drawn, model = simulate(24, (), 10, 10, 67, torch.complex64, **FLAWS), ts.UnrolledSBL.pretrained(PAPER)
    held, cells = model.held_to(drawn.cube[:16].unflatten(0, (4, 4))), drawn.cube[16:, None]
    solution = held(cells, torch.full((10,), 2 + 0j))
    assert model.held is None and loss_db(solution, drawn) > loss_db(model(cells), drawn) + 0.4
    assert_close(solution.gain_phase, held.held.gain_phase.expand(8, -1))
    assert_close(solution.flaws.map(lambda flaw: flaw[5]), held.held.flaws)
    assert held(cells, (torch.arange(10) != 3) + 0j).dead_channels.nonzero()[:, 1].tolist() == [3] * 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layers": 0}, "layers must be"),
        ({"width": -1}, "width must be"),
        ({"terms": ["phase"]}, "one of gains, coupling"),
        ({"terms": None}, "terms must be a list"),
        ({"noise_power": 0}, "noise_power must be"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.UnrolledSBL(PAPER, **options)


def test_bad_cells_to_hold():
    with pytest.raises(ts.InputError, match=r"cells has shape \(4, 6, 5\)"):
        ts.UnrolledSBL(PAPER).held_to(simulate(4).cube)


@pytest.mark.parametrize(("pulses", "elements"), [(1, 4), (4, 1), (2, 2)])
def test_the_smallest_radars(pulses, elements):
    x = torch.randn(2, pulses, elements, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    solution = ts.UnrolledSBL.pretrained(ts.Dictionary(pulses, elements))(10 * x)
    assert 30 < solution.covariance().diagonal().real.mean() < 1000


def test_sbl_gains_by_keeping_its_fine_grid():
    drawn = simulate(4, 6, 10, 10, 68, clutter=ts.Clutter(60))
    fine = ts.SBL(PAPER)(drawn.cube)
    assert loss_db(fine, drawn) > loss_db(replace(fine, fine=None), drawn) + 1


def test_a_file_of_sbl_opens_without_the_option_that_it_has_lost():
    assert ts.SBL.pretrained(PAPER, FIXTURES / "sbl_v4.pt").max_iter == 3

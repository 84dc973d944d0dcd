"""The models that `AutoAMF` chooses from, and what a user can add to them."""

from dataclasses import dataclass

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchstap as ts
from tests.helpers import background_of, db, simulate
from torchstap.detection import Model, Precision, Windows, adaptive_weights
from torchstap.interference import amf as statistic
from torchstap.interference.metrics import sinr_loss
from torchstap.simulation import seeded_generator

DOPPLER, LOOK = torch.tensor([-0.4, -0.25, 0.3]).double(), torch.zeros(1).double()


@dataclass(frozen=True)
class Loaded(Model):
    floor: float = 3.0

    def __call__(self, training):
        x = training.flatten(2).to(torch.complex128)
        covariance = x.mT @ x.conj() / x.shape[1] + self.floor * torch.eye(x.shape[2])
        return Precision.of_covariance(covariance, training.shape[2])


@pytest.mark.filterwarnings("ignore:pulses")  # Some of the shuffled ones pass for interference.
def test_a_users_model_wins_where_the_pulses_are_not_stationary():
    drawn = simulate(100, (), 8, 4, clutter=ts.Clutter(40, slope=0.3))
    cube = drawn.cube[:, [0, 5, 2, 7, 1, 4, 6, 3]]
    cube[50] += 10 * drawn.steering(DOPPLER[2:], LOOK)[0]
    found = ts.detect(cube, detector=ts.AutoAMF(80, candidates=[Loaded()], follow_range=False))
    assert found.model.startswith("Loaded from 80") and found.peaks[0].range_cell == 50


def test_it_loses_where_they_are():
    found = ts.detect(simulate(60, (), 10, 8).cube, detector=ts.AutoAMF(candidates=[Loaded()]))
    assert "autoregression" in found.model and "Loaded" not in found.model


@pytest.mark.parametrize("candidates", [Loaded(), [Loaded], "sparse"])
def test_what_is_no_list_of_models_is_refused(candidates):
    with pytest.raises(ts.InputError, match="candidates must be a list"):
        ts.AutoAMF(candidates=candidates)


def test_a_window_of_two_cells_learns_the_flaws_as_detect_does():
    drawn = simulate(2, 3, 10, 10, clutter=ts.Clutter(40), coupling_db=-20, position_error=0.02)
    windows, solver = Windows(drawn.cube[:, :1], drawn.cube), ts.ADM(ts.Dictionary(10, 10))
    plain, learned = (
        db(sinr_loss(weights[:, :, 0], drawn.steering(DOPPLER, LOOK), drawn.covariance()).mean())
        for flag in (False, True)
        for weights in [ts.AutoAMF(2, learn_dictionary=flag).score(solver, windows, DOPPLER, LOOK).weights]
    )
    assert plain < -4 and learned > -2


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_gradients_pass_through_the_weights_and_the_statistic():
    x = torch.randn(1, 9, 3, 2, dtype=torch.complex128, generator=seeded_generator(0)) * 4
    gain_phase = torch.ones(2, dtype=torch.complex128)

    def weights(x):
        rows = x.flatten(2)
        return adaptive_weights(rows.mT @ rows.conj(), gain_phase, DOPPLER, LOOK)

    def power(x):
        whitened = statistic.whiten(Loaded()(x[:, 1:]), 3 * x[:, :1], 3.0)
        grid = statistic.Grid(DOPPLER, LOOK, gain_phase)
        return statistic.output_power(whitened, grid, statistic.Normalisation(2.0, 0.2), x.dtype)

    before = x.requires_grad_().detach().clone()
    assert gradcheck(weights, x, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(weights, x, fast_mode=True)
    assert gradcheck(power, x) and torch.equal(x, before)


@pytest.mark.parametrize("count", [2, 8, 9, 10, 30])
def test_a_window_is_offered_the_models_that_a_cube_is(count):
    shapes = []

    class Detector(ts.ParametricAMF):
        def other_models(self, shape, gain_phase, missing, device):
            shapes.append(shape)
            return []

    cube, detector = simulate(40, (), 10, 10).cube, Detector(count)
    background_of(ts.inspect_cube(cube), detector)
    windows = ts.detection.Windows(cube[None, :1], cube[None, 1 : count + 1])
    detector.score(ts.ADM(ts.Dictionary(10, 10)), windows, DOPPLER, LOOK)
    assert shapes == [(count, 10, 10)] * 2

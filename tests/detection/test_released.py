"""Released functions that `detect` no longer calls, by their old paths."""

from importlib import import_module

import pytest
import torch

import torchstap as ts
from tests.helpers import db, simulate
from torchstap.detection.metrics import sinr_loss
from torchstap.simulation import seeded_generator

DOPPLER, LOOK = torch.tensor([-0.4, -0.3, -0.2]).double(), torch.zeros(1).double()


def old(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"torchstap.detection.{module}"), name)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="'nothing'"):
        old("stages.peaks.nothing")


def test_bins_that_change_along_range_and_their_thresholds():
    statistic = 10 * torch.rand(96, 16, 2, generator=seeded_generator(0)).log().neg().log10()
    statistic[48:, 6:11, 0] += 12
    changing = old("thresholds.along_range.changing_bins")(statistic, 8, False)
    assert changing[8, 0] and not changing[:, 1].any()
    nearby = old("thresholds.along_range.nearby_thresholds")
    levels = nearby(statistic[:, 8], old("windows.Neighbours")(), lambda some: some.mean(0))
    assert (levels[-1] - levels[0]).tolist() == pytest.approx([12, 0], abs=3.5)
    assert (levels[:8] == levels[0]).all()
    assert not old("thresholds.along_range.changing_bins")(statistic[25:72], 8, False).any()


def test_cells_take_different_others_where_they_can():
    cells = torch.tensor([True, True, False, *[True] * 20, False])
    nearest_others = old("windows.nearest_others")
    assert nearest_others(cells).tolist()[:2] == [2, 2] and nearest_others(cells, 2).tolist()[:2] == [2, 23]


def test_the_inspections_parts():
    cube = simulate(40, (), 10, 8, targets=[ts.Target(0.3, 0, 20, 7)]).cube
    assert [mask.nonzero().flatten().tolist() for mask in old("censoring.suspect_cells")(cube)] == [[7], [7]]
    assert isinstance(old("censoring.search_cells")(cube, (), 1, None), tuple)
    assert old("inspection.noise_estimate")(2 * cube, None) == pytest.approx(4, rel=0.1)
    background = old("stages.calibration.plain_background")(ts.inspect_cube(cube), ts.AMF())
    assert not background.own and background.training.shape[1] == 30
    cube[:, 4] += 100 * torch.randn(40, 8, dtype=cube.dtype, generator=seeded_generator(1))
    assert old("damage.find_interfered_pulse")(cube, ()) == 4


def test_the_followers_on_a_quick_flight():
    flight = ts.Flight(6000, 100, 6600, 200, crab_deg=90)
    drawn = simulate(40, (), 8, 6, clutter=ts.Clutter(40), flight=flight, gain_error=0, phase_error=0)
    cube, ideal, inspection = drawn.cube, torch.ones(6) + 0j, ts.inspect_cube(drawn.cube)

    def loss_db(precision):
        weights = old("background.filter_weights")(precision, ideal, DOPPLER, LOOK)[:, 0]
        return db(sinr_loss(weights, drawn.steering(DOPPLER, LOOK), drawn.covariance(10)).mean())

    others = torch.tensor([cell for cell in range(40) if cell != 10])
    places = torch.cat([others, torch.tensor([10])])
    assert loss_db(old("interference.window.follow_window")(cube[others], places, ideal, (), None).precision) > -2
    nearest = old("interference.nearest.Nearest")(old("learning.rivals.fine_sbl")(ts.Dictionary(8, 6)), ideal)
    layout = old("interference.trend.Layout")(torch.tensor([[10]]), torch.tensor([[8, 9, 11, 12]]))
    assert loss_db(nearest(cube, places, layout)) > -2

    learner = old("learning.rivals.Learner")(cube, inspection.neighbours, ideal, (), None)
    background = ts.ParametricAMF().own_background(inspection)
    assert [cell for one in learner.at_quick_ends(background, 40) for cell in one.cells] == list(range(40))
    trial = old("background.Trial")(cube[None, 20:22], cube[None, 22:24], torch.ones(1, 2).bool(), ideal)
    spatial_only = old("background.assess")(old("autoregression.Autoregression")(0), trial)
    assert learner.from_few_cells(spatial_only, trial).cost < spatial_only.cost - 0.5


def test_other_models_may_give_a_plain_callable():
    class Own:
        floor = 2.0

        def __call__(self, training):
            return old("autoregression.Autoregression")(1)(training)

    class Detector(ts.ParametricAMF):
        def other_models(self, shape, gain_phase, missing):
            return [Own()]

    scene = ts.Scene(clutter=ts.Clutter(40, transmit_elements=8), flight=ts.Flight(6000, 100, 6600, 200, 90))
    cube = scene.simulate(64, generator=torch.Generator().manual_seed(4)).cube
    assert Detector().own_background(ts.inspect_cube(cube)).stretch_of(2).trend.degree > 0
    windows, solver = ts.detection.Windows(cube[None, :1], cube[None, 1:2]), ts.ADM(ts.Dictionary(10, 10))
    own, built_in = (one.score(solver, windows, DOPPLER, LOOK) for one in (Detector(), ts.ParametricAMF(order=1)))
    torch.testing.assert_close(own.weights, built_in.weights)


@pytest.mark.parametrize("parent", [ts.ParametricAMF, ts.AutoAMF])
def test_a_subclasses_learner_has_the_last_word(parent):
    spatial_only = old("autoregression.Autoregression")(0)

    class Learner:
        def from_few_cells(self, choice, trial):
            return old("background.assess")(spatial_only, trial)

        def at_quick_ends(self, background, most_cells):
            return ()

    class Detector(parent):
        def learner(self, cells, neighbours, gain_phase, missing):
            return Learner()

    inspection = ts.inspect_cube(simulate(40, (), 8, 6, flight=ts.Flight(6000, 100, 6600, 200, 90)).cube)
    usual, own = (kind().own_background(inspection) for kind in (parent, Detector))
    assert usual.stretches and usual.choice.model != spatial_only
    assert not own.stretches and own.choice.model == spatial_only

"""Filters that follow a ridge along range: by themselves, or along a flight that they are given."""

from dataclasses import astuple, replace
from functools import cache

import pytest
import torch
from torch.testing import assert_close

import torchstap as ts
from tests.helpers import background_of, db
from torchstap.detection import Places, Windows
from torchstap.interference import amf as statistic
from torchstap.interference import trend
from torchstap.interference.autoregression import Autoregression
from torchstap.interference.metrics import sinr_loss
from torchstap.interference.ridge import Ridge
from torchstap.interference.training_cells import training_indices
from torchstap.model import frequency_grid, space_time_steering
from torchstap.simulation import seeded_generator

RADAR, DOPPLER, LOOK = ts.Radar(16, 8), frequency_grid(32), torch.zeros(1).double()
TARGETS = [ts.Target(0.42, 0, 2, 12), ts.Target(-0.2, 0.15, 0, 40), ts.Target(0.25, 0, 2, 70)]


def flight(crab_deg=90, **changes):
    return replace(ts.Flight(6000, 100, 6600, 75, crab_deg), **changes)


def scene(crab_deg=90, **options):
    clutter = ts.Clutter(40, transmit_elements=8 if crab_deg == 90 else 1)
    return ts.Scene(RADAR, clutter, **{"flight": flight(crab_deg)} | options)


@cache
def drawn(crab_deg=90):
    return scene(crab_deg, targets=TARGETS).simulate(80, generator=seeded_generator(101))


def loss_db(truth, weights, cell):
    covariance = truth.covariance(cell, torch.complex128)
    return db(sinr_loss(weights[:, 0], truth.steering(DOPPLER, LOOK), covariance).mean())


def test_a_trend_equals_the_schur_complement_of_the_extended_runs(monkeypatch):
    monkeypatch.setattr(trend, "NOISE_EDGE", 0.0)
    monkeypatch.setattr(trend, "KEPT_NOISE", 0.0)
    cells = torch.randn(30, 3, 2, dtype=torch.complex128, generator=seeded_generator(0))
    places, training = torch.arange(30) ** 2, torch.arange(30) != 9
    layout = trend.Layout(torch.tensor([[9]]), training.nonzero().T)
    found = trend.Trend(2, 2, 29, floor=0.0, clutter_scale=1.0).fit(cells, places, layout).matrix.view(6, 6)

    offsets, runs = (places[training] - places[9]).double()[:, None] / 800, cells[training].flatten(1)
    extended = torch.cat([runs * offsets**power for power in range(3)], 1)
    expected = torch.linalg.inv(extended.T @ extended.conj())[:6, :6]
    # At the tested cell the polynomials' own weight is divided out.
    moments = offsets ** torch.arange(3)
    assert_close(found, expected / torch.linalg.inv(moments.T @ moments)[0, 0])


@pytest.mark.parametrize("pulses", [12, 40])
def test_a_banded_filter_equals_the_whole_one(pulses, monkeypatch):
    cells = ts.Scene(ts.Radar(pulses, 4)).simulate(24, generator=seeded_generator(1), dtype=torch.complex128).cube
    fits = []
    for largest in (0, 256):
        monkeypatch.setattr("torchstap.interference.autoregression.LARGEST_WHOLE", largest)
        fits.append(statistic.whiten(Autoregression(2)(cells[None, :20]), cells[None, 20:], 2.0))
    assert fits[0].precision.banded and not fits[1].precision.banded
    assert_close(fits[0].solved, fits[1].solved)
    # A long CPI leaves out the first run, which holds little of the clutter.
    assert_close(fits[0].clutter, fits[1].clutter, rtol=0.25 if pulses > 24 else 1e-7, atol=0)


@pytest.mark.parametrize("crab_deg", [20, 90])
def test_sinr_loss_at_every_range(crab_deg):
    truth, cells = drawn(crab_deg), [0, 4, 10, 25, 50, 79]
    background = background_of(ts.inspect_cube(truth.cube), ts.AutoAMF())
    weights = background.weights_at(torch.tensor(cells), DOPPLER, LOOK)
    first, *others, last = (loss_db(truth, one, cell) for one, cell in zip(weights, cells, strict=True))
    assert min(others) > -1.5
    assert first > -4 and last > -2.5  # There the fit extrapolates.


@pytest.mark.filterwarnings("error")
def test_a_forward_looking_flight_gives_its_targets_and_says_what_it_found():
    found = ts.detect(drawn().cube, detector=ts.AutoAMF())
    expected = [pytest.approx((t.range_cell, t.doppler, t.spatial), abs=0.03) for t in TARGETS]
    assert sorted(astuple(peak)[:3] for peak in found.peaks) == expected
    assert "the clutter changes with range in cells 0 to 79" in found.model
    # The notch of the filter that is drawn lies where the ground ahead does in that cell.
    ahead = flight().directions(flight().ranges(RADAR, torch.tensor(found.filter.range_cell)), torch.tensor(0.0))
    notch = found.filter.doppler[found.filter.sinr_loss_db.argmin()]
    assert notch.item() == pytest.approx(flight().frequencies(RADAR, ahead)[0].item(), abs=0.02)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"clutter": ts.Clutter(40, texture_shape=0.5), "coupling_db": -20}])
def test_a_flat_scene_is_not_followed(options):
    cube = ts.Scene(RADAR, **options).simulate(80, generator=seeded_generator(102)).cube
    assert not background_of(ts.inspect_cube(cube), ts.AutoAMF()).stretches


@pytest.mark.parametrize(
    ("detector", "remedy"),
    [(ts.PostDopplerAMF(), "detector=auto"), (ts.ParametricAMF(follow_range=False), "detector.follow_range=true")],
    ids=["other", "off"],
)
def test_a_detector_that_does_not_follow_names_the_stretch(detector, remedy):
    cube = torch.cat([torch.zeros_like(drawn().cube[:5]), drawn().cube])
    with pytest.warns(ts.DataWarning) as caught:
        found = ts.detect(cube, detector=detector)
    assert any("ridge moves with range in cells 5 to " in str(warning.message) for warning in caught)
    (finding,) = (finding for finding in found.findings if finding.kind == "range")
    assert set(range(5, 35)) <= set(finding.value)
    assert finding.message.endswith(f"use {remedy}")


def test_the_altitude_line_is_named():
    near = scene(flight=flight(first_range=5200))  # The ground begins in cell 11.
    with pytest.warns(ts.DataWarning, match="too quickly to follow in cells? 11"):
        ts.detect(near.simulate(60, generator=seeded_generator(103)).cube, detector=ts.AutoAMF())


def test_a_strong_target_in_a_near_cell_is_no_reason_to_warn():
    cube = scene(targets=[ts.Target(-0.3, 0, 20, 2)]).simulate(60, generator=seeded_generator(104)).cube
    found = ts.detect(cube, detector=ts.AutoAMF())
    assert found.peaks[0].range_cell == 2 and not any(2 in finding.value for finding in found.findings)


def window(truth, cell, training_cells):
    training = training_indices(80, training_cells, 6)[cell, None]
    return Windows(truth.cube[None, cell, None], truth.cube[training], places=Places(torch.tensor([cell]), training))


def test_a_window_follows_range_if_it_knows_its_places():
    windows, solver = window(drawn(), 20, 30), ts.ADM(ts.Dictionary(16, 8))
    placed, unplaced = (
        loss_db(drawn(), ts.ParametricAMF().score(solver, one, DOPPLER, LOOK).weights[0], 20)
        for one in (windows, windows._replace(places=None))
    )
    assert placed > -2.5 and unplaced < placed - 1.5


def test_a_point_of_ground_moves_to_where_it_lies_in_the_tested_cell():
    grid, route, azimuth = ts.Dictionary(16, 8, 640, 320), flight(20), torch.tensor(0.5)
    here, there = (route.frequencies(RADAR, route.directions(torch.tensor(r), azimuth)) for r in (6900.0, 7500.0))
    power = torch.zeros(1, 1, 640, 320)
    power[0, 0, (grid.doppler - here[0]).abs().argmin(), (grid.spatial - here[1]).abs().argmin()] = 100
    power[0, 0, 160, 240] = 50  # Doppler −0.25 at 0.25 is far from the ground.
    solution = replace(ts.ADM(ts.Dictionary(16, 8), max_iter=1)(drawn().cube[None, :1]), dictionary=grid)
    found = Ridge(route, RADAR).covariance(solution, power, torch.tensor([[4]]), torch.tensor([12]))[0]
    ground, jammer = (space_time_steering(*at, 16, 8).flatten() for at in (there, (-0.25, 0.25)))
    expected = 100 * ground.outer(ground.conj()) + 50 * jammer.outer(jammer.conj()) + torch.eye(128)
    assert torch.linalg.norm(found - expected) < 0.08 * torch.linalg.norm(expected)


@pytest.mark.parametrize("cell", [0, 6])
def test_sbl_from_six_cells_with_the_flight_given(cell):
    windows, solver = window(drawn(), cell, 6), ts.SBL(ts.Dictionary(16, 8))
    given, plain = (
        loss_db(drawn(), ts.AMF(6, **options).score(solver, windows, DOPPLER, LOOK).weights[0], cell)
        for options in ({"flight": vars(flight()), "radar": RADAR}, {})
    )
    assert given > -2 and plain < given - 1.5


def test_a_flight_that_cannot_be_used_is_refused():
    solver = ts.SBL(ts.Dictionary(16, 8))
    with pytest.raises(ts.InputError, match="needs the radar"):
        ts.detect(drawn().cube, solver, ts.AMF(flight=flight()))
    with pytest.raises(ts.InputError, match="no profile to move"):
        ts.SampleMatrixAMF(flight=flight(), radar=RADAR)
    with pytest.raises(ts.InputError, match="takes the keys height, speed"):
        ts.AMF(flight={"altitude": 6000})
    with pytest.raises(ts.InputError, match="range cells of its windows"):
        ts.AMF(flight=flight(), radar=RADAR).score(solver, window(drawn(), 9, 2)._replace(places=None), DOPPLER, LOOK)

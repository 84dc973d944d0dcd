"""Thresholds under gain, noise and clutter that change along range, and in short cubes."""

import math
from contextlib import nullcontext
from dataclasses import replace

import pytest
import torch

import torchstap as ts
from torchstap.preprocessing.cpi import CPI
from torchstap.simulation import seeded_generator

pytestmark = pytest.mark.filterwarnings("error::torchstap.DataWarning")
FLAT = ts.Scene(ts.Radar(12, 6), ts.Clutter(40))
SCENES = {
    "rising gain": replace(FLAT, receiver_gain_db=[(0, -30), (95, 0)]),
    "gain step": replace(FLAT, receiver_gain_db=[(39, -12), (40, 0)]),
    "near noise": replace(FLAT, noise_floor_db=[(0, 20), (15, 6), (40, 0)]),
    "sea to land": replace(FLAT, clutter=ts.Clutter(40, strength_db=[(49, -35), (50, 0)])),
    "land to sea": replace(FLAT, clutter=ts.Clutter(40, strength_db=[(29, 0), (30, -20)])),
}
FILTERS = [ts.ParametricAMF, ts.PostDopplerAMF, ts.DPCA, ts.SampleMatrixAMF, ts.OptimumAMF]
GRID = ts.ADM(ts.Dictionary(12, 6, 24, 12))


def draw(scene, cells=96, seed=0):
    return scene.simulate(cells, generator=seeded_generator(200, seed))


@pytest.mark.parametrize("name", ["rising gain", "gain step", "near noise"])
def test_the_noise_of_every_cell_is_found(name):
    inspection = ts.inspect_cube(draw(SCENES[name]).cube)
    ratio = inspection.noise_power * inspection.cpi.noise_levels / SCENES[name].noise_at(torch.arange(96))
    assert (10 * ratio.log10()).abs().quantile(0.9) < 1.5


@pytest.mark.parametrize(
    "clutter", [ts.Clutter(40), ts.Clutter(40, range_slope_db=40), ts.Clutter(40, texture_shape=0.5)]
)
def test_even_noise_is_left_alone_whatever_the_clutter_does(clutter):
    assert ts.inspect_cube(draw(replace(FLAT, clutter=clutter)).cube).cpi.noise_levels is None


@pytest.mark.parametrize("name", SCENES)
def test_auto_lists_the_targets_alone(name):
    targets = [ts.Target(0.3, -0.1, 6, 20), ts.Target(-0.2, 0.15, 4, 70)]
    found = ts.detect(draw(replace(SCENES[name], targets=targets)).cube, detector=ts.AutoAMF())
    assert sorted(peak.range_cell for peak in found.peaks) == [20, 70]
    assert {"sea to land": "step at cell 50", "land to sea": "step at cell 30"}.get(name, "divided out") in found.model


@pytest.mark.parametrize("kind", FILTERS, ids=lambda kind: kind.__name__)
@pytest.mark.parametrize("name", ["rising gain", "near noise", "land to sea"])
def test_the_pfa_holds_in_each_third_of_the_range(name, kind):
    truth = draw(SCENES[name], seed=1)
    # Ten cells cannot teach a sample matrix this clutter, so it holds its Pfa by going blind.
    with pytest.warns(ts.DataWarning, match="cannot be seen") if kind is ts.SampleMatrixAMF else nullcontext():
        found = ts.detect(truth.cube, GRID, kind(pfa=1e-2, spatial="all"), truth=truth)
    achieved = (found.statistic_db > found.threshold_db).float().view(3, -1).mean(1)
    assert achieved.max() < 2.5e-2 and achieved.mean() > 2e-3


def test_a_short_cube_gives_the_false_alarms_that_it_announces():
    found = [ts.detect(draw(FLAT, 32, seed).cube, GRID, ts.ParametricAMF(pfa=1e-3)) for seed in range(6)]
    assert 0.4 < sum(len(one.peaks) for one in found) / sum(one.expected_false_alarms for one in found) < 1.6


@pytest.mark.parametrize("cells", [16, 32])
@pytest.mark.parametrize(
    "scene", [FLAT, replace(FLAT, clutter=ts.Clutter(50, texture_shape=0.3))], ids=["even", "spiky"]
)
def test_no_threshold_sinks_to_the_noise(scene, cells):
    found = ts.detect(draw(scene, cells).cube, detector=ts.AutoAMF())
    assert found.threshold_db.min() > 10 * math.log10(-math.log(1e-6)) - 1.5


@pytest.mark.parametrize("first", [0, 100, 250])
def test_nor_does_it_in_a_short_recording(mountaintop, first):
    cube = ts.read_mountaintop(mountaintop).samples[first : first + 32]
    with pytest.warns(ts.DataWarning):  # Its range is oversampled.
        assert ts.detect(cube, detector=ts.AutoAMF()).threshold_db.min() > 10


def test_cells_are_named_by_their_numbers_in_the_recording():
    kept = torch.tensor([False, False, *[True] * 8])
    cpi = replace(CPI.of(torch.ones(8, 1, 1)), cell_mask=kept)
    assert cpi.name_cells([3]) == "cell 5"
    assert cpi.name_cells([0, 1, 2, 4, 6, 7]) == "cells 2 to 4, 6 and 8 to 9"


def test_the_median_cfar_holds_its_pfa_on_both_sides_of_a_coast():
    solver = ts.JIEADM(ts.Dictionary(12, 6, 24, 12), max_iter=60)
    with pytest.warns(ts.DataWarning, match="cannot be seen"):  # This grid is too coarse for such clutter.
        found = ts.detect(draw(SCENES["land to sea"]).cube, solver, ts.MedianCFAR(pfa=1e-2, spatial="all"))
    passing = (found.statistic_db > found.threshold_db).float()
    assert 4e-3 < passing[:30].mean() < 2e-2 and 4e-3 < passing[30:].mean() < 2e-2


@pytest.mark.parametrize(("pulses", "elements", "cells"), [(5, 3, 25), (8, 1, 60), (8, 4, 32)])
def test_gain_is_found_in_small_cubes_too(pulses, elements, cells):
    scene = ts.Scene(ts.Radar(pulses, elements), ts.Clutter(10), receiver_gain_db=[(0, -20), (cells, 10)])
    found = [ts.detect(draw(scene, cells, seed).cube, detector=ts.ParametricAMF(pfa=1e-6)) for seed in range(3)]
    assert all("divided out" in one.model for one in found) and sum(len(one.peaks) for one in found) <= 1

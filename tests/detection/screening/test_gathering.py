"""Targets that lie in many range cells, and interference that is narrow."""

import math
import warnings

import numpy as np
import pytest
import torch
from scorecards.tables.targets import trial

import torchstap as ts
from tests.helpers import scene_cube, simulate
from torchstap import Clutter, DataWarning, detect, inspect_cube
from torchstap.detection.returns.extent import extent_of
from torchstap.simulation import seeded_generator
from torchstap.simulation.range_response import Planted

pytestmark = pytest.mark.filterwarnings("error::torchstap.DataWarning", "ignore:the sparse model")

QUICK = ts.ParametricAMF(spatial="all", pfa=1e-7)
GRID = ts.Dictionary(10, 8, 30, 24)
METHODS = {
    "auto": (None, ts.AutoAMF()),
    "cfar": (ts.JIEADM(GRID, max_iter=100), ts.MedianCFAR(spatial=0, threshold_db=14)),
    "sbl": (ts.SBL(GRID, max_iter=4, refine=1), ts.AMF(spatial=0, pfa=1e-6)),
    "smi": (None, ts.SampleMatrixAMF(40, spatial=0, pfa=1e-6)),
    "post_doppler": (None, ts.PostDopplerAMF(spatial=0, pfa=1e-6)),
    "dpca": (None, ts.DPCA(spatial=0, pfa=1e-6)),
}
FLAWS = {"clutter": Clutter(40), "coupling_db": -20, "position_error": 0.02, "pulse_phase_deg": 2}


def places(found):
    return sorted(peak.range_position for peak in found.peaks)


@pytest.mark.parametrize(
    ("snr_db", "sizes", "scene", "pulse"),
    [
        (5, (50, 10, 8), {}, "plain"),
        (30, (80, 12, 6), FLAWS, "plain"),
        (45, (40, 32, 4), {"jammers": [ts.Jammer(0.3, 30)]}, "plain"),
        (60, (100, 10, 10), FLAWS, "plain"),
        (60, (24, 16, 8), {"clutter": Clutter(10)}, "plain"),
        (50, (60, 10, 8), {}, "hamming"),
        (40, (60, 10, 8), {}, "barker"),
    ],
)
def test_a_target_between_cells_gives_one_row_at_its_range(snr_db, sizes, scene, pulse):
    position = 11 + np.random.default_rng(snr_db).uniform(0.15, 0.85)
    cube = scene_cube(*sizes, [Planted(position, 0.33, -0.1, snr_db)], pulse=pulse, **scene)
    (row,) = detect(cube, detector=QUICK).peaks
    assert (row.range_position, row.extent_cells) == (pytest.approx(position, abs=0.1), 1)
    assert (row.doppler, row.spatial) == pytest.approx((0.33, -0.1), abs=0.02)
    # A phase code's response is no band-limited one, and its top cannot be restored between the cells.
    assert row.snr_db == pytest.approx(snr_db, abs=4 if pulse == "barker" else 1.5)


def test_weak_targets_beside_a_strong_one_are_kept():
    targets = [Planted(20.4, 0.33, -0.1, 45), Planted(23, -0.25, 0.2, 0), Planted(70, 0.33, -0.1, 25)]
    found = detect(scene_cube(90, 10, 8, targets), detector=QUICK)
    assert places(found) == pytest.approx([20.4, 23, 70], abs=0.25)


def test_targets_in_one_beam_do_not_hide_each_other_at_other_dopplers():
    targets = [
        Planted(12.4, -0.42, 0, 30),
        Planted(16.3, -0.2, 0, 12),
        Planted(21.6, 0.42, 0, 26),
        Planted(26, -0.25, 0, 5),
    ]
    found = detect(scene_cube(64, 10, 10, targets), detector=QUICK)
    in_beam = sorted(peak.range_position for peak in found.peaks if abs(peak.spatial) < 0.05)
    assert in_beam == pytest.approx([12.4, 16.3, 21.6, 26], abs=0.3)


def test_a_convoy_in_a_long_cpi():
    targets = [Planted(cell, -0.2, 0.2, -4) for cell in range(2, 48, 3)]
    assert places(detect(scene_cube(48, 192, 4, targets), detector=QUICK)) == pytest.approx(range(2, 48, 3), abs=0.4)


def test_a_slow_target_between_cells():
    (row,) = detect(scene_cube(48, 10, 10, [Planted(20.4, 0.05, 0, 40)]), detector=QUICK).peaks
    assert (row.range_position, row.doppler) == pytest.approx((20.4, 0.05), abs=0.03)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("positions", [[30.4], range(8, 56, 3)], ids=["between", "convoy"])
def test_every_detector_finds_them(method, positions):
    targets = [Planted(position, 0.33, 0, 10 if len(positions) > 1 else 40) for position in positions]
    found = detect(scene_cube(64, 10, 8, targets, gain_error=0, phase_error=0), *METHODS[method])
    # With a threshold in dB, the median CFAR also lists the edge of the ridge.
    rows = [peak.range_position for peak in found.peaks if method != "cfar" or abs(peak.doppler) > 0.25]
    assert sorted(rows) == pytest.approx(list(positions), abs=0.3)


@pytest.mark.parametrize(("step", "jitter", "sinr_db"), [(2, 0, 25), (4, 0.5, 25), (3, 0, 45)])
def test_25_like_targets_in_100_cells(step, jitter, sinr_db):
    random = np.random.default_rng(step)
    positions = 2 + step * np.arange(25) + random.uniform(-jitter, jitter, 25)
    targets = [Planted(position, -0.3 + 0.02 * jitter * random.normal(), 0.05, sinr_db - 20) for position in positions]
    found = detect(scene_cube(100, 10, 10, targets, seed=step, **FLAWS), detector=QUICK)
    distance = np.abs(np.subtract.outer(places(found), positions))
    assert (distance.min(0) < 0.5).mean() >= 0.9 and (distance.min(1) < 1).all()


@pytest.mark.slow
def test_like_targets_at_random_ranges_lie_within_rows():
    shares = []
    for seed in range(44, 52):
        positions = np.random.default_rng(seed).uniform(1, 98, 25)
        cube = scene_cube(100, 10, 10, [Planted(position, 0.3, 0, 5) for position in positions], seed)
        with warnings.catch_warnings(action="ignore"):  # It names those that it has not listed.
            rows = detect(cube, detector=QUICK).peaks
        middle, extent = np.array([(row.range_position, row.extent_cells) for row in rows]).T
        shares.append((np.abs(positions[:, None] - middle) <= np.maximum(1, extent / 2)).any(1).mean())
    assert np.mean(shares) >= 0.9 and min(shares) > 0.7


def test_a_convoy_does_not_stop_the_filter_from_following_a_flight():
    scene = {"clutter": Clutter(40, transmit_elements=8), "flight": ts.Flight(6000, 100, 6600, 75, 90)}
    cube = scene_cube(64, 16, 8, [Planted(cell, -0.25, 0, 4) for cell in range(2, 64, 4)], **scene)
    found = detect(cube, detector=QUICK)
    assert "followed by" in found.model and places(found) == pytest.approx(range(2, 64, 4), abs=0.4)


@pytest.mark.parametrize(("walk", "snr_db"), [(3, 8), (-2, 25), (4, 35)])
def test_a_target_that_crosses_cells_gives_one_row(walk, snr_db):
    (row,) = detect(scene_cube(60, 16, 6, [Planted(30.2, 0.3, -0.1, snr_db, walk)]), detector=QUICK).peaks
    assert (row.range_cell, row.extent_cells) == (30, abs(walk))
    assert (row.range_position, row.snr_db) == (pytest.approx(30.2, abs=0.15), pytest.approx(snr_db, abs=1))
    assert row.doppler == pytest.approx(0.3, abs=0.005)


@pytest.mark.parametrize(("cells", "snr_db"), [(3, 5), (6, 30)])
def test_a_long_target_gives_one_row_with_its_extent(cells, snr_db):
    targets = [Planted(20 + cell, 0.3, -0.1, snr_db) for cell in range(cells)]
    (row,) = detect(scene_cube(60, 10, 8, targets, seed=1), detector=QUICK).peaks
    assert (row.range_position, row.extent_cells) == (19.5 + cells / 2, cells)


def test_range_is_as_good_as_the_cramer_rao_bound():
    random, cells, errors = np.random.default_rng(0), np.arange(41), []
    for offset in random.uniform(-0.5, 0.5, 200):
        output = 10 * np.sinc(cells - 20 - offset) + random.normal(size=(41, 2)) @ [1, 1j] / math.sqrt(2)
        errors.append(extent_of(output, np.abs(output).argmax(), 1.0).position - 20 - offset)
    assert np.sqrt(np.square(errors).mean()) == pytest.approx(math.sqrt(3 / (2 * math.pi**2 * 100)), rel=0.2)


@pytest.mark.parametrize("steady", [False, True])
def test_narrow_interference_is_named_with_its_cells(steady):
    drawn = simulate(96, (), 10, 8, dtype=torch.complex64)
    amplitude = 5 * torch.randn(64, 1, 1, dtype=torch.complex64, generator=seeded_generator(1))
    wave = drawn.steering(torch.tensor([-0.3]).double(), torch.tensor([0.1]).double())
    drawn.cube[32:] += (5 * amplitude.sgn() if steady else amplitude) * wave
    with pytest.warns(
        DataWarning, match="narrow interference.* 14 dB at Doppler -0.30 and spatial frequency 0.(09|10|11) in"
    ):
        found = detect(drawn.cube, detector=QUICK)
    ((kind, cells, _),) = found.findings
    assert kind == "narrow_interference" and not found.peaks
    assert (cells[0], cells[-1]) == pytest.approx((32, 95), abs=1)


def test_a_strong_return_that_is_no_row_is_named():
    cube = scene_cube(48, 10, 8, [Planted(20.3, 0.3, 0, 30), Planted(35.3, -0.3, 0.3, 30)])
    with pytest.warns(DataWarning, match="not listed.* at Doppler 0.30 and spatial frequency -?0.0[01] in cell 20$"):
        assert not detect(cube, detector=ts.ParametricAMF(threshold_db=90)).peaks


@pytest.mark.parametrize(
    "scene",
    [
        {"clutter": Clutter(40, motion=1, texture_shape=0.5)},
        {"clutter": Clutter(40), "discretes": ts.Scatterers(0.1, 50)},
        {"clutter": Clutter(50, transmit_elements=10), "jammers": [ts.Jammer(0.2, 40)]},
        {"clutter": Clutter(40, transmit_elements=8), "flight": ts.Flight(6000, 100, 6600, 75, 90)},
    ],
)
def test_clutter_is_left_as_it_is(scene):
    cube = simulate(96, (), 12, 8, seed=3, dtype=torch.complex64, **scene).cube
    inspection = inspect_cube(cube)
    assert torch.equal(inspection.cube, cube) and not inspection.echoes.sources


SPIKY, DISCRETES = {"clutter": Clutter(texture_shape=0.5)}, {"discretes": ts.Scatterers(0.1, 40)}


@pytest.mark.parametrize(
    ("scene", "cells", "seed"),
    [(SPIKY, 64, 5), (SPIKY, 64, 52), (SPIKY, 200, 45), (DISCRETES, 200, 29), (DISCRETES, 200, 49)],
    ids=["spike", "spikes", "tip", "discretes", "walk"],
)
def test_a_bright_piece_of_the_ridge_is_no_convoy(scene, cells, seed):
    """In these draws, a fit without the brightest piece leaves a tear in the ridge, through which it looks clear."""
    cube = ts.Scene(**scene).simulate(cells, generator=torch.Generator().manual_seed(seed)).cube
    assert inspect_cube(cube).echoes.peak_cells is None


@pytest.mark.parametrize(
    ("spatial", "off_ridge", "positions"), [(0.0, 0.09, (8.4, 20.6, 33.3, 41.5)), (-0.45, 0.07, (20.4,))]
)
def test_slow_targets_are_no_piece_of_the_ridge(spatial, off_ridge, positions):
    dopplers = 0.834 * spatial + off_ridge + 0.01 * np.resize([-1, 1], len(positions))
    cube = scene_cube(48, 10, 10, [Planted(*place, spatial, 40) for place in zip(positions, dopplers, strict=True)])
    assert places(detect(cube, detector=QUICK)) == pytest.approx(positions, abs=0.1)


@pytest.mark.parametrize("seed", [3, 10, 14, 204])
def test_a_mountain_is_no_convoy(mountaintop, seed):
    """With these gain errors, the parts of the one around cell 209 are alike and have gaps, or one dwarfs the rest."""
    gain, phase = 0.2 * (2 * torch.rand(2, 14, generator=torch.Generator().manual_seed(seed)) - 1)
    cube, doppler = ts.read_mountaintop(mountaintop), pytest.approx(0.31, abs=0.01)
    echoes = inspect_cube(cube.samples * torch.polar(1 + gain, math.pi * phase), cube.noise_power).echoes
    assert any(source.doppler == doppler and 209 in source.cells for source in echoes.sources)
    assert not any(target.doppler == doppler for target in echoes.targets)


@pytest.mark.parametrize("seed", [7000, 7005])
@pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
def test_a_very_strong_target_that_crosses_cells_is_no_piece_of_a_quick_ridge(seed):
    """In these draws it has as many signatures as one, and makes no notch that stands alone."""
    assert trial("all_flaws", "auto", "walk", 60, seed)["pd"] == 1

"""`detect` with nothing named."""

import pytest
import torch

import torchstap as ts
from tests.helpers import simulate
from torchstap.detection.arguments import detector_for
from torchstap.evaluation import Case, Method

TARGETS = [ts.Target(0.3, -0.1, 3, 12), ts.Target(-0.22, 0.15, 3, 30), ts.Target(0.1, -0.3, 3, 50)]
GRID = ts.Dictionary(12, 6)


def cube(cells=64, pulses=12, elements=6, seed=0, **scene):
    return simulate(cells, (), pulses, elements, seed, torch.complex64, **scene).cube


@pytest.mark.parametrize("make", [None, ts.JIEADM, ts.UnrolledJIEADM.pretrained, ts.SBL])
def test_targets_at_any_angle_are_found_in_any_unit(make):
    solver = make and make(GRID)
    found = ts.detect(3e-5 * cube(targets=TARGETS), solver)
    rows = [(row.range_cell, row.doppler, row.spatial) for row in sorted(found.peaks)]
    # No clutter shows a phase ramp in the array's errors, which turns every angle a little.
    assert rows == [pytest.approx((one.range_cell, one.doppler, one.spatial), abs=0.04) for one in TARGETS]
    assert found.noise_power == pytest.approx(9e-10, rel=0.15) and not found.findings
    assert bool(found.model) == (solver is None) and (solver is None or solver.noise_power is None)


def test_a_solver_named_alone_makes_the_statistic():
    calibrating, plain = (ts.detect(cube(30), make(GRID, max_iter=50)) for make in (ts.JIEADM, ts.ADM))
    assert (plain.gain_phase == 1).all() and (calibrating.gain_phase - 1).abs().max() > 0.1
    assert plain.sensitivity.typical_db > calibrating.sensitivity.typical_db + 3


def test_a_large_cpi_gets_a_detector_without_matrices():
    detector = detector_for(ts.JIEADM(large := ts.Dictionary(128, 22)))
    assert detector == ts.MedianCFAR(pfa=None) and detector.check(ts.JIEADM(large)) is None


@pytest.mark.parametrize("kind", [ts.MedianCFAR, ts.AMF, ts.SampleMatrixAMF, ts.ParametricAMF, ts.DPCA, ts.D3LS])
def test_every_detector_searches_all_angles_but_a_study_keeps_to_the_paper(kind):
    assert len(kind().looks_for(ts.Array.linear(6))) == 12 and kind(spatial=0.1).looks_for(
        ts.Array.linear(6)
    ).tolist() == [0.1]
    detector = Method("any", ts.JIEADM, kind()).build(Case("paper"), "cpu")[1]
    assert (detector.looks_for(ts.Array.linear(10)).tolist(), detector.pfa) == ([0], 1e-3)


@pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
@pytest.mark.parametrize(
    ("cells", "draws", "name"),
    [(40, 10, None), (6000, 2, None), (600, 3, "joint"), pytest.param(40_000, 2, None, marks=pytest.mark.slow)],
)
def test_a_sound_cube_has_under_one_false_row(cells, draws, name):
    solver = name and ts.UnrolledJIEADM.pretrained(ts.Dictionary(8, 4), name)
    found = [ts.detect(cube(cells, 8, 4, 40 + seed, clutter=ts.Clutter(20)), solver) for seed in range(draws)]
    assert sum(len(one.peaks) for one in found) < draws and found[0].expected_false_alarms < 0.15


@pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
def test_so_has_clutter_that_is_too_strong_for_the_sparse_model():
    solver, clutter = ts.UnrolledJIEADM.pretrained(ts.Dictionary(12, 5), "joint"), ts.Clutter(60, slope=0.7)
    assert sum(len(ts.detect(cube(400, 12, 5, seed, clutter=clutter), solver).peaks) for seed in range(3)) < 3


def test_a_given_pfa_is_kept():
    found = ts.detect(cube(200, 8, 4), detector=ts.AutoAMF(pfa=1e-3))
    assert "Pfa 0.001," in found.threshold_source and len(found.peaks) > 5


@pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
def test_another_simulators_target_is_listed_alone_and_at_its_strength(mountaintop):
    path = mountaintop.with_name("sandpiper") / "cuboid_10000xcpi.bin"
    if not path.exists():
        pytest.skip("TORCHSTAP_DATA holds no cubes of AMD's sandpiper design")
    raw = {"shape": [10, 4000, 4], "dtype": "int16", "byte_order": "little"}
    (row,) = ts.detect(ts.read_cube(path, axes=["pulse", "range", "element"], raw=raw).samples).peaks
    assert abs(row.range_cell - 1257) <= 1 and row.doppler == pytest.approx(0.071, abs=0.01) and row.statistic_db > 33


@pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
def test_a_single_training_cell_leaves_hardly_a_false_row_on_the_ridge_itself():
    """With the threshold of ten cells, this cube has eleven there."""
    cube = ts.Scene(clutter=ts.Clutter(42)).simulate(200, generator=torch.Generator().manual_seed(8)).cube
    found = ts.detect(cube, ts.UnrolledSBL.pretrained(ts.Dictionary(10, 10)), ts.AMF(1))
    assert sum(abs(row.doppler - 0.834 * row.spatial) < 0.01 for row in found.peaks) <= 2

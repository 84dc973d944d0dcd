"""`detect` on arrays that are no uniform line."""

import math

import pytest
import torch

import torchstap as ts
from tests.helpers import db, flawed, scanned, simulate_on
from torchstap.calibration.waves import UNEXPLAINED, unexplained_share
from torchstap.detection import adapted_pattern
from torchstap.detection.cfar.chances import separate_chances
from torchstap.interference.metrics import sinr_loss
from torchstap.interference.training_cells import ADJACENT
from torchstap.model.directions import unit_vectors
from torchstap.simulation import seeded_generator

PLANE, FLIGHT = ts.Array.planar(4, 3), ts.Flight(3000, 100, 9000, 15)
EXACT = {"gain_error": 0, "phase_error": 0}


def cube_with(array, *targets, cells=48, seed=0, **scene):
    planted = [
        ts.Target(doppler, 0, snr_db, cell, azimuth_deg=azimuth, elevation_deg=elevation)
        for cell, doppler, azimuth, elevation, snr_db in targets
    ]
    return simulate_on(array, cells, pulses=10, seed=seed, targets=planted, **EXACT | scene).cube


def kinds(found):
    return [finding.kind for finding in found.findings]


@pytest.mark.parametrize(
    ("array", "azimuth", "elevation"),
    [
        (PLANE, -31.7, -17.3),
        (ts.Array.circular(9), 143.2, -38.6),
        (ts.Array(1.5 * torch.rand(9, 3, generator=seeded_generator(0))), -112.4, 24.9),
    ],
)
def test_one_row_for_each_target_in_its_own_direction(array, azimuth, elevation):
    cube = cube_with(array, (12, 0.46, azimuth, elevation, 30), (30, -0.44, 20, -45, 5))
    found = ts.detect(cube, detector=ts.ParametricAMF(spatial="all", pfa=1e-7), array=array)
    strong, weak = found.peaks
    assert (strong.range_cell, weak.range_cell, kinds(found)) == (12, 30, [])
    assert (strong.azimuth_deg, strong.elevation_deg) == pytest.approx((azimuth, elevation), abs=0.3)
    assert (weak.azimuth_deg, weak.elevation_deg) == pytest.approx((20, -45), abs=4)
    assert strong.snr_db == pytest.approx(30, abs=0.5) and strong.spatial == pytest.approx(strong.direction[0] / 2)
    assert ("mirror image" in found.ambiguity) == (array.sky.rank == 2)


@pytest.mark.parametrize("seed", range(3))
def test_two_targets_that_differ_only_in_elevation(seed):
    array = ts.Array.planar(3, 5)
    cube = cube_with(array, (12, 0.4, 10, -25, 20), (12, 0.4, 10, 10, 18), seed=seed)
    found = ts.detect(cube, detector=ts.ParametricAMF(spatial="all", pfa=1e-7, follow_range=False), array=array)
    assert sorted(row.elevation_deg for row in found.peaks) == pytest.approx([-25, 10], abs=1)


@pytest.mark.parametrize("array", [None, ts.Array.linear(8, 0.4), ts.Array.linear([0, 1, 2, 4, 7, 8])])
def test_a_line_gives_its_angle_from_broadside_and_no_elevation(array):
    found = ts.detect(cube_with(array, (12, -0.4, 40, -30, 20)), detector=ts.AutoAMF(), array=array)
    (row,), cone = found.peaks, math.asin(math.sin(math.radians(40)) * math.cos(math.radians(30)))
    assert row.azimuth_deg == pytest.approx(math.degrees(cone), abs=0.5) and math.isnan(row.elevation_deg)
    assert "only the angle from its axis" in found.ambiguity and not row.ambiguous_with


@pytest.mark.parametrize(
    "array", [ts.Array.linear(8, 1.0), ts.Array.linear([0, 1, 3, 4, 7], 1.0), ts.Array.planar(4, 2, (1.0, 0.5))]
)
@pytest.mark.parametrize("snr_db", [0, 30])
def test_a_grating_lobe_gives_one_row_that_names_both_directions(array, snr_db):
    cube = cube_with(array, (12, 0.3, 50, 0, snr_db), clutter=ts.Clutter(-10))
    with pytest.warns(ts.DataWarning, match="cannot tell two directions apart"):
        found = ts.detect(cube, detector=ts.AutoAMF(), array=array)
    assert kinds(found) == ["ambiguity"]
    (row,) = found.peaks
    alias = math.degrees(math.asin(math.sin(math.radians(50)) - 1))
    assert [row.azimuth_deg, *(azimuth for azimuth, _ in row.ambiguous_with)] == pytest.approx([alias, 50], abs=4)
    (row,) = ts.detect(cube, detector=ts.AutoAMF(), array=array.within((20, 80))).peaks
    assert row.azimuth_deg == pytest.approx(50, abs=4) and not row.ambiguous_with


@pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
@pytest.mark.parametrize("detector", [ts.AMF, ts.MedianCFAR, ts.PostDopplerAMF, ts.PrincipalComponentAMF])
def test_every_detector_looks_where_it_is_told(detector):
    array = ts.Array.planar(3, 2)
    cube = cube_with(array, (12, 0.4, -25, -30, 15), cells=70)
    solver = ts.JIEADM(ts.Dictionary(10, 6, 30, array=array), max_iter=150)
    found = ts.detect(cube, solver, detector(directions=[(-25, -30)], threshold_db=15))
    assert found.peaks[0].range_cell == 12 and "(-25.0°, -30.0°) only" in found.sector
    assert (found.peaks[0].azimuth_deg, found.peaks[0].elevation_deg) == pytest.approx((-25, -30), abs=3)
    pattern = adapted_pattern(found.filter.weights, found.gain_phase, 40, 40, array, unit_vectors(-25, -30))
    assert pattern[36, 20 + round(20 * found.peaks[0].direction[0])] > 0.8


@pytest.mark.parametrize("detector", [ts.DPCA(), ts.DPCA(adaptive=False), ts.D3LS()])
def test_methods_that_need_a_uniform_line_say_so(detector):
    cube = cube_with(PLANE)
    solver = ts.JIEADM(ts.Dictionary(10, 12, array=PLANE))
    with pytest.raises(ts.InputError, match="needs an ideal uniform line, and the array is a plane of 12"):
        ts.detect(cube, detector=detector, array=PLANE)
    with pytest.raises(ts.InputError, match="needs an ideal uniform line"):
        scanned(detector, solver, cube)


def test_arrays_that_disagree_are_refused():
    cube, circle = cube_with(PLANE), ts.JIEADM(ts.Dictionary(10, 12, array=ts.Array.circular(12)))
    for options, message in [
        ({"solver": circle, "array": PLANE}, "two different arrays"),
        ({"solver": circle, "inspection": ts.inspect_cube(cube, array=PLANE)}, "two different arrays"),
        ({"solver": ts.JIEADM(ts.Dictionary(10, 12)), "array": PLANE}, "give it array= too"),
        ({"array": ts.Array.circular(7)}, "has 7 elements"),
        ({"detector": ts.AMF(spatial=0.5), "array": PLANE.within(None, -40)}, "no direction has a spatial frequency"),
    ]:
        with pytest.raises(ts.InputError, match=message):
            ts.detect(cube, **options)
    with pytest.raises(ts.InputError, match="pairs"):
        ts.AMF(directions=[1, 2, 3])


@pytest.mark.parametrize("array", [PLANE, ts.Array.planar(3, 2, 1.0), ts.Array.circular(9, elevation_deg=-10)])
def test_chances_equal_those_counted_in_noise(array):
    beams, pfa = array.response(array.sky.covering()) / array.elements**0.5, 2e-3
    noise = torch.randn(40_000, array.elements, dtype=torch.complex64, generator=seeded_generator(0))
    passing = ((noise @ beams.mH.to(noise)).abs().amax(1).square() > -math.log(pfa)).float().mean()
    assert separate_chances(beams, pfa) * pfa == pytest.approx(passing.item(), rel=0.12)


@pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
@pytest.mark.parametrize("array", [ts.Array.planar(3, 2), ts.Array.planar(3, 2).within((-30, 30), (-30, 0))])
def test_the_announced_false_alarms_come(array):
    drawn = simulate_on(array, 200, pulses=10, clutter=ts.Clutter(-20), **EXACT)
    found = ts.detect(drawn.cube, detector=ts.OptimumAMF(spatial="all", pfa=1e-4), array=array, truth=drawn)
    assert abs(len(found.peaks) - found.expected_false_alarms) < 3 * found.expected_false_alarms**0.5


TWO_ROWS = ts.Array.planar(11, 2)
WRONG_AS_A_LINE = {
    "two rows": TWO_ROWS,
    "two rows, column by column": ts.Array(TWO_ROWS.positions.view(2, 11, 3).transpose(0, 1).flatten(0, 1)),
    "circle": ts.Array.circular(8),
    "one gap": ts.Array.linear([0, 1, 2, 3, 5, 6, 7, 8]),
    "swapped cables": ts.Array.linear([0, 1, 5, 3, 4, 2, 6, 7]),
}


@pytest.mark.parametrize("name", WRONG_AS_A_LINE)
def test_the_share_that_no_wave_explains_tells_a_wrong_array(name):
    array = WRONG_AS_A_LINE[name]
    for seed, beam in enumerate((1, 1, 10, 10)):
        scene = {"clutter": ts.Clutter(40, transmit_elements=beam), "flight": FLIGHT, "coupling_db": -20}
        drawn = simulate_on(array, 64, pulses=16, seed=seed, position_error=0.02, **scene)
        right, wrong = (
            unexplained_share(drawn.cube, one, drawn.gain_phase) for one in (array, ts.Array.linear(array.elements))
        )
        assert right < UNEXPLAINED < wrong


def test_measured_channels_warn_as_a_line_and_work_with_their_table():
    truth, azimuth = flawed(2, ts.Array.planar(5, 2)).array, torch.arange(-90.0, 91, 3)
    cube = cube_with(truth, (12, 0.4, -20, 0, 15))
    with pytest.warns(ts.DataWarning) as caught:
        ts.detect(cube, detector=ts.AutoAMF())
    assert any("do not fit the assumed array, a uniform line of 10" in str(one.message) for one in caught)
    found = ts.detect(cube, detector=ts.AutoAMF(), array=ts.Array.from_table(truth.steering(azimuth), azimuth))
    assert [(row.range_cell, round(row.azimuth_deg), row.elevation_deg) for row in found.peaks] == [(12, -20, 0)]
    assert not found.findings


@pytest.mark.slow
@pytest.mark.parametrize("array", [PLANE, ts.Array.circular(12)])
def test_the_ground_sinking_through_a_planes_beam_raises_no_rows(array):
    """The change along range is gentle, and a filter that ignored it would leave rows at the ends of the cube."""
    cubes = (simulate_on(array, 96, pulses=10, seed=seed, flight=FLIGHT).cube for seed in range(2))
    assert sum(len(ts.detect(cube, detector=ts.AutoAMF(pfa=3e-7), array=array).peaks) for cube in cubes) <= 1


@pytest.mark.parametrize(
    ("array", "crab_deg", "gain_db"), [(PLANE, 0, 1), (ts.Array.linear([0, 1, 2, 4, 6, 7]), 60, 10)]
)
def test_a_known_flight_moves_the_profile_of_any_array(array, crab_deg, gain_db):
    flight = ts.Flight(3000, 100, 3600, 150, crab_deg)
    drawn = simulate_on(array, 8, pulses=8, clutter=ts.Clutter(40), flight=flight, **EXACT)
    solver = ts.SBL(ts.Dictionary(8, array.elements, array=array), calibrate=False)
    doppler, look = torch.arange(-0.5, 0.5, 0.02).double(), unit_vectors([0.0], -50)
    losses = []
    for detector in (ts.AMF(4), ts.AMF(4, flight=flight, radar=drawn.scene.radar)):
        windows = ts.detection.Windows.of(drawn.cube, torch.tensor([0]), torch.arange(4, 8)[None], None, ADJACENT)
        weights = detector.score(solver, windows, doppler, look).weights[0, :, 0]
        losses.append(
            db(sinr_loss(weights, drawn.steering(doppler, look), drawn.covariance(0, torch.complex128)).mean())
        )
    assert losses[1] > max(-4, losses[0] + gain_db)

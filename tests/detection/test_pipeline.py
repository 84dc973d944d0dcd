import warnings
from functools import partial

import pytest
import torch

import torchstap
from tests.helpers import db, simulate
from torchstap import (
    ADM,
    AMF,
    JIEADM,
    SBL,
    DataWarning,
    Dictionary,
    InputError,
    MedianCFAR,
    SampleMatrixAMF,
    Target,
    UnrolledJIEADM,
    detect,
)
from torchstap.detection.cfar.empirical import tail_threshold

PAPER = Dictionary(10, 10)
FAST, FIXED = JIEADM(PAPER, max_iter=150), MedianCFAR(spatial=0, threshold_db=16)
TARGETS = [Target(0.313, 0, 10, 0), Target(-0.492, 0, 7, 20), Target(-0.27, 0, 4, 39)]
paper_scene = partial(simulate, 40, (), 10, 10, dtype=torch.complex64)


def off_ridge(found):
    return [peak for peak in found.peaks if abs(peak.doppler) > 0.15]


def assert_finds_targets(found):
    assert [peak.range_cell for peak in off_ridge(found)] == [0, 20, 39]
    assert [peak.doppler for peak in off_ridge(found)] == pytest.approx([t.doppler for t in TARGETS], abs=0.011)


def test_one_row_for_each_target_edges_and_wrap_included(device):
    assert_finds_targets(detect(paper_scene(targets=TARGETS).cube.to(device), FAST, FIXED))


def test_several_looks():
    cube = paper_scene(targets=[Target(-0.3, 0.21, 10, 9), Target(0.35, -0.2, 10, 9)]).cube
    found = detect(cube, FAST, MedianCFAR(spatial=[-0.2, 0.18, 0.22], threshold_db=20))
    positions = sorted(
        (peak.doppler, peak.spatial) for peak in found.peaks if peak.range_cell == 9 and peak.doppler * peak.spatial < 0
    )
    assert positions == [pytest.approx((-0.3, 0.21), abs=0.015), pytest.approx((0.35, -0.2), abs=0.015)]


@pytest.mark.parametrize(
    ("solver", "detector"),
    [
        (FAST, MedianCFAR(pfa=1e-2)),
        (UnrolledJIEADM.pretrained(PAPER, "joint"), AMF(pfa=1e-2)),
        (FAST, torchstap.SampleMatrixAMF(pfa=1e-2)),
    ],
)
def test_the_requested_pfa_is_achieved(solver, detector):
    found = detect(simulate(200, (), 10, 10, seed=3, dtype=torch.complex64).cube, solver, detector)
    assert 0.5e-2 < (found.statistic_db > found.threshold_db).float().mean() < 2e-2
    assert ("own cells" if isinstance(detector, MedianCFAR) else "without simulation") in found.threshold_source


@pytest.mark.parametrize(("pfa", "doubted"), [(1e-2, False), (1e-3, False), (1e-4, True)])
def test_the_median_cfar_doubts_only_a_pfa_that_it_cannot_hold(pfa, doubted):
    solver = torchstap.JIEADM(torchstap.Dictionary(4, 4), max_iter=30)
    found = detect(simulate(40, (), 4, 4, dtype=torch.complex64).cube, solver, MedianCFAR(pfa=pfa))
    assert ("only a guide" in found.threshold_source) == doubted


def test_blanked_cells_are_skipped():
    cube = paper_scene(targets=TARGETS).cube
    cube[5:17] = 0
    with pytest.warns(DataWarning, match="12 blanked range cells, between 5 and 16"):
        assert_finds_targets(detect(cube, FAST, FIXED))


def test_a_dead_channel_is_reported():
    cube = paper_scene(targets=TARGETS).cube
    cube[..., 6] *= 0.01
    with pytest.warns(DataWarning, match=r"channels \[6\]"):
        found = detect(cube, FAST, FIXED)
    assert_finds_targets(found)
    assert found.gain_phase[6] == 0


@pytest.mark.parametrize(("phase_error", "warns"), [(0.2, False), (0.7, True), (1.0, True)])
def test_phase_errors_too_large_to_calibrate_are_named(phase_error, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        detect(paper_scene(phase_error=phase_error).cube, None, FIXED)
    assert any("too large to calibrate" in str(warning.message) for warning in caught) == warns


@pytest.mark.parametrize("detector", [FIXED, AMF(), torchstap.D3LS(threshold_db=10)])
def test_a_zero_cube_has_no_detections(detector):
    with pytest.warns(DataWarning, match="all zero"):
        assert detect(torch.zeros(17, 4, 4, dtype=torch.complex64), None, detector).peaks == []


@pytest.mark.parametrize(("noise_power", "message"), [(1e9, "so targets are missed"), (1e-6, "noise floor is")])
def test_a_noise_power_in_other_units_is_named(noise_power, message):
    with pytest.warns(DataWarning, match=message):
        detect(paper_scene().cube, JIEADM(PAPER, max_iter=2, noise_power=noise_power), FIXED)


def test_refusals():
    cube = paper_scene().cube
    with pytest.raises(
        InputError, match="too few range cells: 10 training and 6 guard cells need 17, and there are 16"
    ):
        detect(cube[:16], FAST)
    with pytest.raises(InputError, match="too few range cells: 1 training and 6 guard cells need 8, and there are 7"):
        detect(cube[:7])
    with pytest.raises(InputError, match="use it with detector=amf"):
        detect(cube, SBL(PAPER), MedianCFAR())
    with pytest.raises(InputError, match="use solver=jie_adm detector=median_cfar"):
        detect(torch.ones(17, 128, 22) * 1j, None, SampleMatrixAMF())
    with pytest.raises(InputError, match="give threshold_db"):
        detect(cube, FAST, MedianCFAR(pfa=1e-9))
    with pytest.raises(InputError, match="must be even"):
        MedianCFAR(guard_cells=3)


@pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
@pytest.mark.parametrize(("solver", "first_cell"), [(ADM, 151), (JIEADM, 146)])
def test_on_mountaintop_only_calibration_finds_the_target(mountaintop, solver, first_cell):
    """The target lies in cell 146, and `JIEADM` is `ADM` with the calibration."""
    cube = torchstap.read_mountaintop(mountaintop)
    detector = MedianCFAR(spatial=0.117, threshold_db=15)
    found = detect(cube.samples, solver(Dictionary(16, 14), noise_power=cube.noise_power), detector)
    assert found.peaks[0].range_cell == first_cell


@pytest.mark.filterwarnings("ignore:the sparse model")
@pytest.mark.parametrize("detector", [MedianCFAR, torchstap.D3LS])
def test_the_threshold_follows_the_cubes_own_interference(detector):
    scene = {"clutter": torchstap.Clutter(50, slope=2.3, crab_deg=30), "coupling_db": -20, "dtype": torch.complex64}
    cube = simulate(300, (), 6, 5, targets=[Target(0.3, 0.3, 50, 7)], **scene).cube
    found = detect(cube, JIEADM(Dictionary(6, 5), max_iter=100), detector(pfa=5e-3))
    assert 5e-3 / 3 < (found.statistic_db > found.threshold_db)[8:].float().mean() < 3 * 5e-3


@pytest.mark.parametrize(("power", "expected"), [(0.5, 3.717), (1, 13.816)])
def test_a_fitted_tail_reaches_far_beyond_its_sample(power, expected):
    amplitude = (-torch.rand(50_000, generator=torch.Generator().manual_seed(0)).log()) ** power
    assert tail_threshold(20 * amplitude.log10(), 1e-6) == pytest.approx(2 * db(expected), abs=1)


def test_a_small_pfa_takes_no_more_cells():
    cube = simulate(40, (), 4, 4).cube
    usual, small = (detect(cube, JIEADM(Dictionary(4, 4), max_iter=50), MedianCFAR(pfa=pfa)) for pfa in (1e-3, 1e-6))
    assert usual.threshold_source.split()[6:8] == small.threshold_source.split()[6:8]
    assert (small.threshold_db > usual.threshold_db + 2).all()


@pytest.mark.parametrize(
    ("solver", "detector"),
    [(UnrolledJIEADM.pretrained(PAPER, "joint"), AMF()), (torchstap.SBL(PAPER, refine=1), AMF()), (FAST, FIXED)],
)
@pytest.mark.parametrize("flaw", [{}, {"coupling_db": -20}, {"position_error": 0.02}, {"pulse_phase_deg": 3}])
def test_a_sparse_model_that_does_not_fit_says_so(flaw, solver, detector):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        detect(paper_scene(clutter=torchstap.Clutter(40), **flaw).cube[:24], solver, detector)
    assert any("use detector=auto" in str(warning.message) for warning in caught) == bool(flaw)


def test_a_numpy_array_of_any_layout():
    cube = paper_scene(targets=TARGETS).cube
    array = cube.numpy().astype(">c8")[::-1].copy("F")[::-1]
    assert detect(array, None, torchstap.AutoAMF()).peaks == detect(cube, None, torchstap.AutoAMF()).peaks
    with pytest.raises(InputError, match="must be complex"):
        detect(array.real)


def test_the_threshold_of_the_median_cfar_allows_for_spiky_clutter():
    cube = simulate(400, (), 8, 8, dtype=torch.complex64, clutter=torchstap.Clutter(texture_shape=0.4)).cube
    found = detect(cube, JIEADM(Dictionary(8, 8), max_iter=100), MedianCFAR())
    assert 1e-3 / 3 < (found.statistic_db > found.threshold_db).float().mean() < 3e-3

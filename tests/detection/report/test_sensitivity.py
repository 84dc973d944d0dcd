"""The stated sensitivity, against closed forms and against targets that are really added."""

import math

import pytest
import torch

import torchstap as ts
from tests.helpers import simulate
from torchstap.interference.metrics import optimum_sinr

pytestmark = pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
GRID = ts.Dictionary(10, 6, 30, 18)
METHODS = {
    "parametric": (None, ts.ParametricAMF(spatial=0, pfa=1e-6)),
    "sample matrix": (None, ts.SampleMatrixAMF(30, spatial=0, pfa=1e-6)),
    "post-Doppler": (None, ts.PostDopplerAMF(spatial=0, pfa=1e-6)),
    "median CFAR": (ts.JIEADM(GRID, noise_power=9, max_iter=100), ts.MedianCFAR(spatial=0, threshold_db=12)),
}


def drawn(seed=0):
    return simulate(96, (), 10, 6, seed, torch.complex64, noise_power=9)


def test_the_optimum_filter_needs_its_threshold_over_its_sinr():
    truth = drawn()
    found = ts.detect(
        truth.cube, ts.ADM(GRID, noise_power=9), ts.OptimumAMF(spatial=0, pfa=1e-3, threshold_db=13), truth=truth
    )
    sinr = 9 * optimum_sinr(truth.steering(found.doppler, found.looks), truth.covariance(5, torch.complex128))
    torch.testing.assert_close(found.sensitivity.snr_db[5, :, 0].double(), 13 - 10 * sinr.log10(), atol=0.01, rtol=0)
    assert found.sensitivity.best_db == pytest.approx(10 * math.log10(-math.log(1e-3) / 60), abs=0.1)


def shares_detected(seed, method):
    """Of targets off the ridge, with 1.5 dB less and more than is stated."""
    truth, cells = drawn(seed), torch.arange(3, 96, 4)
    found = ts.detect(truth.cube, *method)
    bins = (((torch.arange(len(cells)) * 0.382) % 0.6 + 0.7) % 1 * len(found.doppler)).long()
    waves, stated = truth.steering(found.doppler[bins], found.looks), found.sensitivity.snr_db[cells, bins, 0]
    for offset_db in (-1.5, 1.5):
        sizes = (found.noise_power * 10 ** ((stated + offset_db) / 10)).sqrt()[:, None, None]
        again = ts.detect(truth.cube.index_add(0, cells, (sizes * waves).to(truth.cube)), *method)
        yield (again.statistic_db - again.threshold_db)[cells, bins, 0].gt(0).float().mean().item()


@pytest.mark.parametrize("method", METHODS)
def test_real_targets_need_the_stated_snr_within_a_db_and_a_half(method):
    fainter, stronger = torch.tensor([list(shares_detected(seed, METHODS[method])) for seed in range(2)]).mean(0)
    assert fainter < 0.5 < stronger


def test_blanked_cells_and_removed_dopplers_are_blind():
    cube = drawn().cube
    cube[7] = 0
    found = ts.detect(cube - cube.mean(1, keepdim=True), detector=ts.ParametricAMF(spatial=0.3))
    snr_db, usual = found.sensitivity[:2]
    assert snr_db.shape == found.statistic_db.shape and snr_db[7].isposinf().all()
    assert snr_db[:, found.doppler.abs().argmin()].min() > usual + 40 and usual < found.sensitivity.best_db + 3


def test_a_filter_that_fails_says_so_though_no_cause_is_known():
    """The usual estimate takes the clutter of shuffled pulses for noise, so the floor must not come from it."""
    cube = simulate(100, (), 16, 8, clutter=ts.Clutter(40)).cube
    found = ts.detect(cube[:, torch.randperm(16, generator=torch.Generator().manual_seed(0))], detector=ts.AutoAMF())
    (finding,) = (finding for finding in found.findings if finding.kind == "sensitivity")
    assert len(finding.value) > 90 and found.sensitivity.typical_db > found.sensitivity.best_db + 10


def test_beside_the_ridge_the_median_cfar_finds_a_target_through_the_next_bin():
    truth, solver = drawn(), ts.JIEADM(ts.Dictionary(10, 6), noise_power=9, max_iter=100)
    found = ts.detect(truth.cube, solver, ts.MedianCFAR(spatial=0))
    stated, raised = found.sensitivity.snr_db[48, :, 0], found.threshold_db[:, 0] > found.threshold_db.min() + 10
    row = (raised & (stated < found.sensitivity.typical_db + 5)).nonzero()[0, 0]
    truth.cube[48] += 3 * 10 ** ((stated[row] + 6) / 20) * truth.steering(found.doppler[row, None], found.looks)[0]
    assert 48 in [peak.range_cell for peak in ts.detect(truth.cube, solver, ts.MedianCFAR(spatial=0)).peaks]

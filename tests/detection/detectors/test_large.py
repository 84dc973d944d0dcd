"""The AMF and `AutoAMF` in a CPI too large for an NM × NM matrix, against the same with one."""

from dataclasses import dataclass

import pytest
import torch
from torch.testing import assert_close

import torchstap as ts
from tests.helpers import simulate
from tests.helpers.large import LargestTensor, recursion
from torchstap.detection import SparseCovariance, Windows
from torchstap.interference.metrics import sinr_loss
from torchstap.interference.training_cells import TrainingCells
from torchstap.preprocessing.cpi import CPI

FLAWS = {"coupling_db": -20, "position_error": 0.02, "pulse_phase_deg": 2, "clutter": ts.Clutter(45)}
DOPPLER, LOOK = torch.tensor([-0.4, -0.3, -0.2, 0.2, 0.3, 0.4]).double(), torch.zeros(1).double()
pytestmark = pytest.mark.filterwarnings("ignore::torchstap.DataWarning")


def filters_of(cube, solver, detector):
    return detector.fit(CPI.of(cube, 1.0, None, None), TrainingCells(), solver)


@pytest.mark.parametrize(
    "flight", [None, ts.Flight(3000, 100, first_range=4000, range_spacing=100)], ids=["flat", "flight"]
)
def test_without_guards_each_cell_has_the_dense_filter_of_its_own_window(flight):
    cube = simulate(7, (), 8, 5, 1, torch.complex128, **FLAWS).cube
    cube[:, 2], cube[..., 4] = 0, 0
    solver, detector = ts.UnrolledSBL.pretrained(ts.Dictionary(8, 5)), ts.AMF(2, 0, flight=flight, radar=ts.Radar(8, 5))
    found = []
    for used in (True, False):
        with recursion(used):
            filters = filters_of(cube, solver, detector)
            found.append((filters.apply(), filters.weights(torch.tensor([3]), DOPPLER, LOOK)))
    (ours, weights), (dense, dense_weights) = found
    assert_close(weights, dense_weights, atol=1e-6, rtol=0)
    assert_close(ours.statistic_db, dense.statistic_db, atol=0.01, rtol=0)
    assert_close(ours.response, dense.response, atol=0, rtol=1e-4)
    assert_close(ours.noise_db, dense.noise_db, atol=0.01, rtol=0)


def test_cells_that_share_a_filter_keep_their_guards_and_get_that_filters_output():
    cube = simulate(17, (), 8, 5, 2, torch.complex128).cube
    with recursion(True):
        filters = filters_of(cube, ts.SBL(ts.Dictionary(8, 5), max_iter=2), ts.AMF(2))
        statistic, weights = filters.apply(), filters.weights(torch.arange(17), filters.doppler, filters.looks)
    training = torch.stack([filters.training_of(cell) for cell in range(17)])
    assert len(training.unique(dim=0)) == 6 and (training - torch.arange(17)[:, None]).abs().min() == 4
    output = torch.einsum("kdsnm,knm->kds", weights.conj(), cube)
    assert_close(statistic.statistic_db, 20 * output.abs().log10(), atol=1e-4, rtol=0)


def test_shared_windows_find_what_separate_ones_do():
    targets = [ts.Target(0.3, 0.0, 2, 10), ts.Target(-0.25, 0.2, 2, 23), ts.Target(0.15, -0.3, 2, 36)]
    cube = simulate(48, (), 16, 6, 3, torch.complex64, targets=targets, **FLAWS).cube
    rows = []
    for used in (True, False):
        with recursion(used):
            found = ts.detect(cube, ts.UnrolledSBL.pretrained(ts.Dictionary(16, 6)), ts.AMF(2))
        rows.append(sorted(found.peaks[:3]))
    assert [row.range_cell for row in rows[0]] == [row.range_cell for row in rows[1]] == [10, 23, 36]
    assert [row.statistic_db for row in rows[0]] == pytest.approx([row.statistic_db for row in rows[1]], abs=1)


def test_detect_forms_nothing_as_large_as_the_covariance():
    cube = simulate(12, (), 128, 16, 4, torch.complex64, targets=[ts.Target(0.3, 0.0, -5, 5)]).cube
    with LargestTensor() as largest:
        filters_of(cube, ts.SBL(ts.Dictionary(128, 16), False, 1), ts.AMF(2)).apply()
    assert cube.numel() < largest.entries < (128 * 16) ** 2


def test_only_a_whole_covariance_is_held_to_the_memory_limit():
    @dataclass
    class Own(ts.AMF):
        def interference(self, solver, windows):
            return super().interference(solver, windows)

    solver = ts.UnrolledSBL(ts.Dictionary(256, 32))
    ts.AMF().check(solver)
    for detector, given in ((Own(), solver), (ts.AMF(), ts.IAA(solver.dictionary))):
        with pytest.raises(ts.InputError, match="for the NM × NM covariance"):
            detector.check(given)


def test_the_sparse_model_has_the_dense_precision():
    cells = simulate(3, 2, 8, 5, 5, torch.complex128, **FLAWS).cube
    cells[:, :, 2] = 0
    model = SparseCovariance().for_cube((3, 8, 5), torch.ones(5).to(cells), (2,), None).widened(10)
    found = []
    for used in (True, False):
        with recursion(used):
            precision = model(cells)
        found.append((precision(cells), precision.gain_lags, precision[1:].gain_lags, precision.matrix))
        found.append(precision.noise_lags)
    assert_close(found[0], found[2], atol=1e-6, rtol=0)
    assert_close(found[1], found[3], atol=2e-3, rtol=0)


@pytest.mark.parametrize(("pulses", "elements", "cells"), [(16, 8, 10), (32, 11, 4), (72, 16, 2)])
def test_auto_gains_from_the_learned_solver_where_few_cells_train(pulses, elements, cells):
    drawn = simulate(cells + 1, 1, pulses, elements, 6, torch.complex64, jammers=[ts.Jammer(0.25, 35)], **FLAWS)
    windows, grid = Windows(drawn.cube[:, :1], drawn.cube[:, 1:]), ts.JIEADM(ts.Dictionary(pulses, elements))
    truth = drawn.steering(DOPPLER, LOOK), drawn.covariance(0, torch.complex128)
    with_it, without = (
        10
        * sinr_loss(detector.score(grid.at_noise(1.0), windows, DOPPLER, LOOK).weights[:, :, 0], *truth).log10().mean()
        for detector in (ts.AutoAMF(), ts.AutoAMF(candidates=()))
    )
    assert with_it > max(-1.5, without + 0.4)


def test_with_plenty_of_cells_a_large_cpi_has_no_sparse_candidate():
    assert SparseCovariance().for_cube((30, 32, 11), torch.ones(11) + 0j, (), None) is None

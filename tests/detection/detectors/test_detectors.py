import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.helpers import db, scanned, simulate
from torchstap import ADM, AMF, D3LS, IAA, JIEADM, SBL, Clutter, Dictionary, MedianCFAR, OptimumAMF, Target
from torchstap.detection import PrincipalComponentAMF, SampleMatrixAMF, Windows
from torchstap.detection.cfar.empirical import empirical_threshold, simulated_thresholds
from torchstap.detection.cfar.order_statistic import order_statistic_thresholds
from torchstap.detection.detectors import median_cfar
from torchstap.evaluation import sinr_loss
from torchstap.interference.training_cells import training_indices
from torchstap.model import space_time_steering
from torchstap.support.medians import true_median

LOOK = (torch.tensor([0.25]).double(), torch.zeros(1).double())


def test_training_cells_at_the_edges_and_in_the_middle():
    indices = training_indices(12, 4, 2).sort().values.tolist()
    assert (indices[0], indices[2], indices[6], indices[11]) == ([2, 3, 4, 5], [0, 4, 5, 6], [3, 4, 8, 9], [6, 7, 8, 9])


def test_the_median_is_the_true_one():
    assert true_median(torch.tensor([4.0, 1, 2, 10]), 0) == 3


@pytest.mark.parametrize("block", [512, 5])
def test_median_cfar_equals_a_loop_over_the_papers_equations(block, device, monkeypatch):
    monkeypatch.setattr(median_cfar, "MOST_CELLS_IN_BLOCK", block)
    cube, dictionary, looks = simulate(14).cube.to(device), Dictionary(6, 5, 24, 15), [0.03, -0.47]
    solver, recovered = ADM(dictionary, tol=0, max_iter=40, noise_power=2.0), []
    magnitude = solver(cube).profile.abs().cpu().numpy()
    solver.register_forward_hook(lambda _, inputs, __: recovered.append(len(inputs[0])))
    found = scanned(MedianCFAR(4, 2, looks), solver, cube).cpu()
    assert sum(recovered) == 14

    def within(grid, centre, samples):
        return [k for k, f in enumerate(grid.tolist()) if abs(math.remainder(f - centre, 1)) < 0.5 / samples - 1e-9]

    for (cell, row, look), value in np.ndenumerate(found):
        rows, columns = (
            within(dictionary.doppler, dictionary.doppler[row], 6),
            within(dictionary.spatial, looks[look], 5),
        )
        sums = magnitude[:, rows][:, :, columns].sum((1, 2))
        training = sorted((c for c in range(14) if abs(c - cell) > 1), key=lambda c: abs(c - cell))[:4]
        assert 10 ** (value / 20) == pytest.approx(sums[cell] / max(np.median(sums[training]), (2 / 30) ** 0.5))


@pytest.mark.parametrize(
    "solver", [JIEADM(Dictionary(6, 5), max_iter=20), SBL(Dictionary(6, 5), max_iter=2), IAA(Dictionary(6, 5), 2)]
)
def test_amf_takes_its_covariance_from_the_training_cells_alone(solver):
    cube = simulate(9).cube
    weights = AMF.weights(solver.at_noise(1.0)(cube[[2, 6, 1, 7]]), solver.dictionary.doppler)
    expected = 20 * (weights.conj() * cube[4]).sum((-2, -1)).abs().log10()
    cube[[0, 3, 5, 8]] *= 100j
    assert_close(scanned(AMF(4, 2, 0.0), solver, cube)[4], expected)


@pytest.fixture(scope="module")
def sample_matrix():
    """Dimension 10 and 20 training snapshots."""
    drawn = simulate(40, 3000, 5, 2, clutter=Clutter(patches=9), gain_error=0, phase_error=0)
    windows = Windows(drawn.cube[:, 20:], drawn.cube[:, :20])
    return drawn, SampleMatrixAMF(20, loading=0).score(ADM(Dictionary(5, 2)), windows, *LOOK)


def test_sample_matrix_filter_has_the_reed_mallett_brennan_loss(sample_matrix):
    drawn, scores = sample_matrix
    loss = sinr_loss(scores.weights[:, 0], space_time_steering(*LOOK, 5, 2).expand(3000, 1, 5, 2), drawn.covariance())
    assert db(loss.mean()) == pytest.approx(-2.430, abs=0.05)


def test_amf_has_the_closed_form_false_alarm_rate(sample_matrix):
    assert (sample_matrix[1].statistic_db > db(20 * 1.723774)).float().mean().item() == pytest.approx(1e-3, rel=0.35)


def test_the_optimum_detector_has_the_closed_form_pd():
    drawn = simulate(1, 4000, 5, 2, clutter=Clutter(patches=9))
    steering, covariance = (drawn.gain_phase[:, None] * space_time_steering(0.25, 0.0, 5, 2), drawn.covariance())
    gain = torch.linalg.vecdot(steering.flatten(1), torch.linalg.solve(covariance, steering.flatten(1))).real
    cells = drawn.cube + ((10**1.31835 / gain).sqrt()[:, None, None] * steering)[:, None]
    scores = OptimumAMF().score(ADM(Dictionary(5, 2)), Windows(cells, cells, drawn.gain_phase, covariance), *LOOK)
    assert (scores.statistic_db > db(-math.log(1e-6))).float().mean().item() == pytest.approx(0.9, abs=0.015)


def test_principal_components_equal_an_eigendecomposition():
    training = simulate(12, 1).cube
    covariance, _ = PrincipalComponentAMF(rank=4).interference(ADM(Dictionary(6, 5)), Windows(training, training))
    values, vectors = np.linalg.eigh(np.cov(np.concatenate([z := training[0].flatten(1).numpy(), -z]).T, bias=True))
    np.testing.assert_allclose(covariance[0], (vectors * np.r_[np.ones(26), values[26:]]) @ vectors.conj().T, atol=1e-8)


def test_d3ls_recovers_the_amplitude_under_strong_interferers():
    interferers = 1000 * space_time_steering(
        torch.tensor([0.2, -0.1]).double(), torch.tensor([0.07, 0.0]).double(), 10, 10
    )
    x = (2 - 1j) * space_time_steering(0.25, 0.0, 10, 10) + interferers.sum(0)
    assert D3LS().amplitude(x[None], *LOOK, noise_power=1e-4).item() == pytest.approx(2 - 1j, abs=1e-3)


@pytest.mark.parametrize(("cells", "tail"), [(17, 0), (100, 0), (100, 0.2), (1000, 0)])
def test_order_statistic_threshold_holds_its_pfa_at_any_level(cells, tail):
    random = np.random.default_rng(0)
    shape = (cells, 400_000 // cells, 1)
    power = random.exponential(size=shape) / (random.gamma(1 / tail, tail, shape) if tail else 1)
    statistic = torch.as_tensor(10 * np.log10(power) + random.uniform(-20, 20, shape[1:]))
    # A cell is compared with a level that it took part in, which lowers the rate somewhat in a small cube.
    achieved = (statistic > order_statistic_thresholds(statistic, 2e-3, tail)).float().mean()
    assert (1.1e-3 if cells < 100 else 1.6e-3) < achieved < 2.3e-3


def test_simulated_thresholds_raise_only_the_bins_that_differ():
    null = torch.randn(2000, 30, 1, generator=torch.Generator().manual_seed(0))
    null[:, 4] *= 10
    thresholds, raised = simulated_thresholds(null, 1e-2)
    assert raised[:, 0].nonzero().tolist() == [[4]] and thresholds[4] > 23
    assert thresholds[0].item() == pytest.approx(2.326, abs=0.05)
    assert empirical_threshold(torch.arange(100.0), 0.05) == 94


def test_the_printed_detector_meets_medians_of_zero():
    cube = simulate(60, (), 10, 10, dtype=torch.complex64, targets=[Target(0.3, range_cell=5)]).cube
    solver = JIEADM(Dictionary(10, 10))
    assert scanned(MedianCFAR(floor=0), solver, cube).isposinf().float().mean() > 1e-3
    assert not scanned(MedianCFAR(), solver, cube).isposinf().any()

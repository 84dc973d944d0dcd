import cvxpy as cp
import numpy as np
import pytest
import torch

from tests.helpers import db, simulate
from tests.helpers.dense import dense_dictionary
from torchstap import AMF, IAA, SBL, BasisPursuit, Dictionary, calibration_error
from torchstap.evaluation import sinr_loss
from torchstap.model import space_time_steering
from torchstap.solvers.sbl.grids import pool

SIZES = (5, 4, 13, 12)
PHI = dense_dictionary(*SIZES)


def test_iaa_equals_a_dense_version(device):
    x = simulate(2, (), 5, 4).cube
    for snapshot, found in zip(x.flatten(1).numpy(), IAA(Dictionary(*SIZES), 6, 0)(x.to(device)).profile, strict=True):
        alpha = PHI.conj().T @ snapshot / 20
        for _ in range(6):
            filters = np.linalg.solve((PHI * np.abs(alpha) ** 2) @ PHI.conj().T, PHI).conj()
            alpha = filters.T @ snapshot / (filters * PHI).sum(0)
        np.testing.assert_allclose(found.flatten().cpu(), alpha, atol=1e-6)


@pytest.mark.parametrize("epsilon", [1e-3, 5.0])
def test_basis_pursuit_reaches_the_optimum_of_cvxpy(epsilon, device):
    x = simulate(2, (), 5, 4).cube
    solution = BasisPursuit(Dictionary(*SIZES), epsilon)(x.to(device))
    assert solution.converged and solution.iterations < 30
    for snapshot, found in zip(x.flatten(1).numpy(), solution.profile.flatten(1).cpu().numpy(), strict=True):
        alpha = cp.Variable(156, complex=True)
        optimum = cp.Problem(cp.Minimize(cp.norm1(alpha)), [cp.norm(PHI @ alpha - snapshot) <= epsilon]).solve(
            "CLARABEL"
        )
        assert np.abs(found).sum() == pytest.approx(optimum, rel=1e-4)
        assert np.linalg.norm(PHI @ found - snapshot) <= epsilon * (1 + 1e-4)


def test_basis_pursuit_survives_a_tolerance_out_of_reach():
    x = simulate(1, (), 5, 4).cube
    loose, tight = (BasisPursuit(Dictionary(*SIZES), tol=tol)(x).profile.abs().sum().item() for tol in (1e-6, 1e-30))
    assert tight == pytest.approx(loose, rel=1e-5)


def test_sbl_equals_a_dense_version(device):
    x = simulate(3, (), 5, 4).cube
    data = x.flatten(1).numpy().T
    power = (np.abs(PHI.conj().T @ data) ** 2).mean(1) / PHI.size
    for _ in range(5):
        filters = np.linalg.solve((PHI * power) @ PHI.conj().T + np.eye(20), PHI).conj()
        profile = power[:, None] * (filters.T @ data)
        power, last = power * (np.abs(filters.T @ data) ** 2).mean(1) / (filters * PHI).sum(0).real, power
    solution = SBL(Dictionary(*SIZES), False, 4, 1.0, sparsity=0)(x.to(device))
    np.testing.assert_allclose(solution.power.flatten().cpu(), last, atol=1e-7)
    np.testing.assert_allclose(solution.profile.flatten(1).T.cpu(), profile, atol=1e-7)


def test_sbl_on_the_papers_scene():
    drawn, doppler = simulate(10, 24, 10, 10), torch.tensor([0.13, 0.36]).double()
    solution = SBL(Dictionary(10, 10), noise_power=50.0, estimate_noise=True)(drawn.cube)
    steering = drawn.gain_phase[:, None, None] * space_time_steering(doppler, 0.0, 10, 10)
    slow, fast = sinr_loss(AMF.weights(solution, doppler)[:, :, 0], steering, drawn.covariance()).mean(0)
    assert db(calibration_error(drawn.gain_phase, solution.gain_phase).median()) < -46
    assert db(slow) > -1.9 and db(fast) > -0.5 and abs(db(solution.noise_power.median())) < 0.5


def test_sbl_gradients():
    def solve(x):
        solution = SBL(Dictionary(3, 2, 4, 3), max_iter=2, estimate_noise=True)(x)
        return solution.profile, solution.gain_phase, solution.noise_power

    assert torch.autograd.gradcheck(solve, (simulate(3, (), 3, 2).cube / 10).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(("bins", "factor"), [(4, 3), (5, 3), (5, 2)])
def test_pooling_keeps_power_at_its_frequency(bins, factor):
    fine = torch.zeros(1, bins * factor, bins * factor)
    fine[0, bins * factor // 2 + factor, bins * factor // 2 - factor] = 1
    grids = (Dictionary(2, 2, size, size) for size in (bins * factor, bins))
    assert pool(fine, *grids)[0].nonzero().tolist() == [[bins // 2 + 1, bins // 2 - 1]]

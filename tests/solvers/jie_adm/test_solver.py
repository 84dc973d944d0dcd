import copy

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import db, simulate
from tests.helpers.dense import dense_dictionary, dense_jie_adm
from torchstap import ADM, ADMT, JIEADM, Dictionary, InputError, UnrolledJIEADM, calibration_error
from torchstap.solvers.jie_adm import real_step
from torchstap.solvers.jie_adm.folding import fold_dictionary

SMALL = Dictionary(6, 5, 13, 12)


@pytest.fixture(params=["torch", "numba"])
def backend(request, device):
    if request.param == "numba" and device.type != "cpu":
        pytest.skip("the fused kernel is for the CPU")
    return request.param


def assert_equals_dense(solution, expected):
    profile, gain_phase, iterations = expected
    np.testing.assert_allclose(solution.profile.cpu(), profile, rtol=0, atol=1e-9)
    np.testing.assert_allclose(solution.gain_phase.cpu(), gain_phase, rtol=0, atol=1e-9)
    assert solution.iterations == iterations


@pytest.mark.parametrize(
    ("sizes", "snapshots"),
    [
        ((10, 10, 50, 50), 11),
        ((5, 7, 13, 17), 3),
        ((4, 19, 9, 40), 2),
        ((13, 2, 26, 3), 9),
        ((1, 3, 1, 5), 4),
        ((7, 4, 21, 15), 1),
    ],
)
def test_equals_the_dense_transcription(sizes, snapshots, backend, device):
    x = simulate(snapshots, (), *sizes[:2]).cube
    options = {"beta": 0.2, "rho": 0.05, "tau": 0.9, "tol": 8e-3, "max_iter": 70, "noise_power": 3.0}
    solution = JIEADM(Dictionary(*sizes), backend=backend, **options)(x.to(device))
    assert_equals_dense(solution, dense_jie_adm(x.numpy(), sizes[2:], **options))


def test_adm_and_admt_equal_the_dense_transcription(backend, device):
    drawn = simulate()
    x, c = drawn.cube.to(device), drawn.gain_phase
    expected = [dense_jie_adm(drawn.cube.numpy(), (13, 12), max_iter=40, t=t) for t in (np.ones(5), 1 / c.numpy())]
    assert_equals_dense(ADM(SMALL, max_iter=40, backend=backend)(x), expected[0])
    assert_equals_dense(ADM(SMALL, max_iter=40, backend=backend)(x, gain_phase=c), expected[1])
    with pytest.raises(InputError, match="needs the true gain_phase"):
        ADMT(SMALL)(x)


def test_single_precision_follows_double(backend, device):
    x, solver = (simulate(11, (), 10, 10).cube.to(device), JIEADM(Dictionary(10, 10), max_iter=100, backend=backend))
    single = solver(x.to(torch.complex64))
    assert (single.profile.dtype, single.profile.device, single.covariance().dtype) == (
        torch.complex64,
        x.device,
        torch.complex64,
    )
    assert_close(single.profile.to(x.dtype), solver(x).profile, atol=2e-3, rtol=0)


def test_each_problem_stops_by_itself(backend, device):
    x = (simulate(batch=4).cube * torch.tensor([1, 0.02, 5, 0.3])[:, None, None, None]).to(device)
    solver = JIEADM(SMALL, tol=3e-3, max_iter=300, noise_power=1.0, backend=backend)
    together = solver(x.view(2, 2, 3, 6, 5))
    assert together.converged.all() and together.iterations.unique().numel() == 4
    for index, problem in enumerate(x):
        expected = dense_jie_adm(problem.cpu().numpy(), (13, 12), tol=3e-3, max_iter=300)
        assert_equals_dense(solver(problem), expected)
        assert together.iterations.flatten()[index] == expected[2]
        np.testing.assert_allclose(together.profile.flatten(0, 1)[index].cpu(), expected[0], atol=1e-9)


def test_a_profile_that_is_still_zero_has_not_converged(backend, device):
    x = simulate().cube.to(device) / 100
    early = JIEADM(SMALL, max_iter=3, noise_power=1.0, backend=backend)(x)
    assert not early.profile.any() and not early.converged
    assert JIEADM(SMALL, noise_power=1.0, backend=backend)(x).profile.any()


def test_adm_reaches_the_optimum_of_cvxpy():
    x, sizes = simulate(1, (), 4, 3).cube, (4, 3, 8, 7)
    phi, alpha = dense_dictionary(*sizes) / 56**0.5, cp.Variable(56, complex=True)
    optimum = cp.Problem(cp.Minimize(cp.norm1(alpha) + cp.sum_squares(phi @ alpha - x.numpy().ravel()))).solve(
        "CLARABEL"
    )
    found = 56**0.5 * ADM(Dictionary(*sizes), rho=0.5, tol=1e-12, max_iter=100_000)(x).profile.numpy().ravel()
    assert np.abs(found).sum() + np.linalg.norm(phi @ found - x.numpy().ravel()) ** 2 == pytest.approx(
        optimum, rel=1e-7
    )


def test_history():
    x, options = (
        simulate(batch=2).cube * torch.tensor([1, 0.1])[:, None, None, None],
        {"tol": 5e-3, "rho": 0.5, "noise_power": 1.0},
    )
    solution = JIEADM(SMALL, history=True, **options)(x)
    residual, objective = solution.history
    assert objective.shape == (2, solution.iterations.max()) and (residual[:, -1] < residual[:, 0] / 30).all()
    misfit = (x / solution.gain_phase[:, None, None] - SMALL(solution.profile)).abs().square().sum((1, 2, 3))
    assert_close(objective[:, -1], SMALL.columns**0.5 * solution.profile.abs().sum((1, 2, 3)) + misfit)
    assert JIEADM(SMALL, **options)(x).history is None


@pytest.mark.parametrize(("snapshots", "iterations", "reference"), [(10, 20, -24), (10, 500, -34.5), (1, 500, -28)])
def test_calibration_error_is_near_the_reference(snapshots, iterations, reference):
    drawn = simulate(snapshots, 400 // snapshots, 10, 10, dtype=torch.complex64)
    solution = JIEADM(Dictionary(10, 10), max_iter=iterations)(drawn.cube)
    assert db(calibration_error(drawn.gain_phase, solution.gain_phase).median()) == pytest.approx(reference, abs=1.5)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("tol", [0, 0.3])
def test_gradients(tol, backend, device):
    def solve(x):
        solution = JIEADM(Dictionary(3, 2, 4, 3), tol=tol, max_iter=5, backend=backend)(x)
        return solution.profile, solution.gain_phase

    assert torch.autograd.gradcheck(solve, simulate(2, 2, 3, 2).cube.to(device).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("magnitude", [0, 1e-23, 1e-12])
def test_shrinkage_has_finite_gradients_near_zero(magnitude):
    profile, threshold = (
        torch.full((2, 1, 1), float(magnitude), requires_grad=True),
        torch.tensor(0.5, requires_grad=True),
    )
    real_step.shrink(profile, threshold).sum().backward()
    assert not profile.grad.any() and threshold.grad == 0


def test_backend_choice():
    x, solver = simulate().cube, JIEADM(SMALL)
    assert solver.backend_for(x) == "numba"
    assert solver.backend_for(x.requires_grad_()) == "numba"
    assert JIEADM(SMALL, history=True).backend_for(x) == "torch"
    with pytest.raises(InputError, match="keeps no history"):
        JIEADM(SMALL, backend="numba", history=True)(x)


@pytest.mark.parametrize("solver", [JIEADM(SMALL, tol=0, max_iter=30), UnrolledJIEADM(SMALL, 3, rms=30.0, joint=True)])
def test_a_fixed_length_run_reads_nothing_back(solver):
    class NoReads(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            assert function.name() not in ("aten::_local_scalar_dense", "aten::nonzero", "aten::is_nonzero")
            return function(*args, **kwargs or {})

    solver.validate = False
    with NoReads():
        solution = copy.deepcopy(solver).to("meta")(torch.empty(2, 3, 6, 5, dtype=torch.complex64, device="meta"))
    assert solution.profile.is_meta and solution.profile.shape == (2, 3, 13, 12)


def test_the_step_compiles_as_one_graph():
    x = simulate(batch=2).cube
    dictionary = fold_dictionary(SMALL.sizes, x.dtype, x.device)
    problem = real_step.pose(dictionary, x, torch.ones(2, 5, dtype=torch.bool), calibrate=True, joint=False)
    arguments = (problem, real_step.start(problem), real_step.Parameters(0.1, 0.01, 0.99))
    assert_close(
        torch.compile(real_step.step, fullgraph=True, backend="aot_eager")(*arguments), real_step.step(*arguments)
    )


@pytest.mark.parametrize(
    "option",
    [{"beta": 0}, {"rho": -1}, {"tau": 1.5}, {"tol": np.nan}, {"max_iter": 2.5}, {"backend": "c"}, {"noise_power": 0}],
)
def test_parameters_out_of_range(option):
    with pytest.raises(InputError, match=f"^{next(iter(option))} must be"):
        JIEADM(SMALL, **option)

"""A race to within 1e-3 of the optimum of ‖α‖₁ + ‖x − Φα‖² / 2ρ, for one snapshot of the paper's scene.

Each contender tries several operators and settings. For each, the number of iterations that it needs is
found first, so that the timed runs spend nothing on checking, and its fastest one enters the race.
"""

import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from functools import partial
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pylops
import spgl1
import torch
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from benchmarks.dense import factor
from benchmarks.timing import Rows, alternate, ratio, seconds, snapshots
from torchstap import ADM, BasisPursuit, Dictionary

RHO, ACCURACY = 0.01, 1e-3
# A setting is dropped once a run of it takes this many seconds.
PATIENCE = 6.0
FACTOR = factor(10, 50)
PHI = np.kron(FACTOR, FACTOR)

Solve = Callable[[int], NDArray]


def _products(dtype: type) -> tuple[Callable, Callable]:
    """Φ and Φᴴ in Kronecker form, which is several times faster than the dense matrix or FFTs at this size."""
    a = FACTOR.astype(dtype)
    a_t, a_h, a_c = a.T.copy(), a.conj().T.copy(), a.conj()
    return lambda v: (a @ v.reshape(50, 50) @ a_t).ravel(), lambda v: (a_h @ v.reshape(10, 10) @ a_c).ravel()


def _adm(x: NDArray, device: torch.device) -> Iterator[Solve]:
    def solve(beta: float, iterations: int) -> NDArray:
        solver = ADM(dictionary, beta, RHO, tol=0, max_iter=iterations, noise_power=1.0)
        return 50 * solver(data).profile.numpy(force=True).ravel()

    dictionary, data = Dictionary(10, 10), torch.as_tensor(x).view(1, 10, 10).to(device, torch.complex64)
    return (partial(solve, beta) for beta in (0.03, 0.1, 0.3, 1.0))


def _fista(x: NDArray) -> Iterator[Solve]:
    def solve(weights: tuple[float, ...], iterations: int) -> NDArray:
        profile = None
        for weight in weights:  # Continuation: from a larger ρ down, each stage starting from the last.
            options = {"niter": iterations // len(weights), "eps": 2 * RHO * weight, "alpha": 1.0, "tol": 0}
            profile = pylops.optimization.sparsity.fista(operator, x.astype(np.complex64), x0=profile, **options)[0]
        return profile

    operator = pylops.FunctionOperator(*_products(np.complex64), 100, 2500, dtype=np.complex64)
    return (partial(solve, weights) for weights in ((100, 10, 1), (300, 30, 5, 1), (10, 1), (1,)))


def _spgl1(x: NDArray, optimum: NDArray) -> Iterator[Solve]:
    """It has no penalised form, so it is told the optimum's residual or its 1-norm."""

    def solve(setting: dict[str, float], iterations: int) -> NDArray:
        tight = dict.fromkeys(("opt_tol", "bp_tol", "ls_tol"), 1e-9)
        # Version 0.0.3 grows its history one entry short, and fails at any limit beyond the size that it starts with.
        with patch.object(sys.modules["spgl1.spgl1"], "_allocSize", iterations + 1), redirect_stdout(None):
            return spgl1.spgl1(operator, x, iter_lim=iterations, iscomplex=True, **tight, **setting)[0]

    operator = LinearOperator((100, 2500), *_products(np.complex128), dtype=np.complex128)
    sigma = np.linalg.norm(x - PHI @ optimum)
    settings = ({"sigma": sigma}, {"sigma": sigma, "dec_tol": 1e-2}, {"tau": np.abs(optimum).sum()})
    return (partial(solve, setting) for setting in settings)


def _cvxpy(x: NDArray, close: Callable[[NDArray], bool]) -> float:
    """Seconds inside the solver, without CVXPY's own set-up, with Φ as its two Kronecker factors."""
    profile, rows = cp.Variable((50, 50), complex=True), cp.Variable((10, 50), complex=True)
    misfit = cp.sum_squares(x.reshape(10, 10) - rows @ FACTOR.T)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.abs(profile)) + misfit / (2 * RHO)), [rows == FACTOR @ profile])
    settings = [("CLARABEL", {"tol_gap_rel": tol, "tol_gap_abs": 1.0, "tol_feas": tol}) for tol in (1e-3, 1e-5)]
    settings += [("SCS", {"eps": eps, "time_limit_secs": PATIENCE}) for eps in (1e-3, 1e-4, 1e-5)]
    times = []
    for solver, options in settings:
        problem.solve(solver, warm_start=False, **options)
        if profile.value is not None and close(profile.value.ravel()):
            times.append(problem.solver_stats.solve_time + (problem.solver_stats.setup_time or 0))
    return min(times, default=np.inf)


def _fastest(settings: Iterator[Solve], close: Callable[[NDArray], bool]) -> Callable[[], object] | None:
    best, limit = None, PATIENCE
    for solve in settings:
        iterations, spent = 200, 0.0
        while spent < limit:
            start = time.perf_counter()
            profile = solve(iterations)
            spent = time.perf_counter() - start
            if close(profile):
                if spent < limit:
                    best, limit = partial(solve, iterations), spent
                break
            iterations = round(1.3 * iterations)
    return best


def race(device: torch.device) -> Rows:
    def objective(profile: NDArray) -> float:
        return np.abs(profile).sum() + np.linalg.norm(x - PHI @ profile) ** 2 / (2 * RHO)

    def close(profile: NDArray) -> bool:
        return objective(profile) <= (1 + ACCURACY) * bound

    warnings.simplefilter("ignore")
    logging.getLogger("spgl1").setLevel(logging.CRITICAL)
    data = snapshots(1, 1)[0].to(torch.complex128)
    x = data.numpy().ravel()
    patient = ADM(Dictionary(10, 10), 0.3, RHO, tol=0, max_iter=200_000, noise_power=1.0)
    optimum = 50 * patient(data).profile.numpy().ravel()
    dual = (x - PHI @ optimum) / RHO  # Made feasible, it certifies a lower bound whatever found it.
    dual /= max(1, np.abs(PHI.conj().T @ dual).max())
    bound = np.vdot(dual, x).real - RHO / 2 * np.linalg.norm(dual) ** 2
    yield "duality gap of the reference optimum", objective(optimum) / bound - 1, ""

    settings = {"ADM": _adm(x, device), "PyLops FISTA": _fista(x), "SPGL1": _spgl1(x, optimum)}
    entrants = {name: _fastest(options, close) for name, options in settings.items()}
    times = alternate({name: (work, 1) for name, work in entrants.items() if work}, rounds=5)
    times["CVXPY"] = np.full(5, _cvxpy(x, close))
    for name in (*entrants, "CVXPY"):
        yield f"{name} (inf: not within {PATIENCE:g} s)", np.median(times.get(name, np.inf)) * 1e3, "ms"
    yield ("ADM over the fastest peer", min(ratio(times[name], times["ADM"]) for name in times if name != "ADM"), "×")

    profile, rows = cp.Variable((50, 50), complex=True), cp.Variable((10, 50), complex=True)
    fits = [rows == FACTOR @ profile, cp.norm(x.reshape(10, 10) - rows @ FACTOR.T, "fro") <= 1e-3]
    flat = cp.Variable(2500, complex=True)
    forms = {
        "Kronecker": cp.Problem(cp.Minimize(cp.sum(cp.abs(profile))), fits),
        "dense": cp.Problem(cp.Minimize(cp.norm1(flat)), [cp.norm(x - PHI @ flat) <= 1e-3]),
    }
    solve = partial(BasisPursuit(Dictionary(10, 10), noise_power=1.0), data.to(device))
    ours = np.median([seconds(solve) for _ in range(5)])
    for form, problem in forms.items():
        yield (
            f"BasisPursuit over CVXPY with Clarabel and a {form} Φ",
            seconds(partial(problem.solve, "CLARABEL")) / ours,
            "×",
        )

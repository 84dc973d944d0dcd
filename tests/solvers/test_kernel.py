import os

import pytest
import torch
from torch.testing import assert_close

from tests.helpers import python, simulate
from torchstap import JIEADM, Dictionary
from torchstap.solvers.kernel import launch


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize(("problems", "count", "jobs"), [(1, 1, 1), (1, 3, 3), (2, 5, 4), (7, 3, 3)])
def test_threads_obey_torch_and_change_nothing(problems, count, jobs, threads, monkeypatch):
    x, dictionary = simulate(17, problems, 10, 10).cube, Dictionary(10, 10)
    expected = JIEADM(dictionary, tol=0.03, backend="torch")(x)
    started, run = [], launch._run_together
    monkeypatch.setattr(launch, "_run_together", lambda work: (started.append(len(work)), run(work)))
    threads(count)
    solution = JIEADM(dictionary, tol=0.03)(x)
    assert started == [jobs] and torch.equal(solution.iterations, expected.iterations)
    assert_close((solution.profile, solution.gain_phase), (expected.profile, expected.gain_phase), atol=1e-9, rtol=0)


SECOND_PROCESS = """
import multiprocessing, sys, torch, torchstap
assert not {"numba", "lightning", "hydra", "matplotlib", "scipy", "pandas"} & set(sys.modules)

def solve(_):
    x = torch.ones(4, 2, 4, 4) * 30j
    return torchstap.JIEADM(torchstap.Dictionary(4, 4))(x).profile.abs().sum().item()

def in_worker(_):
    torch.set_num_threads(1)
    return solve(_)

expected = solve(0)
from torchstap.solvers.kernel.loop import run
assert run.stats.cache_hits and not run.stats.cache_misses
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map(in_worker, range(2)) == [expected] * 2
print(expected)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_second_process_imports_little_compiles_nothing_and_forks():
    JIEADM(Dictionary(6, 5))(simulate(dtype=torch.complex64).cube)
    assert float(python("-c", SECOND_PROCESS)) == pytest.approx(8 * 30, rel=0.05)


def test_without_a_writable_cache_the_kernel_is_still_defined(monkeypatch):
    import importlib.util

    from numba.core import caching

    def refuse(_):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    specification = importlib.util.find_spec("torchstap.solvers.kernel.loop")
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    assert module.run.stats.cache_path is None

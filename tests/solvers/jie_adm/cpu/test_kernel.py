import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest.mock import patch

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.helpers import python, simulate
from torchstap import ADM, JIEADM, Dictionary, UnrolledJIEADM
from torchstap.solvers.jie_adm.cpu import launch, loop, workspace
from torchstap.solvers.jie_adm.cpu.caching import fingerprint
from torchstap.solvers.jie_adm.cpu.factors import fft_radices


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
from torchstap.solvers.jie_adm.cpu.loop import run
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
    specification = importlib.util.find_spec("torchstap.solvers.jie_adm.cpu.loop")
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    assert module.run.stats.cache_path is None


@pytest.mark.parametrize("sizes", [(32, 4, 160, 20), (100, 3, 500, 9), (35, 3, 72, 40), (33, 2, 165, 3), (1, 2, 1, 3)])
@pytest.mark.parametrize("joint", [False, True])
def test_the_fft_a_team_and_a_mask_equal_the_torch_path(sizes, joint, threads, monkeypatch):
    monkeypatch.setattr(launch, "SMALLEST_SHARE", 1)
    threads(2)
    x, mask = simulate(3, (), *sizes[:2]).cube, torch.arange(sizes[0]) % 7 != 2
    options = {"joint": joint, "tau": 3.0, "learn": ["momentum"], "rms": 30.0}
    fused, plain = (UnrolledJIEADM(Dictionary(*sizes), 4, backend=name, **options) for name in ("numba", "torch"))
    for model in (fused, plain):
        model.requires_grad_(False).offsets["momentum"] += 0.3
        model.validate = False
    assert_close(fused(x, None, mask).profile, plain(x, None, mask).profile, atol=1e-9, rtol=0)


@given(
    sizes=st.tuples(st.integers(1, 12), st.integers(1, 12)),
    extra=st.tuples(st.integers(0, 25), st.integers(0, 25)),
    snapshots=st.integers(1, 40),
    kind=st.sampled_from([JIEADM, ADM, "base", "joint"]),
    block_bytes=st.sampled_from([1, 10_000, 100_000]),
)
def test_any_sizes_and_blocks_equal_the_torch_path_in_single_precision(sizes, extra, snapshots, kind, block_bytes):
    x = simulate(snapshots, 2, *sizes, dtype=torch.complex64).cube
    dictionary = Dictionary(*sizes, sizes[0] + extra[0], sizes[1] + extra[1])
    make = partial(UnrolledJIEADM.pretrained, name=kind) if isinstance(kind, str) else partial(kind, tol=0.1)
    fused, plain = (make(dictionary, backend=name) for name in ("numba", "torch"))
    fused.validate = plain.validate = False
    with patch.object(workspace, "BLOCK_BYTES", block_bytes):
        found, expected = fused(x), plain(x.to(torch.complex128))
    assert torch.equal(found.iterations, expected.iterations)
    assert (found.profile - expected.profile).norm() <= 2e-4 * expected.profile.norm()


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("sizes", [(10, 10, 50, 50), (32, 3, 64, 7)])
def test_the_other_width_of_vectors_gives_the_same(sizes, dtype, other_vectors):
    x = simulate(11, 2, *sizes[:2], dtype=dtype).cube
    for make in (partial(JIEADM, tol=0.1), partial(UnrolledJIEADM.pretrained, name="joint")):
        found, expected = (make(Dictionary(*sizes), backend=name)(x).profile for name in ("numba", "torch"))
        assert (found - expected).norm() <= 1000 * torch.finfo(dtype).eps * expected.norm()


def test_which_sizes_take_the_fft():
    assert [fft_radices(pulses, 5 * pulses) for pulses in (10, 128, 100, 33)] == [[], [4, 4, 4], [2, 5, 5], []]


def test_the_cache_notices_a_change_in_any_file(tmp_path):
    (tmp_path / "profiles.py").write_text("before")
    runs = [loop._entry_point(fingerprint(tmp_path))]
    (tmp_path / "profiles.py").write_text("after")
    runs += [loop._entry_point(fingerprint(tmp_path)) for _ in range(2)]
    keys = [run._cache._index_key((), run.targetctx.codegen()) for run in runs]
    assert keys[0] != keys[1] == keys[2]


GENERIC = """
from concurrent.futures import ThreadPoolExecutor
from functools import partial
import torch, torchstap as ts
from torchstap.solvers.jie_adm.cpu.simd import VECTOR_BYTES
for pulses in (6, 32):
    x = ts.Scene(ts.Radar(pulses, 5)).simulate(3, generator=torch.Generator().manual_seed(0)).cube
    for make in (partial(ts.JIEADM, max_iter=20), partial(ts.UnrolledJIEADM.pretrained, name="joint")):
        fused, plain = (make(ts.Dictionary(pulses, 5), backend=name)(x).profile for name in ("numba", "torch"))
        torch.testing.assert_close(fused, plain, atol=1e-3, rtol=1e-3)
print(VECTOR_BYTES)
"""


@pytest.mark.slow
def test_generic_code_gives_the_same():
    assert python("-c", GENERIC, env=os.environ | {"NUMBA_CPU_NAME": "generic"}).strip() == "32"


def test_with_a_cap_or_momentum_the_stopping_rule_sees_the_whole_change():
    x, found = simulate(3, 2).cube, []
    for backend in ("numba", "torch"):
        model = UnrolledJIEADM(Dictionary(6, 5), 60, tau=3.0, learn=["momentum"], backend=backend).requires_grad_(False)
        model.offsets["momentum"] += 0.3
        model.tol, model.validate = 0.02, False
        found.append(model(x).iterations)
    assert torch.equal(*found) and found[0].max() < 60


@pytest.mark.parametrize("name", ["base", "joint"])
def test_nothing_is_left_of_an_earlier_problem_or_call(name, threads):
    threads(1)
    model, x = UnrolledJIEADM.pretrained(Dictionary(6, 5), name), simulate(3, 2, dtype=torch.complex64).cube
    model.validate = False
    expected, spoiled = model(x).profile, x.clone()
    spoiled[0, 1, 2, 3] = torch.nan
    assert torch.equal(model(spoiled).profile[1], expected[1])
    model(spoiled.flip(0))
    assert launch._spare and torch.equal(model(x).profile, expected)


def test_calls_from_several_threads_share_no_workspace():
    solver, problems = JIEADM(Dictionary(6, 5), max_iter=200), list(simulate(batch=24).cube)
    with ThreadPoolExecutor(4) as pool:
        found = [one.profile for one in pool.map(solver, problems)]
    assert_close(found, [solver(x).profile for x in problems], atol=0, rtol=0)

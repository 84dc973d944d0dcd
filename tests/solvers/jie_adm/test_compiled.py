from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from threading import Barrier

import pytest
import torch
from torch.testing import assert_close

from tests.helpers import flawed, simulate
from torchstap import JIEADM, Array, Dictionary, UnrolledJIEADM
from torchstap.solvers.jie_adm import compiled
from torchstap.solvers.jie_adm import solver as adm

SMALL = Dictionary(6, 5, 13, 12)


@pytest.fixture
def graphs(monkeypatch):
    """The graphs that are traced, which then run without being compiled. Two iterations to a graph keep that quick."""
    traced, compile_ = [], torch.compile

    def backend(graph, _):
        traced.append(graph)
        return graph.forward

    torch._dynamo.reset()
    monkeypatch.setattr(adm, "compiler_works", lambda _: True)
    monkeypatch.setattr(compiled, "GRAPH_ITERATIONS", 2)
    monkeypatch.setattr(torch, "compile", lambda function, **_: compile_(function, backend=backend, fullgraph=True))
    monkeypatch.setattr(compiled, "_graph", cache(compiled._graph.__wrapped__))
    return traced


def test_one_real_graph_serves_any_batch_and_any_parameters(graphs):
    for problems, snapshots, beta, tol in ((3, 4, 0.1, 0.03), (1, 4, 0.2, 0.03), (7, 2, 0.05, 0.1)):
        x = simulate(snapshots, problems).cube
        found, expected = (JIEADM(SMALL, beta, tol=tol, max_iter=31, backend=name)(x) for name in ("compiled", "torch"))
        assert_close((found.profile, found.iterations), (expected.profile, expected.iterations))
    (graph,) = graphs
    values = [node.meta.get("example_value") for node in graph.graph.nodes if node.op != "placeholder"]
    assert not any(isinstance(value, torch.Tensor) and value.is_complex() for value in values)


def test_a_learned_dictionary_of_any_array_gets_its_gradients(graphs):
    x, dictionary = simulate(3, 2, 6, 6).cube, flawed(6, Array.planar(3, 2), 9, 14).requires_grad_()
    found, expected = (
        torch.autograd.grad(
            JIEADM(dictionary, tol=0, max_iter=4, backend=name)(x).power.sum(), [*dictionary.parameters()]
        )
        for name in ("compiled", "torch")
    )
    assert graphs and all(part.any() for part in found)
    assert_close(found, expected)


def gradients(backend, x):
    model = UnrolledJIEADM(Dictionary(*x.shape[2:]), 5, tau=2.0, rms=30.0, learn=["beta", "momentum"], backend=backend)
    return torch.autograd.grad(model(x).power.sum(), list(model.parameters()))


def test_one_graph_trains_on_any_size(graphs):
    for sizes in ((3, 4, 7, 6), (2, 5, 8, 9)):
        x = simulate(*sizes).cube
        assert_close(gradients("compiled", x), gradients("torch", x))
    assert len(graphs) == 1


def test_each_kind_of_problem_has_its_own_allowance_of_graphs(graphs):
    with torch._dynamo.config.patch(cache_size_limit=1):
        for tol in (0, 0.1):
            JIEADM(SMALL, tol=tol, max_iter=2, backend="compiled")(simulate(3, 2).cube)
    assert len(graphs) == 2


def test_threads_that_solve_at_once_change_nothing_in_torch(monkeypatch):
    from torch._inductor.codegen.cpp import CppKernel

    def state():
        return dict(vars(CppKernel)), torch._dynamo.config.cache_size_limit

    def graph(*arguments):
        both_inside.wait(30)
        seen.append(state())
        return compiled.advance(*arguments)

    before, seen, both_inside = state(), [], Barrier(2)
    monkeypatch.setattr(adm, "compiler_works", lambda _: True)
    monkeypatch.setattr(compiled, "_graph", lambda *_: graph)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(JIEADM(SMALL, max_iter=5, backend="compiled"), simulate(3, (2, 2)).cube))
    assert [*seen, state()] == [before] * 3


def test_a_gpu_records_no_cuda_graphs(monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda _, **settings: settings)
    assert compiled._graph.__wrapped__("cuda") == {"options": {"triton.cudagraphs": False}}


def test_without_a_compiler_it_says_so_and_runs_eagerly(monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr(torch, "compile", broken)
    monkeypatch.setattr(adm, "compiler_works", cache(compiled.compiler_works.__wrapped__))
    x, make = simulate().cube, partial(JIEADM, SMALL, max_iter=10)
    with pytest.warns(UserWarning, match="runs eagerly.*No working C"):
        assert_close(make(backend="compiled")(x).profile, make(backend="torch")(x).profile)


@pytest.mark.slow
def test_the_generated_code_solves_and_trains():
    x = simulate(3, 2).cube
    found, expected = (JIEADM(SMALL, tol=0.03, backend=name) for name in ("compiled", "torch"))
    assert found.backend_for(x) == "compiled"
    assert_close(found(x).profile, expected(x).profile)
    small, large = (simulate(*sizes, dtype=torch.complex64).cube for sizes in ((3, 4, 7, 6), (20, 5, 16, 14)))
    assert_close(gradients("compiled", small), gradients("torch", small), rtol=0.01, atol=0.1)
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_close(gradients("compiled", large), gradients("torch", large), rtol=0.01, atol=0.1)


@pytest.mark.slow
def test_sums_over_many_snapshots_do_not_compile_again():
    few, many = (simulate(snapshots, 2, dtype=torch.complex64).cube for snapshots in (3, 300))
    found, expected = (JIEADM(SMALL, max_iter=10, backend=name) for name in ("compiled", "torch"))
    found(few)
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_close(found(many).gain_phase, expected(many).gain_phase)


@pytest.mark.slow
def test_a_solve_may_come_between_forward_and_backward(device):
    x, found = simulate(3, 2).cube.to(device), []
    for backend in ("compiled", "torch"):
        model = UnrolledJIEADM(SMALL, 6, rms=30.0, backend=backend).to(device)
        loss = model(x).power.sum()
        with torch.no_grad():
            model(2 * x)
        found.append(torch.autograd.grad(loss, list(model.parameters())))
    assert_close(*found)

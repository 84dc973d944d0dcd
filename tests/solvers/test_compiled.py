from functools import cache, partial

import pytest
import torch
from torch.testing import assert_close

from tests.helpers import simulate
from torchstap import JIEADM, Dictionary, UnrolledJIEADM
from torchstap.solvers import adm, compiled, iteration

SMALL = Dictionary(6, 5, 13, 12)


@pytest.fixture
def graphs(monkeypatch):
    """The graphs that are traced, which then run without being compiled. Two iterations to a graph keep that quick."""
    traced = []

    def backend(graph, _):
        traced.append(graph)
        return graph.forward

    torch._dynamo.reset()
    monkeypatch.setattr(adm, "compiler_works", lambda _: True)
    monkeypatch.setattr(compiled, "GRAPH_ITERATIONS", 2)
    monkeypatch.setattr(
        compiled, "_graph", cache(lambda _: torch.compile(iteration.advance, backend=backend, fullgraph=True))
    )
    return traced


def test_one_real_graph_serves_any_batch_and_any_parameters(graphs):
    for problems, snapshots, beta, tol in ((3, 4, 0.1, 0.03), (1, 4, 0.2, 0.03), (7, 2, 0.05, 0.1)):
        x = simulate(snapshots, problems).cube
        found, expected = (JIEADM(SMALL, beta, tol=tol, max_iter=31, backend=name)(x) for name in ("compiled", "torch"))
        assert_close((found.profile, found.iterations), (expected.profile, expected.iterations))
    (graph,) = graphs
    values = [node.meta.get("example_value") for node in graph.graph.nodes if node.op != "placeholder"]
    assert not any(isinstance(value, torch.Tensor) and value.is_complex() for value in values)


def gradients(backend, x):
    model = UnrolledJIEADM(Dictionary(*x.shape[2:]), 5, tau=2.0, rms=30.0, learn=["beta", "momentum"], backend=backend)
    return torch.autograd.grad(model(x).power.sum(), list(model.parameters()))


def test_one_graph_trains_on_any_size(graphs):
    for sizes in ((3, 4, 7, 6), (2, 5, 8, 9)):
        x = simulate(*sizes).cube
        assert_close(gradients("compiled", x), gradients("torch", x))
    assert len(graphs) == 1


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

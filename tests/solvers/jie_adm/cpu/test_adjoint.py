"""The kernel's backward pass, against autograd on the torch path."""

import itertools
from functools import partial
from unittest.mock import patch

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import forward_ad
from torch.testing import assert_close

from tests.helpers import flawed, simulate, simulate_on
from torchstap import ADM, JIEADM, Array, Dictionary, InputError, UnrolledJIEADM
from torchstap.simulation import seeded_generator
from torchstap.solvers.jie_adm import fused
from torchstap.solvers.jie_adm.cpu import launch, workspace
from torchstap.solvers.jie_adm.real_step import Parameters

SMALL = Dictionary(6, 5, 13, 12)
pytestmark = pytest.mark.filterwarnings("ignore::torchstap.DataWarning")


def perturbed(dictionary=SMALL, layers=7, momentum=True, spread=0.1, **options):
    """With the cap, its steps are long enough to be shortened."""
    options = {
        "learn": Parameters._fields[: 5 + momentum],
        "tau": 3.0 if options.get("capped", True) else 0.9,
    } | options
    model, generator = UnrolledJIEADM(dictionary, layers, rms=30.0, **options).double(), seeded_generator(0)
    for weight in model.parameters():
        weight.data = spread * torch.randn(weight.shape, generator=generator, dtype=torch.float64)
    return model


def loss_of(*results):
    generator = seeded_generator(1)
    weights = [torch.randn(one.shape, generator=generator, dtype=torch.complex128).to(one) for one in results]
    return sum((one * weight).real.sum() / one.detach().norm() for one, weight in zip(results, weights, strict=True))


def gradients(model, backend, x, *arguments):
    model.backend, x = backend, x.clone().requires_grad_()
    assert model.backend_for(x) == backend.replace("auto", "numba")
    found = model(x, *arguments)
    weights = [weight for weight in model.parameters() if weight.requires_grad]
    by_x, *others = torch.autograd.grad(loss_of(found.profile, found.gain_phase), [x, *weights])
    return [by_x, *others]


def assert_equals_autograd(model, x, *arguments, tolerance=1e-9):
    found, expected = (gradients(model, backend, x, *arguments) for backend in ("auto", "torch"))
    assert expected[0].any()
    scales = [expected[0].norm()] + [max(one.norm() for one in expected[1:]) for _ in expected[1:]]
    for one, other, scale in zip(found, expected, scales, strict=True):
        assert one.dtype == other.dtype and (one - other).norm() <= tolerance * scale


@pytest.mark.parametrize(("capped", "momentum", "joint"), list(itertools.product((False, True), repeat=3)))
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.complex128, 1e-9), (torch.complex64, 1e-3)])
def test_every_variant_with_a_dead_channel_and_a_lost_pulse(capped, momentum, joint, dtype, tolerance):
    model = perturbed(capped=capped, momentum=momentum, joint=joint, adaptive=True)
    for snapshots in (1, 4):
        x = simulate(snapshots, 3, dtype=dtype).cube
        x[0, ..., 1] = x[1, :, 2] = x[2, ..., 4] = x[2, :, 0] = 0
        assert_equals_autograd(model, x, tolerance=tolerance)


@pytest.mark.parametrize("layers", [1, 2, 3, 4, 5, 8, 9, 10, 17])
def test_any_depth_with_weights_that_all_problems_share(layers):
    assert_equals_autograd(perturbed(layers=layers), simulate(batch=2).cube)


@pytest.mark.parametrize("options", [{}, {"tied": True}])
def test_an_untrained_model_whose_beta_is_on_the_edge_of_falling(options):
    assert_equals_autograd(perturbed(spread=0, tau=0.99, **options), simulate().cube)


@pytest.mark.parametrize("name", ["base", "joint"])
def test_the_shipped_models_at_the_papers_size(name):
    model, drawn = UnrolledJIEADM.pretrained(Dictionary(10, 10), name).double(), simulate(10, 2, 10, 10)
    assert_equals_autograd(model.requires_grad_(), drawn.cube, drawn.gain_phase.conj(), torch.arange(10) != 7)


@pytest.mark.parametrize("kind", [JIEADM, ADM])
def test_problems_that_stop_at_different_times(kind):
    model, x = kind(SMALL, tol=0.02, max_iter=80), simulate(batch=3).cube * torch.tensor([1, 0.2, 3]).view(3, 1, 1, 1)
    assert len(model(x).iterations.unique()) == 3
    assert_equals_autograd(model, x)
    assert model(x.requires_grad_()).gain_phase.requires_grad == (kind is JIEADM)


@given(
    sizes=st.tuples(st.integers(2, 9), st.integers(2, 9)),
    extra=st.tuples(st.integers(0, 20), st.integers(0, 20)),
    snapshots=st.integers(1, 25),
    joint=st.booleans(),
    block_bytes=st.sampled_from([1, 10_000, 100_000]),
)
def test_any_sizes_and_blocks(sizes, extra, snapshots, joint, block_bytes):
    model = perturbed(Dictionary(*sizes, sizes[0] + extra[0], sizes[1] + extra[1]), 4, joint=joint)
    with patch.object(workspace, "BLOCK_BYTES", block_bytes):
        assert_equals_autograd(model, simulate(snapshots, 2, *sizes).cube)


@pytest.mark.parametrize(
    ("sizes", "problems", "count"), [((32, 4, 64, 9), 1, 2), (SMALL.sizes, 2, 6), ((3, 32, 7, 64), 3, 2)]
)
@pytest.mark.parametrize("joint", [False, True])
def test_the_fft_and_teams_of_threads(sizes, problems, count, joint, threads, monkeypatch):
    monkeypatch.setattr(launch, "SMALLEST_SHARE", 1)
    threads(count)
    assert_equals_autograd(perturbed(Dictionary(*sizes), joint=joint), simulate(5, problems, *sizes[:2]).cube)


@pytest.mark.parametrize("joint", [False, True])
def test_the_other_width_of_vectors(joint, other_vectors):
    assert_equals_autograd(perturbed(joint=joint), simulate(5, 2).cube)


def test_a_calibrated_dictionary_of_any_array():
    array = Array.circular(5)
    model = perturbed(adaptive=True)
    model.dictionary = flawed(6, array, 9, 21).double()
    assert_equals_autograd(model, simulate_on(array, batch=2, dtype=torch.complex128).cube)


@pytest.mark.parametrize("pulses", [1, 5, 6])
def test_the_fit_has_a_gradient_too(pulses):
    x, found = simulate(3, 2, pulses).cube.requires_grad_(), []
    for model in (perturbed(Dictionary(pulses, 5, 13, 12), backend=name) for name in ("numba", "torch")):
        fit = model.run(x, torch.ones(2, 5, dtype=torch.bool), None, model.schedule(x)).fit
        found.append([fit, *torch.autograd.grad(loss_of(fit), [x, *model.parameters()])])
    assert_close(*found)


def test_silent_data_have_finite_gradients():
    x = simulate(batch=2, dtype=torch.complex64).cube
    x[0] = x[1, 1] = 0
    assert all(one.isfinite().all() for one in gradients(perturbed(per_snapshot=True), "numba", x))


def second_derivative(model, x):
    (first,) = torch.autograd.grad(model(x).profile.abs().square().sum(), x, create_graph=True)
    return torch.autograd.grad(first.abs().square().sum(), [x, *model.parameters()])


def batch_of_gradients(model, x):
    return torch.autograd.functional.jacobian(lambda x: model(x).gain_phase.real, x, vectorize=True)


def gradients_under_vmap(model, x):
    found = model(x).gain_phase.real
    return torch.vmap(lambda row: torch.autograd.grad(found, x, row, retain_graph=True))(torch.eye(5).double())


def tangent(model, x):
    with forward_ad.dual_level(), torch.no_grad():
        return forward_ad.unpack_dual(model(forward_ad.make_dual(x, x.flip(0))).profile).tangent


@pytest.mark.filterwarnings("ignore:.*torch.jit.script", "ignore:There is a performance drop")
@pytest.mark.parametrize("derivative", [second_derivative, batch_of_gradients, gradients_under_vmap, tangent])
def test_torch_takes_over_where_the_adjoint_cannot_serve(derivative):
    x, make = simulate().cube.requires_grad_(), partial(perturbed, layers=3, adaptive=True)
    found, expected = (derivative(make(backend=name), x) for name in ("auto", "torch"))
    assert expected is not None
    assert_close(found, expected)


def test_a_first_derivative_never_runs_the_torch_path_and_may_be_taken_twice(monkeypatch):
    monkeypatch.setattr(fused, "iterate", None)
    model = perturbed()
    loss = loss_of(model(simulate().cube).profile)
    assert_close(*(torch.autograd.grad(loss, model.parameters(), retain_graph=True) for _ in range(2)), rtol=0, atol=0)


def test_a_dictionary_that_learns_takes_the_torch_path():
    x, model = simulate().cube, UnrolledJIEADM(flawed(6, Array.linear(5), 9, 21).requires_grad_(), 2)
    assert model.backend_for(x) == "torch"
    model.backend = "numba"
    with pytest.raises(InputError, match="no gradients for a dictionary"):
        model(x)

"""The GPU kernel's backward pass, against autograd on the torch path in double precision."""

import itertools

import pytest
import torch

from tests.helpers import flawed, simulate, simulate_on
from tests.solvers.jie_adm.cpu.test_adjoint import SMALL, gradients, perturbed
from torchstap import ADM, JIEADM, Array, Dictionary, UnrolledJIEADM

launch = pytest.importorskip("torchstap.solvers.jie_adm.gpu.launch", reason="Triton is published for Linux only")
adjoint = pytest.importorskip("torchstap.solvers.jie_adm.gpu.adjoint.launch")
workspace = pytest.importorskip("torchstap.solvers.jie_adm.gpu.workspace")
pytestmark = pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
DEVICE = "cpu" if launch.INTERPRETED else "cuda"
slow_to_interpret = pytest.mark.slow if launch.INTERPRETED else pytest.mark.filterwarnings()


def assert_equals_autograd(model, x, tolerance=1e-4):
    model, x = model.to(DEVICE), x.to(DEVICE)
    found, expected = gradients(model, "triton", x.cfloat()), gradients(model, "torch", x.cfloat().cdouble())
    scales = [expected[0].norm()] + [max(one.norm() for one in expected[1:]) for _ in expected[1:]]
    for one, other, scale in zip(found, expected, scales, strict=True):
        assert scale > 0 and (one - other).norm() <= tolerance * scale


@pytest.mark.parametrize(
    ("capped", "momentum", "joint"),
    [
        pytest.param(*variant, marks=() if variant[0] == variant[1] == variant[2] else slow_to_interpret)
        for variant in itertools.product((False, True), repeat=3)
    ],
)
def test_every_variant_with_a_dead_channel_and_a_lost_pulse(capped, momentum, joint):
    x = simulate(2, 1).cube
    x[..., 1] = x[:, :, 2] = 0
    assert_equals_autograd(perturbed(layers=4, capped=capped, momentum=momentum, joint=joint, adaptive=True), x)


@pytest.mark.parametrize("kind", [JIEADM, pytest.param(ADM, marks=slow_to_interpret)])
def test_problems_that_stop_at_different_times(kind):
    model, x = kind(SMALL, tol=0.3, max_iter=12, noise_power=1.0), simulate(1, 2).cube
    x[1] *= 0.05
    assert len(model(x).iterations.unique()) == 2
    assert_equals_autograd(model, x)


def test_problems_that_share_their_weights_and_are_taped_one_by_one(monkeypatch):
    monkeypatch.setattr(adjoint, "TAPE_POINTS", 1)
    assert_equals_autograd(perturbed(layers=2), simulate(1, 2).cube)


@slow_to_interpret
def test_the_sums_of_many_snapshots_are_added_up_apart(monkeypatch):
    monkeypatch.setattr(workspace, "LARGEST_TEAM", 2)
    assert_equals_autograd(perturbed(layers=3), simulate(3, 2).cube)


@slow_to_interpret
def test_an_untrained_model_whose_beta_is_on_the_edge_of_falling():
    assert_equals_autograd(perturbed(layers=3, spread=0, tau=0.99), simulate(2).cube)


@slow_to_interpret
@pytest.mark.parametrize("sizes", [(7, 5, 13, 70), (19, 3, 70, 5), (35, 19, 37, 67), (131, 3, 133, 5)])
@pytest.mark.parametrize("stepped", [False, True])
def test_sizes_that_take_several_tiles(sizes, stepped):
    x = simulate(1, 1, *sizes[:2]).cube
    x[:, :, 1] = 0
    assert_equals_autograd(perturbed(Dictionary(*sizes), 3, momentum=stepped, capped=stepped), x)


@pytest.mark.skipif(launch.INTERPRETED, reason="it checks what the compiler builds")
@pytest.mark.parametrize("lost", [False, True], ids=["whole", "lost"])
@pytest.mark.parametrize("variant", ["plain", "stepped", "joint"])
@pytest.mark.parametrize("sizes", [(10, 10), (16, 32), (32, 11), (64, 16), (128, 22), (160, 8)], ids=str)
def test_every_tuning_with_every_variant(sizes, variant, lost):
    stepped, x = variant != "plain", simulate(3, 2, *sizes).cube
    if lost:
        x[:, :, 1] = 0
    model = perturbed(Dictionary(*sizes), 3, momentum=stepped, capped=stepped, joint=variant == "joint")
    assert_equals_autograd(model, x)
    with torch.no_grad():
        model.backend, x = "auto", x.to(DEVICE)
        found, expected = model(x.cfloat()).profile, model(x).profile
    assert (found - expected).norm() <= 1e-5 * expected.norm()


@pytest.mark.parametrize(("checkpointing", "tapes"), [(False, [1, 1, 2]), (True, [0, 1, 2])])
def test_the_first_backward_pass_uses_the_tape_of_the_forward_pass(checkpointing, tapes, monkeypatch):
    made, counts, tape = [], [], adjoint.Tape
    monkeypatch.setattr(adjoint, "Tape", lambda *arguments: made.append(None) or tape(*arguments))
    model = perturbed(layers=2, backend="triton", checkpointing=checkpointing).to(DEVICE)
    loss, slopes = model(simulate(1, dtype=torch.complex64).cube.to(DEVICE)).power.sum(), []
    for _ in range(2):
        counts.append(len(made))
        slopes += torch.autograd.grad(loss, model.offsets["beta"], retain_graph=True)
    assert [*counts, len(made)] == tapes and slopes[0].any() and torch.equal(*slopes)


@slow_to_interpret
def test_any_array():
    array = Array.circular(5)
    assert_equals_autograd(perturbed(flawed(6, array, 9, 21).requires_grad_(False), 3), simulate_on(array, 2).cube)


@slow_to_interpret
@pytest.mark.parametrize("name", ["base", "joint"])
def test_the_shipped_models(name):
    model = UnrolledJIEADM.pretrained(SMALL, name, noise_power=1.0).requires_grad_()
    assert_equals_autograd(model, simulate(2).cube, tolerance=1e-3)


def test_a_second_derivative_takes_the_torch_path():
    def curvature(backend):
        model = perturbed(layers=2, backend=backend).to(DEVICE)
        x, beta = simulate(1, dtype=torch.complex64).cube.to(DEVICE), model.offsets["beta"]
        (slope,) = torch.autograd.grad(model(x).power.sum().log(), beta, create_graph=True)
        return torch.autograd.grad(slope.sum(), beta)[0]

    torch.testing.assert_close(curvature("triton"), curvature("torch"), rtol=1e-3, atol=1e-6)

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.func import functional_call
from torch.testing import assert_close

from tests.helpers import FIXTURES, db, simulate
from torchstap import JIEADM, DataWarning, Dictionary, InputError, UnrolledJIEADM, calibration_error
from torchstap.solvers.step import Parameters

SMALL = Dictionary(6, 5, 13, 19)


def perturbed(dictionary=SMALL, seed=0, layers=5, **options):
    model = UnrolledJIEADM(dictionary, layers, **{"learn": Parameters._fields} | options)
    generator = torch.Generator().manual_seed(seed)
    for weight in model.parameters():
        weight.data = 0.2 * torch.randn(weight.shape, generator=generator)
    return model


@pytest.mark.parametrize("options", [{}, {"tied": True}, {"learn": Parameters._fields}])
def test_untrained_equals_the_fixed_algorithm(options, device):
    x = simulate().cube.to(device)
    found, expected = UnrolledJIEADM(SMALL, **options).to(device)(x), JIEADM(SMALL, max_iter=20, tol=0)(x)
    assert_close((found.profile, found.gain_phase), (expected.profile, expected.gain_phase), atol=1e-10, rtol=0)


@pytest.mark.parametrize("options", [{}, {"joint": True, "rms": 20.0}, {"tied": True, "learn": ["beta", "momentum"]}])
def test_the_kernel_equals_the_torch_path(options):
    model, x = perturbed(**options), simulate(batch=3).cube
    expected = model(x)
    with torch.no_grad():
        assert model.backend_for(x) == "numba"
        found = model(x)
    assert_close((found.profile, found.gain_phase), (expected.profile, expected.gain_phase), atol=1e-9, rtol=0)


def test_joint_shrinkage_shares_the_support():
    support = perturbed(joint=True)(simulate().cube).profile != 0
    assert 0 < support.float().mean() < 1 and (support == support[0]).all()


@pytest.mark.parametrize("checkpointing", [False, True])
def test_gradients(checkpointing):
    model = perturbed(
        Dictionary(3, 2, 4, 3), layers=4, joint=checkpointing, rms=30.0, checkpointing=checkpointing
    ).double()
    names, weights = zip(*model.named_parameters(), strict=True)

    def solve(x, *values):
        solution = functional_call(model, dict(zip(names, values, strict=True)), x)
        return solution.profile, solution.gain_phase

    assert torch.autograd.gradcheck(solve, (simulate(2, (), 3, 2).cube.requires_grad_(), *weights), fast_mode=True)


def test_it_behaves_as_a_module():
    x, model = simulate().cube, torch.nn.Sequential(perturbed(beta=0.03, rms=10.0, joint=True))
    restored = torch.nn.Sequential(UnrolledJIEADM(SMALL, 5, learn=Parameters._fields))
    restored.load_state_dict(model.state_dict())
    for twin in (restored, copy.deepcopy(model), copy.deepcopy(model).double(), copy.deepcopy(model).to(torch.float32)):
        assert_close(twin(x).profile, model(x).profile)
    with torch.inference_mode():
        perturbed(Dictionary(6, 5, 7, 7), backend="torch")(x)
    assert perturbed(Dictionary(6, 5, 7, 7))(x).profile.requires_grad


@given(seed=st.integers(0, 99), layers=st.integers(1, 6), tied=st.booleans(), rms=st.sampled_from([None, 30.0]))
def test_save_and_load(tmp_path_factory, seed, layers, tied, rms):
    path, model = (
        tmp_path_factory.mktemp("weights") / "my model.pt",
        perturbed(seed=seed, layers=layers, tied=tied, rms=rms),
    )
    model.save(path)
    assert_close(UnrolledJIEADM.pretrained(SMALL, path).state_dict(), model.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize("name", ["weights_v1.pt", "checkpoint_v1.ckpt"])
def test_version_1_files_open(name):
    model = UnrolledJIEADM.pretrained(SMALL, FIXTURES / name)
    assert (model.layers, model.rms, model.learn) == (2, 30.0, ("beta", "tau"))
    assert model.layer_parameters()["beta"].tolist() == pytest.approx([0.049041, 0.04901], rel=1e-4)


def test_bad_files(tmp_path):
    record = torch.load(FIXTURES / "weights_v1.pt", weights_only=True)
    for content, message in [
        (record | {"version": 99}, "upgrade torchstap"),
        ({"a": 1}, "is not a torchstap-weights"),
        (print, "plain data"),
    ]:
        torch.save(content, tmp_path / "bad.pt")
        with pytest.raises(InputError, match=message):
            UnrolledJIEADM.pretrained(SMALL, tmp_path / "bad.pt")
    with pytest.raises(InputError, match=r"neither a shipped model \(base, joint\)"):
        UnrolledJIEADM.pretrained(SMALL, "bsae")


def test_shipped_models_beat_500_iterations():
    drawn, dictionary = simulate(10, 100, 10, 10, seed=7, dtype=torch.complex64), Dictionary(10, 10)
    solvers = (JIEADM(dictionary), *(UnrolledJIEADM.pretrained(dictionary, name) for name in ("base", "joint")))
    fixed, base, joint = (db(calibration_error(drawn.gain_phase, s(drawn.cube).gain_phase).median()) for s in solvers)
    assert base <= fixed and joint <= fixed - 6


def test_weights_carry_over_to_another_size():
    drawn = simulate(7, 10, 16, 14, dtype=torch.complex64)
    solution = UnrolledJIEADM.pretrained(Dictionary(16, 14, 64, 57), "joint")(drawn.cube)
    assert db(calibration_error(drawn.gain_phase, solution.gain_phase).median()) < -35


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_an_unstable_problem_is_solved_by_the_fixed_algorithm(backend):
    x = simulate(batch=2).cube * torch.tensor([1e-3, 1])[:, None, None, None]
    with torch.no_grad(), pytest.warns(DataWarning, match="unstable"):
        solution = UnrolledJIEADM(SMALL, 8, tau=6.0, backend=backend)(x)
    assert solution.iterations[0] == 8
    assert_close(solution.profile[1], JIEADM(SMALL)(x[1]).profile)

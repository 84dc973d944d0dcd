import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.func import functional_call
from torch.testing import assert_close

from tests.helpers import FIXTURES, db, simulate
from torchstap import (
    JIEADM,
    Clutter,
    DataWarning,
    Dictionary,
    InputError,
    Scatterers,
    Scene,
    UnrolledJIEADM,
    calibration_error,
    read_mountaintop,
)
from torchstap.solvers.jie_adm import real_step
from torchstap.solvers.jie_adm.folding import fold_dictionary
from torchstap.solvers.jie_adm.real_step import Parameters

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


@pytest.mark.parametrize("cap", [{"capped": False}, {"tau": 3.0, "adaptive": True}])
@pytest.mark.parametrize("options", [{}, {"joint": True, "rms": 20.0}, {"tied": True, "learn": ["beta", "momentum"]}])
def test_the_kernel_equals_the_torch_path(options, cap):
    model, x = perturbed(**options, **cap), simulate(batch=3).cube
    expected = perturbed(**options, **cap, backend="torch")(x)
    with torch.no_grad():
        assert model.backend_for(x) == "numba"
        found = model(x)
    assert_close((found.profile, found.gain_phase), (expected.profile, expected.gain_phase), atol=1e-9, rtol=0)


def test_joint_shrinkage_shares_the_support():
    support = perturbed(joint=True)(simulate().cube).profile != 0
    assert 0 < support.float().mean() < 1 and (support == support[0]).all()


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("checkpointing", [False, True])
def test_gradients(checkpointing, backend):
    options = {"joint": checkpointing, "checkpointing": checkpointing, "backend": backend}
    model = perturbed(Dictionary(3, 2, 4, 3), layers=4, rms=30.0, **options).double()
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
    assert perturbed(Dictionary(6, 5, 7, 7), backend="torch")(x).profile.requires_grad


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
    with pytest.raises(InputError, match=r"neither a shipped model \(base, joint, unrolled_sbl\)"):
        UnrolledJIEADM.pretrained(SMALL, "bsae")


def test_shipped_models_beat_500_iterations():
    drawn, dictionary = simulate(10, 100, 10, 10, seed=7, dtype=torch.complex64), Dictionary(10, 10)
    solvers = (JIEADM(dictionary), *(UnrolledJIEADM.pretrained(dictionary, name) for name in ("base", "joint")))
    fixed, base, joint = (db(calibration_error(drawn.gain_phase, s(drawn.cube).gain_phase).median()) for s in solvers)
    assert base <= fixed and joint <= min(fixed - 6, -45)


def test_weights_carry_over_to_another_size():
    drawn = simulate(7, 10, 16, 14, dtype=torch.complex64)
    solution = UnrolledJIEADM.pretrained(Dictionary(16, 14, 64, 57), "joint")(drawn.cube)
    assert db(calibration_error(drawn.gain_phase, solution.gain_phase).median()) < -35


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_an_unstable_problem_is_solved_by_the_fixed_algorithm(backend):
    x = simulate(batch=2).cube * torch.tensor([1e-3, 1])[:, None, None, None]
    with torch.no_grad(), pytest.warns(DataWarning, match="unstable"):
        solution = UnrolledJIEADM(SMALL, 8, tau=6.0, noise_power=1.0, capped=False, backend=backend)(x)
    assert solution.iterations[0] == 8
    assert_close(solution.profile[1], JIEADM(SMALL)(x[1]).profile)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 999),
    spread=st.sampled_from([0.5, 2, 30]),
    cnr_db=st.integers(-10, 80),
    layers=st.sampled_from([1, 7, 40]),
    joint=st.booleans(),
    rms=st.sampled_from([None, 30.0]),
    backend=st.sampled_from(["torch", "numba"]),
)
def test_no_weights_and_no_data_blow_up_the_layers(seed, spread, cnr_db, layers, joint, rms, backend):
    scene = {"clutter": Clutter(cnr_db, transmit_elements=1 + seed % 9), "discretes": Scatterers(0.3, cnr_db + 10)}
    x = simulate(1 + seed % 4, seed=seed, dtype=torch.complex64, **scene).cube
    model = perturbed(seed=seed, layers=layers, joint=joint, rms=rms, adaptive=seed % 2 == 0, backend=backend)
    model.validate = False
    for weight in model.requires_grad_(False).parameters():
        weight *= spread / 0.2
    solution = model(x)
    misfit = (solution.gain_phase * SMALL(solution.profile) - x).abs().square().sum((1, 2))
    assert (misfit <= 1.51 * x.abs().square().sum((1, 2))).all()


@given(seed=st.integers(0, 99), length=st.floats(0.1, 1e3))
def test_a_capped_step_lowers_the_objective_of_its_subproblem(seed, length):
    generator, phi = torch.Generator().manual_seed(seed), fold_dictionary(SMALL.sizes, torch.complex128, "cpu")
    start, aim = (torch.randn(2, 1, *shape, generator=generator).double() for shape in ((13, 3, 19), (6, 3, 5)))

    def objective(profile):
        return (phi.synthesise(profile) - aim).square().sum((0, 1, 2, 4)) / 2 + 0.1 * profile.norm(dim=0).sum((0, 1, 3))

    proposed = real_step.shrink(phi.add_adjoint(start, length * (aim - phi.synthesise(start))), 0.1 * length)
    taken, fit = real_step.capped_step(start, phi.synthesise(start), proposed, phi.synthesise(proposed), length)
    assert (objective(taken) < objective(start)).all() and (length > 1 or torch.allclose(taken, proposed))
    assert_close(fit, phi.synthesise(taken))


@pytest.mark.parametrize(("name", "expected"), [("base_v1", 2557.097), ("joint_v1", 2463.877)])
@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_version_1_weights_give_what_they_gave(name, expected, backend):
    x = Scene().simulate(10, 2, generator=torch.Generator().manual_seed(0)).cube
    model = UnrolledJIEADM.pretrained(Dictionary(10, 10), FIXTURES / f"{name}.pt", backend=backend)
    assert not model.capped and model(x).profile.abs().sum().item() == pytest.approx(expected, rel=1e-5)


def test_a_state_dict_from_before_the_cap_stays_without_it():
    old, model = perturbed(capped=False, tau=2.0), perturbed(seed=1)
    model.load_state_dict(old.state_dict() | {"_extra_state": old.get_extra_state()[:6]})
    assert_close(model(simulate().cube).profile, old(simulate().cube).profile)


def test_version_2_weights_open():
    model = UnrolledJIEADM.pretrained(SMALL, FIXTURES / "weights_v2.pt")
    assert (model.layers, model.capped, model.adaptive) == (2, True, True)
    assert model.offsets["beta_slopes"][3].tolist() == [6, 7]


class Soft(torch.nn.Module):
    def __init__(self, scale=1.0):
        super().__init__()
        self.scale = torch.nn.Parameter(torch.tensor(scale))

    def forward(self, profile, threshold):
        return profile.sgn() * (profile.abs() - self.scale * threshold).relu()


def test_a_users_shrinkage_replaces_the_soft_threshold_and_is_saved(tmp_path):
    x, model = simulate(batch=2).cube, perturbed(shrinkage=Soft(0.5))
    assert_close(UnrolledJIEADM(SMALL, 4, shrinkage=Soft())(x).profile, UnrolledJIEADM(SMALL, 4)(x).profile)
    model(x).profile.abs().sum().backward()
    assert model.shrinkage.scale.grad != 0
    model.save(tmp_path / "mine.pt")
    restored = UnrolledJIEADM.pretrained(SMALL, tmp_path / "mine.pt", shrinkage=Soft())
    assert restored.backend_for(x) == "torch"
    assert_close(restored(x).profile, model(x).profile)
    with pytest.raises(InputError, match="shrinkage of its own"):
        UnrolledJIEADM.pretrained(SMALL, tmp_path / "mine.pt")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["base", "joint"])
def test_the_shipped_models_need_no_fallback_on_mountaintop(name, mountaintop):
    cube = read_mountaintop(mountaintop)
    model = UnrolledJIEADM.pretrained(Dictionary(16, 14), name, noise_power=cube.noise_power)
    assert (model(cube.samples[:300].unflatten(0, (30, 10))).iterations == 20).all()


class Own(UnrolledJIEADM):
    def __init__(self, dictionary, depth=2):
        super().__init__(dictionary, depth, beta=0.05, rms=30.0)


def test_a_subclass_with_its_own_constructor_loads(tmp_path):
    model, x = Own(SMALL, 3), simulate().cube
    model.offsets["beta"].data += 0.3
    model.save(tmp_path / "own.pt")
    for kind in (Own, UnrolledJIEADM):
        assert_close(kind.pretrained(SMALL, tmp_path / "own.pt")(x).profile, model(x).profile)
    assert Own.pretrained(SMALL, FIXTURES / "weights_v5.pt").layers == 3


def test_a_file_without_the_subclasss_arguments_asks_for_them():
    with pytest.raises(InputError, match="has layers=3, and this Own has 2; give pretrained the arguments"):
        Own.pretrained(SMALL, FIXTURES / "subclass_v4.pt")
    assert Own.pretrained(SMALL, FIXTURES / "subclass_v4.pt", depth=3).layers == 3

"""The GPU kernel: on CUDA where there is one, and otherwise in Triton's interpreter, on CPU tensors."""

from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import flawed, simulate
from tests.helpers.dense import dense_jie_adm
from torchstap import ADM, ADMT, JIEADM, Array, Clutter, Dictionary, InputError, Radar, Scene, UnrolledJIEADM
from torchstap.simulation import seeded_generator
from torchstap.solvers.jie_adm import backends, iteration
from torchstap.solvers.jie_adm.folding import fold_dictionary
from torchstap.solvers.jie_adm.real_step import Parameters, Task
from torchstap.solvers.jie_adm.schedule import Schedule

launch = pytest.importorskip("torchstap.solvers.jie_adm.gpu.launch", reason="Triton is published for Linux only")
workspace = pytest.importorskip("torchstap.solvers.jie_adm.gpu.workspace")
pytestmark = pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
DEVICE, SMALL = "cpu" if launch.INTERPRETED else "cuda", Dictionary(6, 5, 13, 12)
needs_a_gpu = pytest.mark.skipif(launch.INTERPRETED, reason="it needs CUDA graphs, or more than can be interpreted")


def cube(*sizes):
    return simulate(*sizes, dtype=torch.complex64).cube.to(DEVICE)


def assert_same(found, expected):
    """To the rounding of single precision."""
    for ours, theirs in zip(found, expected, strict=True):
        ours, theirs = (torch.as_tensor(value).to("cpu", torch.complex128) for value in (ours, theirs))
        assert theirs.any() and (ours - theirs).norm() <= 1e-5 * theirs.norm()


def assert_equals_torch(make, *arguments):
    found, expected = (make(backend=name).to(DEVICE)(*arguments) for name in ("triton", "torch"))
    assert_same(*((solution.profile, solution.gain_phase) for solution in (found, expected)))
    assert_close((found.iterations, found.converged), (expected.iterations, expected.converged))
    return found


@pytest.mark.parametrize(
    ("sizes", "snapshots"), [((10, 10, 50, 50), 2), ((5, 7, 13, 17), 3), ((35, 19, 37, 67), 1), ((1, 3, 1, 5), 2)]
)
def test_equals_the_dense_transcription(sizes, snapshots):
    x = cube(snapshots, (), *sizes[:2])
    options = {"beta": 0.2, "rho": 0.05, "tau": 0.9, "max_iter": 4, "noise_power": 3.0}
    found = JIEADM(Dictionary(*sizes), backend="triton", **options)(x)
    assert_same((found.profile, found.gain_phase), dense_jie_adm(x.numpy(force=True), sizes[2:], **options)[:2])


def test_adm_and_admt_equal_the_dense_transcription():
    drawn = simulate(2, dtype=torch.complex64)
    x, c = drawn.cube.to(DEVICE), drawn.gain_phase
    found = [ADM(SMALL, max_iter=4, backend="triton")(x), ADMT(SMALL, max_iter=4, backend="triton")(x, c)]
    expected = [dense_jie_adm(drawn.cube.numpy(), (13, 12), max_iter=4, t=t) for t in (np.ones(5), 1 / c.numpy())]
    assert_same([solution.profile for solution in found], [profile for profile, _, _ in expected])


def test_dead_channels_lost_pulses_and_a_known_calibration():
    x, known = cube(2, 2), simulate(batch=2, seed=1, dtype=torch.complex64).gain_phase
    x[0, ..., 1] = x[1, :, 4] = known[1, 3] = 0
    found = assert_equals_torch(partial(JIEADM, SMALL, max_iter=4), x, known)
    assert found.dead_channels.nonzero().tolist() == [[0, 1], [1, 3]]


def test_each_problem_stops_by_itself():
    x = cube(2, 3) * torch.tensor([1, 0.05, 1e-4], device=DEVICE)[:, None, None, None]
    found = assert_equals_torch(partial(JIEADM, SMALL, tol=0.15, max_iter=11, noise_power=1.0), x)
    assert found.converged.tolist() == [True, True, False] and found.iterations.unique().numel() == 3


def test_a_problem_may_settle_in_its_last_iteration():
    x = cube(1)
    count = dense_jie_adm(x.numpy(force=True), (13, 12), tol=0.3)[2]
    endings = [JIEADM(SMALL, tol=0.3, max_iter=most, backend="triton")(x).converged for most in (count - 1, count)]
    assert endings == [False, True]


def test_the_sums_of_many_snapshots_are_added_up_apart(monkeypatch):
    monkeypatch.setattr(workspace, "LARGEST_TEAM", 2)
    assert_equals_torch(partial(JIEADM, SMALL, max_iter=3), cube(3))


def test_a_team_may_be_larger_than_one_tile_of_its_sums():
    assert_equals_torch(partial(JIEADM, Dictionary(2, 3, 3, 4), max_iter=2), cube(17, (), 2, 3))


def test_more_elements_than_one_product_takes():
    assert_equals_torch(partial(JIEADM, Dictionary(2, 33, 3, 34), max_iter=2), cube(1, (), 2, 33))


@pytest.mark.parametrize("level", [1e-6, 1e9])
def test_half_precision_sets_no_limit_to_the_range(level):
    """A bright snapshot lies beside a faint one, and the threshold follows the level."""
    x = cube(2) * level * torch.tensor([1, 1e-3], device=DEVICE)[:, None, None]
    solver = partial(JIEADM, SMALL, 100 / level, 1e-5 * level, max_iter=3, noise_power=1.0)
    assert_same(*(solver(backend=name)(x).profile for name in ("triton", "torch")))


@needs_a_gpu
@pytest.mark.parametrize("cnr_db", [30, 70])
@pytest.mark.parametrize("sizes", [(10, 10), (32, 11), (128, 22)])
def test_it_is_as_accurate_as_the_torch_path(sizes, cnr_db):
    x = Scene(Radar(*sizes), Clutter(cnr_db)).simulate(11, 2, generator=seeded_generator(0)).cube.to(DEVICE)
    make = partial(JIEADM, Dictionary(*sizes), tol=0, max_iter=100, noise_power=1.0)
    exact = make(backend="torch")(x.cdouble()).profile
    ours, plain = ((make(backend=name)(x).profile - exact).norm() for name in ("triton", "torch"))
    assert ours <= 2 * plain


@needs_a_gpu
@pytest.mark.parametrize("make", [partial(JIEADM, max_iter=100), partial(UnrolledJIEADM.pretrained, name="joint")])
@pytest.mark.parametrize(("snapshots", "problems"), [(11, 200), (100, 3)])
def test_it_repeats_its_digits_in_any_batch(make, snapshots, problems):
    solver, x = make(Dictionary(10, 10), noise_power=1.0).to(DEVICE), cube(snapshots, 1, 10, 10)
    first, second = (solver(x.expand(problems, -1, -1, -1)).profile for _ in range(2))
    assert torch.equal(first, second) and torch.equal(first[-1], first[0])


@needs_a_gpu
@pytest.mark.parametrize("snapshots", [2, 70])
def test_problems_stop_inside_a_replayed_graph(snapshots):
    x = cube(snapshots, 3) * torch.tensor([1, 0.2, 3], device=DEVICE).view(3, 1, 1, 1)
    found, expected = (JIEADM(SMALL, tol=3e-3, noise_power=1.0, backend=name)(x) for name in ("triton", "torch"))
    assert found.converged.all() and found.iterations.max() > launch.ROUND * launch.FEWEST_ROUNDS
    assert torch.equal(found.iterations, expected.iterations)
    assert (found.profile - expected.profile).norm() <= 1e-4 * expected.profile.norm()


@needs_a_gpu
def test_a_solve_can_be_part_of_the_users_graph():
    solver, x = JIEADM(SMALL, max_iter=100, noise_power=1.0), cube(2, 2)
    solver.validate, data = False, torch.ones_like(x)
    expected = solver(x).profile
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        found = solver(data).profile
    data.copy_(x)
    graph.replay()
    assert torch.equal(found, expected)


@pytest.mark.slow
def test_a_full_size_cpi():
    assert_equals_torch(partial(JIEADM, Dictionary(128, 22), max_iter=3), cube(2, (), 128, 22))


@pytest.mark.parametrize("pulses", [128, 131])
def test_a_long_cpi_with_a_lost_pulse(pulses):
    x = cube(1, (), pulses, 22)
    x[:, 70] = 0
    assert_equals_torch(partial(JIEADM, Dictionary(pulses, 22, pulses + 2, 23), max_iter=2), x)


@pytest.mark.parametrize("joint", [False, True], ids=["apart", "joint"])
@pytest.mark.parametrize("capped", [False, True], ids=["free", "capped"])
@pytest.mark.parametrize("momentum", [False, True], ids=["plain", "momentum"])
def test_every_variant_of_the_unrolled_model(joint, capped, momentum):
    def make(backend):
        options = {"joint": joint, "capped": capped, "learn": Parameters._fields[: 5 + momentum], "adaptive": True}
        model = UnrolledJIEADM(SMALL, 3, tau=6.0 if capped else 0.9, rms=30.0, backend=backend, **options)
        model.validate, generator = False, torch.Generator().manual_seed(0)
        for offset in model.requires_grad_(False).parameters():
            offset.normal_(0, 0.2, generator=generator)
        return model

    assert_equals_torch(make, cube(2, 2))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["base", "joint"])
def test_the_shipped_models(name):
    assert_equals_torch(partial(UnrolledJIEADM.pretrained, SMALL, name), cube(2))


def test_the_spatial_factor_may_be_any_matrix():
    x, regular = cube(2, 1), fold_dictionary(SMALL.sizes, torch.complex64, torch.device(DEVICE))
    spatial = torch.randn(regular.spatial.shape, generator=torch.Generator().manual_seed(0)).to(DEVICE) / 10
    task = Task(regular._replace(spatial=spatial, uniform=False), x, x.real.new_ones(1, 5), calibrate=True, joint=False)
    schedule = Schedule.of([Parameters(0.1, 0.01, 0.5)] * 4, x)
    found, expected = launch.iterate_fused(task, schedule, 0), iteration.iterate(task.posed(), schedule, 0)
    assert_same(*((outcome.profile, outcome.correction, outcome.fit) for outcome in (found, expected)))


@pytest.fixture
def events(monkeypatch):
    """The launches, which then do nothing, and are not recorded in a graph."""
    found = []

    class Kernel:
        def __getitem__(self, _):
            return lambda *_, **__: found.append("launch")

    monkeypatch.setattr(launch, "iterate_once", Kernel())
    monkeypatch.setattr(launch, "_recorded", lambda launches: launches)
    return found


@pytest.mark.parametrize(("tol", "reads"), [(0, 0), (1e-4, 4)])
def test_an_iteration_is_one_launch_and_the_host_seldom_reads(tol, reads, events):
    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            events.append(function.__name__)
            return function(*args, **kwargs or {})

    solver, x = JIEADM(SMALL, tol=tol, noise_power=1.0, backend="triton"), cube(2, 2)
    solver.validate = False
    with Recorder():
        solver(x)
    loop = events[events.index("launch") : len(events) - events[::-1].index("launch")]
    assert 500 < loop.count("launch") <= 500 + launch.ROUND
    assert len(loop) <= loop.count("launch") * (1 + 1 / launch.ROUND) + 4 * reads
    assert events.count("_local_scalar_dense.default") == reads


def test_the_launches_end_soon_after_the_last_problem(monkeypatch):
    rounds, go_round = [], launch.Run.go_round
    monkeypatch.setattr(launch.Run, "go_round", lambda run: rounds.append(go_round(run)))
    monkeypatch.setattr(launch, "_recorded", lambda launches: launches)
    found = assert_equals_torch(partial(JIEADM, SMALL, tol=0.2), cube(1))
    assert found.converged and len(rounds) == launch.FEWEST_ROUNDS


def test_the_clock_carries_the_schedule_from_round_to_round(monkeypatch):
    def make(backend):
        model = UnrolledJIEADM(SMALL, launch.ROUND + 2, backend=backend).requires_grad_(False)
        model.offsets["beta"].copy_(torch.linspace(-1, 1, model.layers))
        return model

    monkeypatch.setattr(launch, "FEWEST_ROUNDS", 1)
    assert_equals_torch(make, cube(1))


@pytest.mark.parametrize(
    ("make", "change", "cause"),
    [
        (JIEADM, lambda x: x.to(torch.complex128), "single precision only"),
        (partial(JIEADM, shrinkage=lambda profile, _: profile), lambda x: x, "its own shrinkage"),
        (partial(JIEADM, history=True), lambda x: x, "no history"),
    ],
)
def test_what_it_cannot_do_is_an_error_by_name_and_the_torch_path_by_default(make, change, cause):
    x = change(cube())
    with pytest.raises(InputError, match=f"backend='triton' .*{cause}"):
        make(SMALL, backend="triton").to(DEVICE)(x)
    assert make(SMALL).backend_for(x) != "triton"


@pytest.mark.parametrize(
    ("missing", "cause"), [("is_interpreted", "CUDA only.*on cpu"), ("_has_triton", "the package")]
)
def test_a_machine_that_cannot_run_it_says_why(missing, cause, monkeypatch):
    monkeypatch.setattr(backends, missing, lambda: False)
    with pytest.raises(InputError, match=cause):
        JIEADM(SMALL, backend="triton")(cube().cpu())


@pytest.mark.parametrize("make", [partial(JIEADM, max_iter=4), partial(UnrolledJIEADM, layers=3, joint=True, tau=2.0)])
def test_a_learned_dictionary_of_any_array(make):
    with torch.no_grad():
        assert_equals_torch(partial(make, flawed(6, Array.circular(5), 9, 21)), cube(2))

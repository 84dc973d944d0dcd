"""Everything on an emulated second device, against the CPU."""

import re
from dataclasses import astuple
from functools import partial

import pytest
import torch
from scorecards.recordings import HARD, ROUTINE, recorded
from torch.testing import assert_close

import torchstap as ts
from tests.helpers import emulated, flawed, simulate, simulate_on
from tests.helpers.emulated import CPU, DEVICE
from tests.helpers.large import recursion
from torchstap import evaluation, training
from torchstap.interference.model import Model
from torchstap.interference.precision import Precision
from torchstap.simulation import seeded_generator
from torchstap.support.devices import resident, uploaded
from torchstap.support.execution import worth_asking

pytestmark = pytest.mark.filterwarnings("ignore::torchstap.DataWarning")
SMALL = ts.Dictionary(6, 5, 12, 10)
# With the most reads back to the host in one solve.
SOLVERS = {
    "jie_adm": (partial(ts.JIEADM, max_iter=50), 2),
    "adm": (partial(ts.ADM, max_iter=10, tol=0), 1),
    "base": (ts.UnrolledJIEADM.pretrained, 2),
    "joint": (partial(ts.UnrolledJIEADM.pretrained, name="joint"), 2),
    "sbl": (partial(ts.SBL, max_iter=3, estimate_noise=True), 2),
    "unrolled_sbl": (ts.UnrolledSBL.pretrained, 1),
    "iaa": (partial(ts.IAA, max_iter=3), 1),
    "basis_pursuit": (partial(ts.BasisPursuit, max_iter=3), 14),
}
DETECTORS = [
    ts.MedianCFAR(pfa=0.05), ts.D3LS(pfa=0.05), ts.AMF(spatial="all"), ts.OptimumAMF(), ts.SampleMatrixAMF(),
    ts.PrincipalComponentAMF(12, rank=9), ts.ParametricAMF(), ts.AutoAMF(), ts.PostDopplerAMF(), ts.DPCA(),
    ts.DPCA(adaptive=False),
]  # fmt: skip
SLOW_ON_MANY_CELLS = [
    ts.MedianCFAR(), ts.SampleMatrixAMF(), ts.D3LS(threshold_db=15), ts.PostDopplerAMF(), ts.DPCA(),
    ts.DPCA(adaptive=False),
]  # fmt: skip


def test_the_emulation_refuses_what_cuda_does(gpu):
    here, there = torch.ones(3), torch.ones(3, device=DEVICE)
    for wrong in (
        lambda: here + there,
        lambda: here[there > 0],
        lambda: there.median(0),
        lambda: torch.rand(3, device=DEVICE, generator=torch.Generator()),
        there.numpy,
    ):
        with pytest.raises((RuntimeError, TypeError)):
            wrong()
    assert (there[here > 0] * torch.tensor(2.0)).device == DEVICE and there.cpu().device.type == "cpu"


def test_the_emulation_counts_what_waits_for_a_copy(gpu):
    here, there = torch.arange(2), torch.ones(3, device=DEVICE)
    for copy in (here.to, lambda device: torch.tensor([1.0], device=device), lambda _: there[here]):
        gpu.uploads = 0
        copy(DEVICE)
        assert gpu.uploads == 1
    assert_close(resident(here, DEVICE).cpu(), uploaded(here, DEVICE).cpu())
    gpu.uploads = gpu.queued = 0
    assert resident(here.clone(), DEVICE) is resident(here, DEVICE) and uploaded(here, DEVICE).device == DEVICE
    assert (gpu.uploads, gpu.queued) == (0, 1) and resident(here + 1, DEVICE).tolist() == [1, 2]


@pytest.mark.parametrize("name", SOLVERS)
def test_solvers_agree_and_seldom_wait(gpu, name):
    (make, most_reads), x = SOLVERS[name], simulate(batch=2).cube
    solver, there, mask = make(SMALL).to(DEVICE), x.to(DEVICE), torch.arange(6) != 2
    gpu.reads = 0
    found = solver(there)
    assert gpu.reads == most_reads and found.covariance().device == DEVICE
    on_cpu = make(ts.Dictionary(*SMALL.sizes))
    assert_close(found.profile.cpu(), on_cpu(x).profile, atol=1e-6, rtol=1e-6)
    assert_close(solver(there, None, mask).profile.cpu(), on_cpu(x, None, mask).profile, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("array", [None, ts.Array.circular(5)], ids=["line", "circle"])
@pytest.mark.parametrize("make", [ts.SBL, ts.IAA, ts.UnrolledSBL, ts.UnrolledJIEADM, partial(ts.JIEADM, tol=0)])
def test_a_fixed_number_of_steps_reads_nothing_in_the_loop(gpu, make, array):
    x, reads = simulate(3).cube.to(DEVICE), []
    for steps in (1, 4):
        length = {"layers" if make in (ts.UnrolledSBL, ts.UnrolledJIEADM) else "max_iter": steps}
        solver, gpu.reads = make(ts.Dictionary(6, 5, array=array), **length).to(DEVICE), 0
        solver(x)
        reads.append(gpu.reads)
    assert reads[0] == reads[1] <= 2


@pytest.mark.parametrize("lost", [False, True], ids=["whole", "a pulse lost"])
def test_the_recursive_inverse_agrees_and_reads_nothing_in_the_loop(gpu, lost):
    x, mask, reads = simulate(2, 2).cube, torch.arange(6) != 2 if lost else None, []
    with recursion(True):
        for layers in (3, 6):
            model = ts.UnrolledSBL(ts.Dictionary(6, 5), layers, 1.0, width=0)
            here = ts.AMF.weights(model(x, None, mask), 0.3)
            model, there = model.to(DEVICE), x.to(DEVICE)
            model.validate, gpu.reads = False, 0
            found = ts.AMF.weights(model(there, None, mask), 0.3)
            found.abs().sum().backward()
            reads.append(gpu.reads)
            assert_close(found.cpu(), here, atol=1e-5, rtol=1e-5)
    assert reads[0] == reads[1] <= 3 * lost


@pytest.mark.parametrize("detector", [ts.AMF(2), ts.AutoAMF(2)], ids=["amf", "auto"])
def test_detect_agrees_without_a_whole_covariance(gpu, detector):
    cube = simulate(14, (), 8, 5, targets=[ts.Target(0.35, 0, 20, 6)], coupling_db=-30).cube
    cube[:, 7] = 0
    with recursion(True):
        here, there = (
            ts.detect(cube.to(device), ts.SBL(ts.Dictionary(8, 5, 16, 10), max_iter=2).to(device), detector)
            for device in (CPU, DEVICE)
        )
    assert_close(there.statistic_db.cpu().clamp_min(-20), here.statistic_db.clamp_min(-20), atol=1e-2, rtol=0)


def test_a_gpu_is_asked_less_often_as_the_iterations_go_on():
    asked = {device: [done for done in range(1, 500) if worth_asking(device, done)] for device in (DEVICE, CPU)}
    assert asked == {DEVICE: [25, 50, 100, 200, 400], CPU: list(range(25, 500, 25))}


@pytest.mark.slow
@pytest.mark.parametrize("detector", DETECTORS, ids=lambda detector: type(detector).__name__)
def test_detect_agrees_on_a_damaged_cube(gpu, detector):
    drawn = simulate(30, (), 8, 5, targets=[ts.Target(0.35, 0, 30, 12)], coupling_db=-30, pulse_phase_deg=3)
    drawn.cube[3] = drawn.cube[:, 7] = 0
    here, there = (
        ts.detect(truth.cube, ts.JIEADM(ts.Dictionary(8, 5, 16, 10), max_iter=20).to(device), detector, truth=truth)
        for device in ("cpu", DEVICE)
        for truth in [drawn.map(lambda part, device=device: part.to(device))]
    )
    assert there.statistic_db.device == DEVICE
    assert_close(there.statistic_db.cpu().clamp_min(-20), here.statistic_db.clamp_min(-20), atol=1e-3, rtol=0)
    assert astuple(there.peaks[0])[:4] == pytest.approx(astuple(here.peaks[0])[:4], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "detector"),
    [
        (ts.UnrolledJIEADM.pretrained, ts.MedianCFAR()),
        (partial(ts.UnrolledJIEADM.pretrained, name="joint"), ts.AMF(2)),
        (ts.JIEADM, ts.AutoAMF()),
        *((ts.JIEADM, one) for one in SLOW_ON_MANY_CELLS),
    ],
    ids=lambda one: type(one).__name__ if isinstance(one, ts.Detector) else "",
)
def test_detect_seldom_waits_on_a_thousand_cells(gpu, make, detector):
    """With the paper's 50 Doppler bins. A threshold from null cells needs more of those, the fewer bins there are."""
    targets = [ts.Target(0.35, 0, 30, cell) for cell in range(20, 1000, 70)]
    cube, solver = (
        simulate(1000, (), 6, 5, targets=targets).cube.to(DEVICE),
        make(ts.Dictionary(6, 5, 50, 5)).to(DEVICE),
    )
    gpu.reads = 0
    found = ts.detect(cube, solver, detector)
    assert gpu.reads < 100
    assert {found.statistic_db.device, found.gain_phase.device, found.filter.weights.device} == {DEVICE}


@pytest.mark.slow
def test_detect_seldom_waits_where_it_follows_the_ridge(gpu):
    clutter, flight = ts.Clutter(40), ts.Flight(6000, 100, 6600, 75, crab_deg=90)
    cube, gpu.reads = simulate(1000, (), 16, 8, clutter=clutter, flight=flight).cube.to(DEVICE), 0
    assert "changes with range" in ts.detect(cube, detector=ts.AutoAMF()).model and gpu.reads < 100


def test_an_inspection_lies_beside_its_cube_and_comes_back_in_few_reads(gpu):
    cube = simulate(100, targets=[ts.Target(0.35, 0, 40, cell) for cell in range(10, 100, 20)]).cube.to(DEVICE)
    inspection, gpu.reads = ts.inspect_cube(cube), 0
    assert inspection.cube.device == DEVICE
    found = ts.detect(cube, detector=ts.ParametricAMF(), inspection=inspection)
    assert gpu.reads < 20 and found.peaks == ts.detect(cube.cpu(), detector=ts.ParametricAMF()).peaks != []


def test_a_users_own_classes_get_their_tensors_on_the_gpu(gpu):
    class Raised(ts.SampleMatrixAMF):
        def interference(self, solver, windows):
            covariance, gain_phase = super().interference(solver, windows)
            return covariance + torch.eye(30, device=DEVICE), gain_phase

    class White(Model):
        def __call__(self, training):
            covariance = torch.eye(30, device=DEVICE) * (1 + 0 * training[:, :1, :1, 0])
            return Precision.of_covariance(covariance.cdouble(), 6)

    for detector in (Raised(), ts.AutoAMF(candidates=[White()])):
        assert ts.detect(simulate(40).cube.to(DEVICE), detector=detector).threshold_db.device == DEVICE


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mean removed, then taper", "joined bursts", "spikes", "late channels", "sea"])
def test_a_processed_recording(gpu, kind):
    cube = recorded(ts.Scene(ts.Radar(8, 4), ts.Clutter(40)), 0, (ROUTINE | HARD)[kind]).cube
    detector = ts.ParametricAMF(spatial="all", pfa=1e-6, follow_range=False)
    here, there = (ts.detect(cube.to(device), detector=detector) for device in ("cpu", DEVICE))
    assert there.findings and [one.kind for one in there.findings] == [one.kind for one in here.findings]
    assert there.sensitivity.snr_db.device == DEVICE
    assert there.sensitivity.typical_db == pytest.approx(here.sensitivity.typical_db, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mean removed, then taper", "two-pulse canceller", "gain jitter"])
def test_a_longer_processed_recording_is_inspected_alike(gpu, kind):
    cube = recorded(ts.Scene(ts.Radar(32, 6), ts.Clutter(40)), 1, (ROUTINE | HARD)[kind]).cube
    here, there = ts.inspect_cube(cube), ts.inspect_cube(cube.to(DEVICE))
    assert [one.message for one in there.findings] == [one.message for one in here.findings]
    assert there.noise_power == pytest.approx(here.noise_power, rel=0.02)


def test_a_long_oversampled_cpi(gpu):
    cube = simulate(24, (), 40, 8, targets=[ts.Target(0.35, 0, 30, 12)]).cube.repeat_interleave(3, 0)
    cube[:, 9] = 0
    here, there = (ts.detect(cube.to(device), detector=ts.AutoAMF()) for device in ("cpu", DEVICE))
    assert astuple(there.peaks[0])[1:4] == pytest.approx(astuple(here.peaks[0])[1:4], abs=1e-3)


@pytest.mark.parametrize("given", [False, True], ids=["followed", "given"])
def test_a_flight_with_changing_gain(gpu, given):
    radar, flight = ts.Radar(8, 4), ts.Flight(6000, 100, 6600, 150, 90)
    changes = {"flight": flight, "receiver_gain_db": [(0, -20), (40, 0)], "targets": [ts.Target(-0.3, 0, 15, 20)]}
    cube = simulate(40, (), 8, 4, clutter=ts.Clutter(40, spreading=3), **changes).cube
    detector = ts.AMF(4, flight=flight, radar=radar) if given else ts.AutoAMF()
    here, there = (
        ts.detect(cube.to(device), ts.SBL(ts.Dictionary(8, 4, 16, 8), max_iter=2).to(device), detector)
        for device in ("cpu", DEVICE)
    )
    assert given or ("changes with range" in there.model and "divided out" in there.model)
    assert_close(there.statistic_db.cpu().clamp_min(-20), here.statistic_db.clamp_min(-20), atol=1e-2, rtol=0)


def test_the_simulator_makes_the_same_of_the_same_draws(gpu, monkeypatch):
    monkeypatch.setattr(emulated.Generator, "seed_shift", 0)
    some = ts.Scatterers(0.3, 20)
    clutter = ts.Clutter(motion=1, texture_shape=1, range_slope_db=10, transmit_elements=4)
    scene = ts.Scene(ts.Radar(6, 5), clutter, 0.1, 0.1, 2, [ts.Target(0.3)], [ts.Jammer(0.2)], some, some, 0.02, -20, 2)
    here, there = (scene.simulate(4, 2, generator=seeded_generator(0, device=device)) for device in ("cpu", DEVICE))
    assert there.cube.device == DEVICE
    assert_close((there.cube.cpu(), there.covariance().cpu()), (here.cube, here.covariance()))


@pytest.mark.parametrize(
    "study",
    [
        partial(evaluation.DetectionStudy, threshold_trials=2),
        evaluation.RankingStudy,
        evaluation.FilterStudy,
        evaluation.ProfileStudy,
        partial(evaluation.FalseAlarmStudy, range_cells=20),
    ],
)
def test_studies_agree(gpu, study, tmp_path):
    method = evaluation.Method("m", partial(ts.JIEADM, max_iter=10), ts.AMF())
    for device in ("cpu", "cuda"):
        case = evaluation.Case("c", ts.Scene(ts.Radar(4, 4), coupling_db=-30))
        evaluation.run_study(study(trials=2, device=device), [case], [method], tmp_path / device)
    for path in (tmp_path / "cpu").rglob("*.npz"):
        here, there = (
            evaluation.store.read_block(p) for p in (path, tmp_path / "cuda" / path.relative_to(tmp_path / "cpu"))
        )
        assert_close(
            *({k: v for k, v in side.items() if k != "seconds"} for side in (there, here)), atol=0.05, rtol=1e-2
        )


@pytest.mark.parametrize(
    "study",
    [
        partial(evaluation.DetectionStudy, threshold_trials=11),
        evaluation.FilterStudy,
        evaluation.ProfileStudy,
        partial(evaluation.FewCellsStudy, training_cells=[2]),
    ],
)
def test_a_gpu_goes_on_with_a_study_of_the_cpu_and_measures_its_blocks_at_once(gpu, study, tmp_path, monkeypatch):
    cases = [evaluation.Case("c", ts.Scene(ts.Radar(4, 3), coupling_db=-30))]
    methods = [evaluation.Method("m", partial(ts.JIEADM, max_iter=5), ts.AMF())]
    evaluation.run_study(study(trials=33), cases, methods, tmp_path / "whole")
    evaluation.run_study(study(trials=33), cases, methods, tmp_path / "resumed", shard=1, shards=4)

    sizes, there = [], study(trials=33, device="cuda")
    measure = there.measure
    monkeypatch.setattr(there, "measure", lambda *arguments: (sizes.append(arguments[-1].size), measure(*arguments))[1])
    evaluation.run_study(there, cases, methods, tmp_path / "resumed")
    assert len(sizes) == len(there.streams()) and sizes[-1] > 20
    for path in (tmp_path / "whole").rglob("*.npz"):
        other = tmp_path / "resumed" / path.relative_to(tmp_path / "whole")
        expected, found = (evaluation.store.read_block(one) | {"seconds": 0} for one in (path, other))
        assert_close(found, expected, atol=0.01, rtol=1e-3)


@pytest.mark.parametrize("loss", [training.SupervisedLoss(sinr=1), training.SelfSupervisedLoss()])
def test_a_training_step_agrees(gpu, loss):
    batch, weights = training.SimulatedScenes(ts.Radar(6, 5), covariance=True).batch("train", 0), []
    for device in ("cpu", DEVICE):
        model = ts.UnrolledJIEADM(ts.Dictionary(6, 5), 3, rms=30.0, adaptive=True).to(device)
        sum(loss(model, training.Batch(*(part.to(device) for part in batch))).values()).backward()
        torch.optim.SGD(model.parameters(), 0.01, foreach=False).step()
        weights.append(model.offsets["beta"].detach().cpu())
    assert weights[0].any()
    assert_close(*weights)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("measured", [False, True])
def test_the_detection_loss_agrees(gpu, joint, measured):
    cells = training.MeasuredCells(simulate(30).cube.to(DEVICE), 1.0, 3, windows=True)
    batch = (cells if measured else training.SimulatedScenes(ts.Radar(6, 5), steering=True)).batch("train", 0)
    assert not any(map(emulated.remote, [*batch, *cells.stretches.values()]))  # A loader's workers can take these.
    losses = []
    for device in ("cpu", DEVICE):
        model = ts.UnrolledJIEADM(ts.Dictionary(6, 5), 3, rms=30.0, joint=joint).to(device)
        moved = batch._make(part if part is None else part.to(device) for part in batch)
        losses.append(training.DetectionLoss()(model, moved)["detection"].detach().cpu())
    assert_close(*losses, atol=1e-3, rtol=0)


@pytest.mark.parametrize("simulated", [False, True], ids=["mixtures", "simulations"])
def test_a_threshold_from_null_cells_is_the_same(gpu, simulated):
    drawn, solver = simulate(30), ts.JIEADM(SMALL, max_iter=5)
    here, there = (
        ts.detect(drawn.cube.to(device), solver, ts.D3LS(pfa=0.05), scene=drawn.scene if simulated else None)
        for device in ("cpu", DEVICE)
    )
    assert_close(there.threshold_db.cpu(), here.threshold_db)


def test_one_seed_gives_the_detect_command_one_threshold(gpu, cli):
    small = ("radar.pulses=6", "radar.elements=4", "solver.max_iter=5", "detector=median_cfar", "detector.pfa=0.05")
    here, there = (cli("detect", f"device={name}", *small, "figures=false", out=name).out for name in ("cpu", "cuda"))
    assert re.findall(".* dB for Pfa 0.05, from", there) == re.findall(".* dB for Pfa 0.05, from", here) != []


@pytest.mark.parametrize("name", ["cpu", pytest.param("cuda", marks=pytest.mark.slow)])
def test_the_check_command(name, cli, request):
    if name == "cuda":
        request.getfixturevalue("gpu")
    small = ("problems=1", "rounds=1", "compiled=false", "radar.pulses=4", "radar.elements=4")
    run = cli("check", f"device={name}", *small)
    assert "All results agree" in run.out and "AutoAMF" in run.out


@pytest.mark.parametrize("name", SOLVERS)
def test_solvers_agree_on_a_learned_dictionary(gpu, name):
    make, x = SOLVERS[name][0], simulate(batch=2).cube
    here, there = (make(flawed(6, ts.Array.circular(5), 12, 30)).to(device)(x.to(device)) for device in ("cpu", DEVICE))
    assert there.covariance().device == DEVICE
    assert_close(there.profile.cpu(), here.profile, atol=1e-6, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "detector", [ts.AutoAMF(), ts.AMF(pfa=1e-3), ts.MedianCFAR(threshold_db=20), ts.PostDopplerAMF()]
)
def test_detect_agrees_on_a_plane(gpu, detector):
    array, targets = ts.Array.planar(3, 2, 0.8), [ts.Target(0.35, spatial, 20, 12) for spatial in (0, -0.25)]
    cube = simulate_on(array, 30, targets=targets, dtype=torch.complex128).cube
    here, there = (
        ts.detect(cube.to(device), ts.JIEADM(flawed(6, array, 12, 40), max_iter=20).to(device), detector)
        for device in ("cpu", DEVICE)
    )
    assert there.statistic_db.device == DEVICE and here.peaks
    assert there.peaks[0].direction == pytest.approx(here.peaks[0].direction, abs=0.01)

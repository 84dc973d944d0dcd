"""Training through a detector's statistic, and fine-tuning."""

import copy
import math

import pytest
import torch
from torch.testing import assert_close

import torchstap as ts
from tests.helpers import scanned, simulate
from tests.helpers.lista import Classic
from torchstap.training import (
    DetectionLoss,
    MeasuredCells,
    SceneRanges,
    SelfSupervisedLoss,
    SimulatedScenes,
    UnrolledTraining,
    fit,
)
from torchstap.training.fine_tuning import held_out_margins

pytestmark = pytest.mark.filterwarnings("ignore")
SMALL = ts.Dictionary(6, 5, 12, 10)


@pytest.mark.parametrize("floor", [1.0, 0.0])
@pytest.mark.parametrize("beta", [0.1, 0.3])
def test_gradients_through_the_median_cfar_are_those_of_finite_differences(floor, beta):
    cube, detector = simulate(9).cube, ts.MedianCFAR(4, 2, floor=floor)
    model = ts.UnrolledJIEADM(SMALL, 3, beta, rms=10.0, backend="torch").double()
    finite = scanned(detector, model, cube).isfinite()
    assert finite.any() and not finite.all()  # Some windows are empty.
    scanned(detector, model, cube)[finite].sum().backward()
    for name, weight in model.offsets.items():
        sums = []
        for change in (1e-7, -2e-7):
            weight.data += change
            sums.append(scanned(detector, model, cube)[finite].sum().item())
        weight.data += 1e-7
        assert weight.grad.sum().item() == pytest.approx((sums[0] - sums[1]) / 2e-7, rel=1e-3), name


def test_in_noise_the_levels_are_those_of_the_matched_filter():
    ranges = SceneRanges(cnr_db=(-60, -60), error=(0, 0), target_rate=0)
    batch = SimulatedScenes(ts.Radar(6, 5), ranges, steering=True, batch_size=40).batch("test", 0)
    silent = Classic(SMALL).requires_grad_(False)
    silent.gain *= 0  # Its covariance is the noise's, and so is the true one.
    empty, target = (level.expm1().mean().item() for level in DetectionLoss(ts.AMF(), snr_db=20).levels(silent, batch))
    assert (empty, target) == (pytest.approx(1, rel=0.1), pytest.approx(101, rel=0.03))


def test_on_measured_cells_a_calibration_that_drifts_loses_its_targets():
    class Squinting(ts.JIEADM):
        def recover(self, x, live):
            found = super().recover(x, live)  # The same fit, seen a beam further over.
            ramp = torch.exp(-2j * torch.pi * torch.arange(5) / 5)
            return found._replace(profile=found.profile.roll(2, -1), gain_phase=found.gain_phase * ramp)

    cells = MeasuredCells(simulate(50).cube, 1.0, 5, windows=True)
    true, squinting = (held_out_margins(kind(SMALL), cells, DetectionLoss(ts.AMF())) for kind in (ts.JIEADM, Squinting))
    assert (squinting < true - 3).all()


@pytest.mark.parametrize("joint", [False, True])
def test_training_through_the_statistic_finds_more_on_other_scenes(tmp_path, joint):
    data = SimulatedScenes(
        ts.Radar(6, 5), SceneRanges(snapshots=(6, 6)), steering=True, held_out_batches=1, batch_size=8
    )
    model = ts.UnrolledJIEADM(ts.Dictionary(6, 5), 4, beta=0.1, rms=30.0, joint=joint)

    @torch.no_grad()
    def loss():
        return sum(DetectionLoss()(model, data.batch("test", index))["detection"] for index in range(8)) / 8

    before = loss()
    fit(UnrolledTraining(model, DetectionLoss(), 0.2), data, tmp_path, 20, accelerator="cpu")
    assert loss() < before - 0.5


@pytest.mark.parametrize("snapshots", [1, 2, 5, 6, 10, 13])
def test_measured_windows_keep_their_guards_and_their_split(snapshots):
    cube = (torch.arange(1.0, 10 * snapshots + 1)[:, None, None] + 0j).expand(-1, 6, 5)
    data, seen = MeasuredCells(cube, 1.0, snapshots, windows=True, batch_size=30), []
    for split in ("train", "validation", "test"):
        for batch in (data.batch(split, 0), *data.every_window(split)):
            training, tested = batch.x[..., 0, 0].real, batch.cells[..., 0, 0].real
            assert (training[:, :, None] - tested[:, None]).abs().min() > min(3, (snapshots - 1) // 2)
            assert all(len(row.unique()) == snapshots for row in training)
            seen.append((split, {*training.flatten().tolist(), *tested.flatten().tolist()}))
    assert not any(a & b for first, a in seen for second, b in seen if first != second)


def test_data_and_detectors_that_cannot_serve_are_named():
    with pytest.raises(ts.InputError, match=r"MeasuredCells\(windows=True\)"):
        DetectionLoss()(Classic(SMALL), MeasuredCells(simulate(20).cube, 1.0, 2).batch("train", 0))
    with pytest.raises(ts.InputError, match="a detector that uses the solver"):
        DetectionLoss(ts.SampleMatrixAMF())


def loaded(model, tmp_path):
    model.save(tmp_path / "start.pt")
    return type(model).pretrained(model.dictionary, tmp_path / "start.pt")


def test_fine_tuning_that_harms_is_undone(tmp_path):
    cells = MeasuredCells(simulate(50).cube, 1.0, 5, steps_per_epoch=4, held_out_batches=1)
    model = ts.UnrolledJIEADM.pretrained(ts.Dictionary(6, 5), "joint")
    before = copy.deepcopy(model.state_dict())
    with pytest.warns(ts.DataWarning, match="starting weights are kept: .* gain -"):
        fit(UnrolledTraining(model, lambda m, _: m.offsets["tau"].sum(), 1.0), cells, tmp_path, 4, accelerator="cpu")
    assert_close(model.state_dict(), before, atol=0, rtol=0)
    assert ts.UnrolledJIEADM.pretrained(SMALL, tmp_path / "checkpoints/best.ckpt").offsets["tau"].mean() < -1


def test_fine_tuning_that_cannot_be_judged_says_so(tmp_path):
    cells, model = MeasuredCells(simulate(20).cube, 1.0, 2, held_out_batches=1), loaded(Classic(SMALL), tmp_path)
    module, judge = UnrolledTraining(model, lambda m, _: m.threshold.sum()), DetectionLoss(ts.AMF(memory_gb=0.1))
    with pytest.warns(ts.DataWarning, match="could not be judged: .* over the limit"):
        fit(module, cells, tmp_path, 1, judge=judge, accelerator="cpu")
    assert (model.threshold < 0.01).all()


def test_fine_tuning_that_helps_is_kept_and_helps_on_another_cube(tmp_path):
    cubes = [simulate(100, seed=seed).cube for seed in (0, 1)]
    own, other = (MeasuredCells(cube, 1.0, 10, windows=True, steps_per_epoch=10, held_out_batches=2) for cube in cubes)
    model = loaded(ts.UnrolledJIEADM(ts.Dictionary(6, 5), 4, beta=1.0, rms=30.0, joint=True), tmp_path)
    before = held_out_margins(model, other, DetectionLoss())
    fit(UnrolledTraining(model, DetectionLoss(), 0.3), own, tmp_path, 20, accelerator="cpu")
    assert (held_out_margins(model, other, DetectionLoss()) > before + 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["base", "joint"])
def test_on_mountaintop_the_self_supervised_loss_does_no_harm(mountaintop, tmp_path, name):
    def margin():
        detector = (ts.AMF if model.joint else ts.MedianCFAR)(spatial=0.117, threshold_db=0)
        by_cell = ts.detect(cube, model, detector).statistic_db.amax((1, 2))
        return by_cell[145:148].max() - by_cell.index_fill(0, torch.arange(143, 150), -math.inf)[8:-8].max()

    measured = ts.read_mountaintop(mountaintop)
    cube, model = (
        measured.samples / measured.noise_power**0.5,
        ts.UnrolledJIEADM.pretrained(ts.Dictionary(16, 14), name),
    )
    cells, before = (
        MeasuredCells(cube, 1.0, 6, [[130, 162]], batch_size=1, steps_per_epoch=40, held_out_batches=6),
        margin(),
    )
    fit(UnrolledTraining(model, SelfSupervisedLoss()), cells, tmp_path, 40, accelerator="cpu")
    assert margin() > before - 0.01

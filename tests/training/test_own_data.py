"""Training on a user's loaders, recordings and scenes."""

import math

import lightning
import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, default_collate

import torchstap as ts
from tests.helpers import db, simulate
from tests.helpers.emulated import DEVICE
from tests.helpers.flights import write_flight
from torchstap.training import (
    DetectionLoss,
    HeldOutLoss,
    RecordedCells,
    SceneRanges,
    SelfSupervisedLoss,
    SimulatedScenes,
    SinrLoss,
    SupervisedLoss,
    UnrolledTraining,
    compare_runs,
    fit,
    read_log,
)
from torchstap.training.posing import as_batch

pytestmark = pytest.mark.filterwarnings("ignore")
SMALL = ts.Dictionary(6, 5)
AXES = ["range", "pulse", "element"]


def model(**options):
    return ts.UnrolledJIEADM(SMALL, 3, rms=30.0, **options)


def items(count=8, seed=0, scale=1.0):
    truth = simulate(10, count, seed=seed, dtype=torch.complex64)
    return [
        {"x": scale * x.numpy(), "gain_phase": c.numpy(), "file": "a"}
        for x, c in zip(truth.cube, truth.gain_phase, strict=True)
    ]


def terms(loss, some, solver=None):
    solver = solver or model()
    return UnrolledTraining(solver, loss).losses(solver, as_batch(default_collate(some), solver))


def test_a_loader_of_dicts_trains_a_better_calibration(tmp_path):
    module, test = UnrolledTraining(model(), learning_rate=0.1), simulate(10, 20, seed=9, dtype=torch.complex64)

    def error_db():
        return db(ts.calibration_error(test.gain_phase, module.model(test.cube).gain_phase).median())

    before = error_db()
    fit(module, DataLoader(items(40), 4), tmp_path, 30, validation=DataLoader(items(4, 1), 4))
    assert error_db() < before - 2
    assert read_log(tmp_path).step.tolist() == [10, 20, 30] and (tmp_path / "checkpoints/best.ckpt").exists()


def test_without_validation_it_logs_resumes_and_refuses_other_data(tmp_path):
    for steps in (3, 6):
        trainer = fit(UnrolledTraining(model()), DataLoader(items(), 4), tmp_path, steps)
    log = read_log(tmp_path)
    assert trainer.global_step == log.step.max() == 6 and log.train_loss.notna().all()
    assert compare_runs(tmp_path).table.last_step.tolist() == [6]
    assert ts.UnrolledJIEADM.pretrained(SMALL, tmp_path / "checkpoints/last.ckpt").offsets["beta"].any()
    with pytest.raises(ts.InputError, match=r"another data\.training\.first"):
        fit(UnrolledTraining(model()), DataLoader(items(seed=1), 4), tmp_path, 9)


def test_any_data_module_serves_and_a_users_loss_sees_its_own_keys(tmp_path):
    class Mine(lightning.LightningDataModule):
        def setup(self, stage):
            self.items = items()

        def train_dataloader(self):
            return DataLoader(self.items, 2, shuffle=True)

        def val_dataloader(self):
            return DataLoader(self.items, 8)

    seeds = {True: [], False: []}

    def loss(solver, batch):
        assert set(batch["file"]) == {"a"} and batch.x is batch["x"]
        seeds[solver.training].append(int(batch.seed))
        return SelfSupervisedLoss()(solver, batch)

    fit(UnrolledTraining(model(), loss), Mine(), tmp_path, 8)
    assert len(set(seeds[True])) == 8 and len(seeds[False]) == 2 and len(set(seeds[False])) == 1


@pytest.mark.parametrize("loss", [SupervisedLoss(), SelfSupervisedLoss(), HeldOutLoss()])
def test_the_datas_unit_does_not_matter(loss):
    expected = terms(loss, items(4))
    assert_close(terms(loss, items(4, scale=1e-3)), expected, atol=0.5, rtol=0)  # The noise is estimated.
    told = [item | {"noise_power": 49.0} for item in items(4, scale=7.0)]
    assert_close(terms(loss, told), expected, atol=0.02, rtol=0)


@pytest.mark.parametrize("loss", [SupervisedLoss(sinr=1.0), SinrLoss(), DetectionLoss()])
def test_dicts_with_all_labels_give_the_loss_of_our_own_batch(loss):
    batch = SimulatedScenes(ts.Radar(6, 5), steering=True).batch("train", 0)
    shared = {"doppler": batch.doppler, "spatial": batch.spatial.item(), "seed": batch.seed, "noise_power": 1}
    names = ("x", "signal", "gain_phase", "target_doppler", "covariance", "steering")
    some = [{name: getattr(batch, name)[number] for name in names} | shared for number in range(3)]
    solver = model()
    assert_close(
        terms(loss, some), UnrolledTraining(solver, loss).losses(solver, batch), atol=1e-3, rtol=0, check_dtype=False
    )


def test_the_supervised_loss_has_the_terms_whose_labels_are_there():
    some = items(2)
    assert set(terms(SupervisedLoss(), some)) == {"calibration", "loss"}
    marked = [{"x": item["x"], "target_doppler": np.r_[0.4, [np.nan] * 9]} for item in some]
    assert set(terms(SupervisedLoss(), marked)) == {"contrast", "loss"}


@pytest.mark.parametrize(
    ("loss", "change", "message"),
    [
        (SupervisedLoss(), {"gain_phase": None}, "one of the labels 'gain_phase', 'signal', 'target_doppler'"),
        (SupervisedLoss(sinr=1), {}, "needs the label 'covariance'"),
        (SinrLoss(), {}, "labels 'covariance', 'steering'"),
        (DetectionLoss(), {}, "needs the label 'cells'"),
        (SupervisedLoss(), {"x": None}, r"under 'x', and the loader gives the keys \['gain_phase'"),
        (SupervisedLoss(), {"x": np.ones((6, 5), complex)}, "problem, snapshot, pulse, element"),
        (SupervisedLoss(), {"x": np.full((2, 6, 5), np.nan, complex)}, "NaN"),
        (SupervisedLoss(), {"gain_phase": np.ones(4)}, r"has the shape \(4,\) in each item; expected \(5\)"),
        (SupervisedLoss(), {"target_doppler": np.full(10, 250.0)}, "normalised frequencies"),
    ],
)
def test_what_is_lacking_or_wrong_is_named(loss, change, message):
    some = [{key: value for key, value in (item | change).items() if value is not None} for item in items(2)]
    with pytest.raises(ts.InputError, match=message):
        terms(loss, some)


def test_what_is_no_loader_of_dicts_is_refused(tmp_path):
    for data, message in [(items(), "into a DataLoader"), (DataLoader([(1, 2)]), "must be a dict")]:
        with pytest.raises(ts.InputError, match=message):
            fit(UnrolledTraining(model()), data, tmp_path, 2)


@pytest.mark.parametrize("loss", [SupervisedLoss(), DetectionLoss(ts.AMF(), snr_db=-30), DetectionLoss(snr_db=-30)])
def test_a_real_target_counts_where_its_labels_put_it(loss):
    truth = simulate(11, 4, dtype=torch.complex64, targets=[ts.Target(0.3, -0.25, 5, 0)])

    def with_labels(doppler, spatial):
        if isinstance(loss, SupervisedLoss):
            labels = {"target_doppler": np.r_[doppler, [np.nan] * 10], "target_spatial": np.full(11, spatial)}
            some = [{"x": x, **labels} for x in truth.cube]
        else:
            labels = {"cell_doppler": np.array([doppler, np.nan]), "cell_spatial": np.array([spatial, np.nan])}
            some = [{"x": x[2:], "cells": x[:2], **labels} for x in truth.cube]
        return terms(loss, some, ts.UnrolledJIEADM.pretrained(SMALL))["loss"]

    assert with_labels(0.3, -0.25) < min(with_labels(0.3, 0.1), with_labels(-0.4, -0.25)) - 2


@pytest.fixture
def recording(tmp_path):
    write_flight(tmp_path, 10, pulses=(8, 10), snr_db=-5)
    return ts.Recording(tmp_path / "flight", AXES, targets=tmp_path / "targets.csv", noise_power=2500)


@pytest.mark.parametrize("windows", [False, True])
def test_whole_cpis_are_held_out_and_only_labelled_cells_hold_a_target(recording, windows):
    data = RecordedCells(recording, windows=windows, batch_size=16)
    assert data.cpis == {"train": range(6), "validation": range(6, 8), "test": range(8, 10)}
    cubes = [cube.samples / 50 for cube in recording]

    def origin(cell):
        """Its CPI and its range cell. Repairs may have changed it a little."""
        misses = [(cube - cell).flatten(1).norm(dim=1) if cube.shape[1:] == cell.shape else None for cube in cubes]
        return min((miss.min(), cpi, int(miss.argmin())) for cpi, miss in enumerate(misses) if miss is not None)[1:]

    for split, numbers in data.cpis.items():
        batch = data.batch(split, 3)
        tested, doppler = (batch["cells"], batch["cell_doppler"]) if windows else (batch["x"], batch["target_doppler"])
        assert 2 < (~doppler.isnan()).sum() < 14
        for problem in range(16):
            places = [origin(cell) for cell in tested[problem]]
            for (cpi, cell), marked in zip(places, doppler[problem].tolist(), strict=True):
                (target,) = recording.targets(cpi)
                assert cpi in numbers
                assert abs(cell - target.range_cell) > 3 if math.isnan(marked) else (cell, marked) == target[1:3]
            for cpi, cell in map(origin, batch["x"][problem]) if windows else ():
                assert all(abs(cell - other) > 3 for _, other in places) and abs(cell - (35 - cpi)) > 3


def test_a_bad_cpi_is_passed_over_and_a_changed_one_ends_the_run(recording, tmp_path):
    recording.file(2).write_bytes(b"")

    def train(steps):
        data = RecordedCells(recording, windows=True, batch_size=1, held_out_batches=1)
        return fit(UnrolledTraining(model(), DetectionLoss()), data, tmp_path / "run", steps)

    with pytest.warns(ts.DataWarning, match="CPI 2 .* is passed over"):
        assert train(12).global_step == 12
    np.save(recording.file(3), np.load(recording.file(5)))
    with pytest.raises(ts.InputError, match=r"data\.recording\.content"):
        train(14)


def test_fine_tuning_on_a_recording_is_judged_on_its_held_out_cpis(recording, tmp_path):
    tuned = ts.UnrolledJIEADM.pretrained(ts.Dictionary(8, 6))
    before, data = tuned.weights_digest(), RecordedCells(recording, batch_size=1, held_out_batches=1)
    with pytest.warns(ts.DataWarning, match="starting weights are kept"):
        fit(UnrolledTraining(tuned, learning_rate=1e-4), data, tmp_path / "run", 2)
    assert tuned.weights_digest() == before


SCENES = [
    ts.Scene(ts.Radar(4, 3), jammers=[ts.Jammer(0.3, 40)], noise_power=9.0, coupling_db=-15, position_error=0.03),
    ts.Scene(ts.Radar(4, array=ts.Array.planar(2, 2)), flight=ts.Flight(3000, 100, 3500, 50)),
]


@pytest.mark.parametrize("scene", SCENES)
def test_the_batches_of_a_given_scene_fit_their_own_truth(scene):
    data = SimulatedScenes(scene, SceneRanges(snapshots=(3, 3), target_snr_db=(30, 30)), steering=True, batch_size=300)
    batch = data.batch("train", 0)
    assert_close(batch.x, data.batch("train", 0).x)
    assert (batch.x - batch.gain_phase[:, None, None] * batch.signal).abs().square().mean() == pytest.approx(
        1, abs=0.05
    )
    cell, empty = batch.x[:, 1].flatten(1).cdouble(), batch.target_doppler[:, 1].isnan()
    white = torch.linalg.vecdot(cell, torch.linalg.solve(batch.covariance, cell)).real / cell.shape[1]
    assert white[empty].mean() == pytest.approx(1, abs=0.08) and white[~empty].median() > 20
    assert (~empty).float().mean() == pytest.approx(0.3, abs=0.08)
    assert batch.steering.shape == (300, 32, *batch.x.shape[2:])
    if scene.jammers:
        assert db(batch.x.abs().square().mean()) > 39


def test_a_given_scene_and_labelled_cells_reach_a_device(gpu, recording):
    solver = ts.UnrolledJIEADM(ts.Dictionary(4, 3), 2, backend="torch").to(DEVICE)
    batch = SimulatedScenes(SCENES[0], steering=True).batch("train", 0, DEVICE)
    assert UnrolledTraining(solver).losses(solver, batch)["loss"].device == batch.covariance.device == DEVICE
    solver = ts.UnrolledJIEADM(ts.Dictionary(8, 6), 2, backend="torch").to(DEVICE)
    for loss in (SupervisedLoss(), DetectionLoss()):
        batch = RecordedCells(recording, windows=isinstance(loss, DetectionLoss), batch_size=2).batch("train", 0)
        moved = as_batch({name: value.to(DEVICE) for name, value in batch.items()}, solver)
        assert UnrolledTraining(solver, loss).losses(solver, moved)["loss"].device == DEVICE

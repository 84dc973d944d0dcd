"""A run that is resumed is the same run, and ends where an unbroken one would."""

import shutil
from functools import partial

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.testing import assert_close

import torchstap as ts
from tests.helpers import FIXTURES, simulate
from tests.helpers.lista import Lista
from torchstap.training import (
    MeasuredCells,
    SceneRanges,
    SelfSupervisedLoss,
    SimulatedScenes,
    SupervisedLoss,
    UnrolledTraining,
    fit,
    read_log,
    recipe,
)

pytestmark = pytest.mark.filterwarnings("ignore")
SMALL = ts.Dictionary(4, 4, 8, 8)
SHORT = {"steps_per_epoch": 2, "held_out_batches": 1, "batch_size": 1}


def scenes(**options):
    return SimulatedScenes(**{"radar": ts.Radar(4, 4)} | SHORT | options)


def module(loss=None, **options):
    return UnrolledTraining(Lista(SMALL), loss or SupervisedLoss(0, 1, 0), **options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_other_settings_are_refused_before_anything_is_written(tmp_path):
    fit(module(), scenes(), tmp_path, 2)
    before = contents(tmp_path)
    for other, data, options, named in (
        (module(), scenes(seed=1), {}, "data.seed"),
        (module(), scenes(batch_size=2), {}, "data.batch_size"),
        (module(), scenes(radar=ts.Radar(5, 4)), {}, "data.radar.pulses"),
        (module(), scenes(ranges=SceneRanges(cnr_db=(40, 50))), {}, "data.ranges.cnr_db"),
        (module(SupervisedLoss(0, 2, 0)), scenes(), {}, "loss.fit"),
        (module(SelfSupervisedLoss()), scenes(), {}, "loss.kind"),
        (module(warmup=3), scenes(), {}, "warmup"),
        (module(), scenes(), {"accumulate_grad_batches": 2}, "accumulate_grad_batches"),
    ):
        with pytest.raises(ts.InputError, match=named):
            fit(other, data, tmp_path, 4, **options)
    assert contents(tmp_path) == before


def test_another_cube_or_other_starting_weights_are_refused(tmp_path):
    def run(cube_seed, weights, steps):
        cells = MeasuredCells(simulate(40, (), 4, 4, cube_seed).cube, 1.0, 4, **SHORT)
        model = Lista.pretrained(SMALL, tmp_path / weights)
        return fit(UnrolledTraining(model, lambda model, _: model.steps.sum()), cells, tmp_path / "run", steps)

    for name in ("a", "b"):
        model = Lista(SMALL)
        model.steps.data += name == "b"
        model.save(tmp_path / name)
    run(0, "a", 2)
    for seed, weights, named in ((1, "a", "data.stretches"), (0, "b", "init")):
        with pytest.raises(ts.InputError, match=named):
            run(seed, weights, 4)
    assert run(0, (tmp_path / "a").rename(tmp_path / "moved"), 4).global_step == 4


class Kill(lightning.Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            raise MemoryError


@pytest.mark.parametrize("killed_at", [3, 4, 7])
def test_early_stopping_a_plateau_and_a_warm_up_go_on_where_they_were(tmp_path, killed_at):
    def run(name, *more):
        # The loss falls and falls, which both take for a plateau, as they are told to look for a rise.
        plateau = partial(ReduceLROnPlateau, mode="max", patience=0, factor=0.5)
        training = module(lambda model, _: model.steps.sum(), optimizer=torch.optim.SGD, scheduler=plateau, warmup=5)
        stop = EarlyStopping("validation_loss", mode="max", patience=4)
        return fit(training, scenes(), tmp_path / name, 20, callbacks=[stop, *more]).global_step, training.state_dict()

    whole = run("whole")
    with pytest.raises(MemoryError):
        run("broken", Kill(killed_at))
    for _ in range(2):  # Once it has stopped, it stays so.
        assert_close(run("broken"), whole, atol=0, rtol=0)
    assert whole[0] == 10 and read_log(tmp_path / "broken").equals(read_log(tmp_path / "whole"))


@pytest.mark.parametrize("name", ["last", "best"])
def test_a_truncated_checkpoint_is_named(tmp_path, name):
    fit(module(), scenes(), tmp_path, 2)
    path = tmp_path / f"checkpoints/{name}.ckpt"
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(ts.InputError, match=f"{name}.ckpt is truncated"):
        fit(module(), scenes(), tmp_path, 2) if name == "last" else Lista.pretrained(SMALL, path)


def test_version_2_of_the_recipe_resumes(tmp_path):
    (tmp_path / "checkpoints").mkdir()
    path = shutil.copy(FIXTURES / "checkpoint_recipe_v2.ckpt", tmp_path / "checkpoints/last.ckpt")
    assert recipe.stored_in(torch.load(path))["task"]["data.seed"] == 0
    assert fit(UnrolledTraining(ts.UnrolledJIEADM(SMALL, 2)), scenes(), tmp_path, 4).global_step == 4


@pytest.mark.parametrize("learning", [1, -1], ids=["improving", "worsening"])
def test_the_best_is_judged_again_on_other_held_out_draws(tmp_path, monkeypatch, learning):
    def run(steps, luck):
        def loss(model, _):
            return model.steps.sum() if model.training else learning * model.steps.sum() + luck

        fit(module(loss, scheduler=None), scenes(), tmp_path, steps)

    run(2, luck=0)
    monkeypatch.setattr("torchstap.training.checkpoints.DRAWS_VERSION", 0)
    run(4, luck=learning * 10)
    assert torch.load(tmp_path / "checkpoints/best.ckpt")["global_step"] == (4 if learning == 1 else 2)


def test_on_the_same_draws_a_moved_run_keeps_its_stored_best_loss(tmp_path):
    fit(module(lambda model, _: model.steps.sum()), scenes(), tmp_path / "before", 2)
    moved = (tmp_path / "before").rename(tmp_path / "moved")
    fit(module(lambda model, _: model.steps.sum() + 30), scenes(), moved, 4)
    assert [torch.load(moved / f"checkpoints/{name}.ckpt")["global_step"] for name in ("best", "last")] == [2, 4]

"""Lightning's and torch's own parts, as `fit` and `UnrolledTraining` take them."""

import math
import shutil
from functools import partial

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.optim.lr_scheduler import ExponentialLR, ReduceLROnPlateau
from torch.testing import assert_close

import torchstap as ts
from tests.helpers import FIXTURES, simulate
from tests.lista import Classic, Lista
from torchstap.training import SimulatedScenes, SupervisedLoss, UnrolledTraining, compare_runs, fit, read_log

pytestmark = pytest.mark.filterwarnings("ignore")
SMALL = ts.Dictionary(4, 4, 8, 8)
FIT = SupervisedLoss(0, 1, 0)


def run(folder, steps, module=None, **options):
    data = SimulatedScenes(ts.Radar(4, 4), steps_per_epoch=3, held_out_batches=1, batch_size=1)
    return fit(module or UnrolledTraining(Lista(SMALL), FIT), data, folder, steps, accelerator="cpu", **options)


def stored(folder, name="last"):
    return torch.load(folder / f"checkpoints/{name}.ckpt", weights_only=True)


def test_the_steps_after_the_last_full_epoch_count(tmp_path):
    def falling(model, batch):
        seen.extend([int(batch.seed)] * model.training)
        return model.steps.sum()

    seen = []
    for steps, logged in ((5, [3, 5]), (10, [3, 5, 6, 9, 10])):
        run(tmp_path, steps, UnrolledTraining(Lista(SMALL), falling, scheduler=None))
        assert read_log(tmp_path).step.tolist() == logged
        assert stored(tmp_path)["global_step"] == stored(tmp_path, "best")["global_step"] == steps
    assert len(seen) == len(set(seen)) == 10


@pytest.mark.parametrize(
    ("options", "rates"),
    [
        ({}, [(1 + math.cos(math.pi * step / 6)) / 2 for step in range(6)]),
        ({"scheduler": None, "warmup": 3}, [0.25, 0.5, 0.75, 1, 1, 1]),
        ({"scheduler": partial(ExponentialLR, gamma=0.5), "warmup": 1}, [0.5, 0.5, 0.25, 0.125, 0.0625, 0.03125]),
        ({"scheduler": partial(ReduceLROnPlateau, mode="max", patience=0)}, [1] * 6 + [0.1] * 2),
    ],
    ids=["cosine", "warmup", "exponential", "plateau"],
)
def test_each_step_has_the_rate_of_its_schedule(tmp_path, options, rates):
    model = Lista(SMALL, 1)
    run(
        tmp_path,
        len(rates),
        UnrolledTraining(model, lambda m, _: m.steps.sum(), 0.1, optimizer=torch.optim.SGD, **options),
    )
    assert model.steps.item() == pytest.approx(-0.1 * sum(rates), rel=1e-4)  # Every gradient is 1.


def test_a_run_is_not_carried_on_with_other_parts_in_silence(tmp_path):
    run(tmp_path, 3)
    for part, message in (
        ({"optimizer": torch.optim.AdamW}, "optimizer Adam, and not AdamW"),
        ({"scheduler": None}, "scheduler"),
    ):
        with pytest.raises(ts.InputError, match=message):
            run(tmp_path, 6, UnrolledTraining(Lista(SMALL), FIT, **part))
    with pytest.warns(ts.DataWarning, match="keeps learning_rate=0.03"):
        run(tmp_path, 4, UnrolledTraining(Lista(SMALL), FIT, 0.001))


class Gallery(CSVLogger):
    def log_image(self, key, images, step):
        vars(self).setdefault("images", []).append((key, step, images[0].shape[2], images[0].std() > 10))


def test_loggers_and_callbacks_add_to_ours_and_figures_reach_those_that_show_them(tmp_path):
    board, gallery = TensorBoardLogger(tmp_path, "board", ""), Gallery(tmp_path, "gallery")
    own = [ModelCheckpoint(tmp_path / "own", monitor="validation_loss", save_top_k=2), LearningRateMonitor()]
    run(tmp_path, 4, UnrolledTraining(Classic(SMALL), FIT), logger=[board, gallery], callbacks=own)
    events, log = EventAccumulator(str(tmp_path / "board")).Reload(), read_log(tmp_path)
    assert [(one.step, one.value) for one in events.Scalars("validation_loss")] == list(
        zip(log.step, map(pytest.approx, log.validation_loss), strict=True)
    )
    assert [[one.step for one in events.Images(name)] for name in ("profile", "parameters")] == [[3, 4], [3, 4]]
    assert gallery.images == [(name, step, 3, True) for step in (3, 4) for name in ("profile", "parameters")]
    assert len(list(tmp_path.glob("own/*.ckpt"))) == 2 and stored(tmp_path)["global_step"] == 4


def test_logs_and_checkpoints_can_be_turned_off(tmp_path):
    assert run(tmp_path, 1, logger=False, enable_checkpointing=False, callbacks=[]).global_step == 1
    assert not list(tmp_path.iterdir()) and read_log(tmp_path).empty


def test_under_slurm_a_new_run_ignores_the_checkpoint_of_another(tmp_path, monkeypatch):
    class FirstStep(lightning.Callback):
        def on_train_start(self, trainer, _):
            self.step = trainer.global_step

    run(tmp_path / "other", 3)
    shutil.copy(tmp_path / "other/checkpoints/last.ckpt", tmp_path / "hpc_ckpt_1.ckpt")
    monkeypatch.chdir(tmp_path)
    for name, value in {"NTASKS": 1, "JOB_NAME": "a", "PROCID": 0, "LOCALID": 0, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    environment = lightning.pytorch.plugins.environments.SLURMEnvironment(auto_requeue=False)
    run(tmp_path / "new", 4, callbacks=[first := FirstStep()], plugins=[environment])
    assert first.step == 0


@pytest.mark.parametrize("fixture", ["checkpoint_v1.ckpt", "checkpoint_recipe_v1.ckpt"])
def test_a_stored_run_keeps_its_best_loss_in_another_folder(tmp_path, fixture):
    (tmp_path / "checkpoints").mkdir()
    for name in ("best", "last"):
        shutil.copy(FIXTURES / fixture, tmp_path / f"checkpoints/{name}.ckpt")
    model = ts.UnrolledJIEADM(ts.Dictionary(6, 5, 12, 10), 2, beta=0.05, rms=30.0)
    run(tmp_path, 4, UnrolledTraining(model, lambda model, _: model.offsets["beta"].sum() + 30, 0.02))
    assert (stored(tmp_path, "best")["global_step"], stored(tmp_path)["global_step"]) == (2, 4)


def test_what_a_user_froze_stays_and_a_loss_must_reach_the_rest(tmp_path):
    model = Classic(SMALL)
    model.gain.requires_grad_(False)
    run(tmp_path / "part", 2, UnrolledTraining(model, FIT))
    assert_close(model.gain, Classic(SMALL).gain, atol=0, rtol=0)
    assert (model.threshold != 0.01).all()
    with pytest.raises(ts.InputError, match="no parameter of Classic reaches this loss"):
        run(tmp_path / "none", 2, UnrolledTraining(model, SupervisedLoss(1, 0, 0)))


def test_runs_from_python_are_compared_by_what_differs(tmp_path):
    for name, layers, rate in (("a", 1, 0.01), ("b", 3, 0.01), ("c", 3, 0.2)):
        run(tmp_path / name, 4, UnrolledTraining(Lista(SMALL, layers, start=0.1), FIT, rate))
    runs = compare_runs(tmp_path)
    assert sorted(runs.varied) == ["learning_rate", "model.layers"] and not runs.unfinished
    assert runs.table.run.tolist() == ["c", "b", "a"]  # Deeper and longer steps fit better.
    assert runs.table.validation_loss.tolist() == [read_log(tmp_path / name).validation_loss.min() for name in "cba"]


class Watched(torch.nn.Module):
    """A shrinkage that notes the precision in which it runs, both ways."""

    def __init__(self):
        super().__init__()
        self.seen, self.fails = [], False

    def forward(self, profile, threshold):
        self.note()
        shrunken = 0.9 * profile * threshold.sgn()
        shrunken.register_hook(lambda _: self.note(self.fails))
        return shrunken

    def note(self, fails=False):
        self.seen.append(torch.get_float32_matmul_precision())
        if fails:
            raise MemoryError


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(("checkpointing", "calls"), [(False, 8), (True, 12)])
def test_tf32_is_suspended_in_the_backward_pass_and_in_recomputed_layers(tf32, checkpointing, calls):
    model = ts.UnrolledJIEADM(SMALL, 4, checkpointing=checkpointing, shrinkage=Watched())
    model(simulate(2, (), 4, 4).cube).profile.abs().sum().backward()
    assert model.shrinkage.seen == ["highest"] * calls
    assert torch.get_float32_matmul_precision() == "high"


def test_tf32_comes_back_after_a_backward_pass_that_fails(tf32):
    model = ts.UnrolledJIEADM(SMALL, 1, shrinkage=Watched())
    model.shrinkage.fails = True
    with pytest.raises(MemoryError):
        model(simulate(2, (), 4, 4).cube).profile.abs().sum().backward()
    assert torch.get_float32_matmul_precision() == "high"


def test_tf32_is_suspended_in_the_backward_pass_of_the_loss(tf32, tmp_path):
    watched = Watched()
    run(
        tmp_path,
        1,
        UnrolledTraining(
            Lista(SMALL), lambda m, _: watched(m.steps, m.steps + 1).sum() if m.training else m.steps.sum()
        ),
    )
    assert watched.seen == ["highest"] * 2

"""Lightning's and torch's own parts, as `fit` and `UnrolledTraining` take them."""

import math
import shutil
from functools import partial

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import (
    EMAWeightAveraging,
    LearningRateMonitor,
    ModelCheckpoint,
    StochasticWeightAveraging,
    WeightAveraging,
)
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.tuner import Tuner
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.optim.lr_scheduler import ExponentialLR, ReduceLROnPlateau
from torch.testing import assert_close

import torchstap as ts
from tests.helpers import FIXTURES, python, simulate
from tests.helpers.lista import Classic, Lista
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
    module = UnrolledTraining(model, lambda m, _: m.steps.sum(), 0.1, optimizer=torch.optim.SGD, **options)
    run(tmp_path, len(rates), module, callbacks=[monitor := LearningRateMonitor("step")])
    assert monitor.lrs["lr-SGD"] == pytest.approx([0.1 * rate for rate in rates])
    assert model.steps.item() == pytest.approx(-0.1 * sum(rates), rel=1e-4)  # Every gradient is 1.


def test_a_run_is_not_carried_on_with_other_parts_in_silence(tmp_path):
    run(tmp_path, 3)
    for part, message in (
        ({"optimizer": torch.optim.AdamW}, "optimizer Adam, and not AdamW"),
        ({"scheduler": None}, "scheduler"),
    ):
        with pytest.raises(ts.InputError, match=message):
            run(tmp_path, 6, UnrolledTraining(Lista(SMALL), FIT, **part))
    with pytest.raises(ts.InputError, match=r"has learning_rate=0\.03, and not learning_rate=0\.001"):
        run(tmp_path, 4, UnrolledTraining(Lista(SMALL), FIT, 0.001))


def test_the_last_steps_are_validated_whatever_the_interval(tmp_path):
    run(tmp_path, 8, check_val_every_n_epoch=2)
    assert read_log(tmp_path).step.tolist() == [6, 8]


@pytest.mark.parametrize(
    "averaging",
    [partial(EMAWeightAveraging, decay=0.8), WeightAveraging, partial(StochasticWeightAveraging, 0.03, 1, 1)],
    ids=["ema", "swa", "older swa"],
)
def test_the_best_checkpoint_holds_the_average_that_was_validated(tmp_path, averaging):
    module = UnrolledTraining(Lista(SMALL), lambda model, _: model.steps.sum(), scheduler=None)
    run(tmp_path, 12, module, callbacks=[averaging()])
    best, last = stored(tmp_path, "best"), stored(tmp_path)
    loaded = Lista.pretrained(SMALL, tmp_path / "checkpoints/best.ckpt").steps
    assert_close(loaded, best["state_dict"]["model.steps"])
    assert loaded.sum().item() == pytest.approx(read_log(tmp_path).validation_loss.min(), abs=1e-5)
    trained = last.get("current_model_state", last["state_dict"])["model.steps"]
    assert_close(trained, Lista(SMALL).steps.data - 12 * 0.03, atol=1e-4, rtol=0)  # Adam's step on a steady gradient.
    assert (loaded > trained + 0.05).all()


def test_double_precision_reaches_the_data(tmp_path):
    def loss(model, batch):
        seen.add((batch.x.dtype, batch.gain_phase.dtype))
        return FIT(model, batch)

    seen = set()
    run(tmp_path, 2, UnrolledTraining(ts.UnrolledJIEADM(SMALL, 2), loss), precision=64)
    assert seen == {(torch.complex128, torch.complex128)}
    model = ts.UnrolledJIEADM.pretrained(SMALL, tmp_path / "checkpoints/best.ckpt")
    assert model(simulate(2, (), 4, 4, dtype=torch.complex64).cube).profile.dtype == torch.complex64


def test_overfit_batches_repeats_them(tmp_path):
    def loss(model, batch):
        seen.extend([int(batch.seed)] * model.training)
        return model.steps.sum()

    seen = []
    run(tmp_path, 6, UnrolledTraining(Lista(SMALL), loss), overfit_batches=2)
    assert len(seen) == 6 and len(set(seen)) == 2


def test_lr_find_goes_on_below_0_db_and_leaves_the_model_as_it_was(tmp_path):
    module = UnrolledTraining(Lista(SMALL), lambda model, _: (model.steps - 3).square().sum() - 60)
    trainer = lightning.Trainer(max_steps=5, default_root_dir=tmp_path, accelerator="cpu", enable_progress_bar=False)
    data = SimulatedScenes(ts.Radar(4, 4), held_out_batches=1, batch_size=1)
    found = Tuner(trainer).lr_find(module, datamodule=data, min_lr=1e-4, num_training=30)
    assert len(found.results["lr"]) >= 29 and module.learning_rate == found.suggestion()
    assert_close(module.model.steps, Lista(SMALL).steps)
    trainer.fit(module, datamodule=data)
    assert trainer.global_step == 5 and (module.model.steps > Lista(SMALL).steps).all()


def test_fit_takes_one_device_unless_it_is_asked_for_more(tmp_path, monkeypatch):
    monkeypatch.setattr(lightning.pytorch.accelerators.CPUAccelerator, "auto_device_count", staticmethod(lambda: 2))
    assert run(tmp_path, 1).world_size == 1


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
    best = stored(tmp_path, "best")["state_dict"]["model.offsets.beta"]

    def loss(model, _):  # Training leads away from the weights that validate best.
        return model.offsets["beta"].sum() if model.training else (model.offsets["beta"] - best).abs().sum() + 30

    run(tmp_path, 4, UnrolledTraining(model, loss, 0.02))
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


SWITCHES = """
import torch
from torchstap.support.execution import full_precision

backends = torch.backends
leaves = (backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul, backends.mkldnn.conv)


def show():
    print(*(leaf.fp32_precision for leaf in leaves))


{setting}
if {suspended}:
    with full_precision(torch.device("cpu")):
        assert all(leaf.fp32_precision == "ieee" for leaf in leaves)
show()
for precision in ("ieee", "none"):
    backends.fp32_precision = precision
    show()
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    [
        "",
        "backends.fp32_precision = 'tf32'",
        "backends.cudnn.fp32_precision = 'tf32'",
        "backends.cuda.matmul.fp32_precision = 'tf32'",
        "backends.cuda.matmul.allow_tf32 = backends.cudnn.allow_tf32 = True",
        "torch.set_float32_matmul_precision('medium')",
    ],
)
def test_every_switch_is_suspended_and_then_behaves_as_if_untouched(setting):
    """Each in its own process, as the state in which torch starts cannot be set again."""
    untouched, restored = (python("-c", SWITCHES.format(setting=setting, suspended=flag)) for flag in (False, True))
    assert restored == untouched

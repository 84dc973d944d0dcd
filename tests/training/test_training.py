import pickle
import shutil

import lightning
import pytest
import torch
from torch.testing import assert_close

from tests.helpers import FIXTURES, simulate
from torchstap import Dictionary, InputError, Radar, UnrolledJIEADM
from torchstap.training import (
    DivergenceError,
    MeasuredCells,
    SelfSupervisedLoss,
    SimulatedScenes,
    SupervisedLoss,
    UnrolledTraining,
    fit,
    read_log,
)

pytestmark = pytest.mark.filterwarnings("ignore")
SMALL = Dictionary(6, 5, 12, 10)
QUIET = {"enable_progress_bar": False, "accelerator": "cpu"}


def module(loss=None, **options):
    return UnrolledTraining(UnrolledJIEADM(SMALL, 4, beta=0.01, rms=30.0), loss, **options)


def scenes(**options):
    return SimulatedScenes(Radar(6, 5), **{"steps_per_epoch": 3, "held_out_batches": 2} | options)


@pytest.mark.parametrize("supervised", [True, False])
def test_training_lowers_the_loss(tmp_path, supervised):
    options = {"steps_per_epoch": 15, "held_out_batches": 3}
    data = scenes(**options) if supervised else MeasuredCells(simulate(100).cube, 1.0, 5, **options)
    trained, batch = (module(SupervisedLoss(fit=1) if supervised else SelfSupervisedLoss()), data.batch("test", 0))
    before = sum(trained.loss(trained.model, batch).values())
    fit(trained, data, tmp_path, 30, **QUIET)
    assert sum(trained.loss(trained.model, batch).values()) < before - 1
    assert_close(
        UnrolledJIEADM.pretrained(SMALL, tmp_path / "checkpoints/last.ckpt").state_dict(), trained.model.state_dict()
    )


class Kill(lightning.Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 4:
            raise MemoryError


def test_a_resumed_run_equals_an_unbroken_one(tmp_path, monkeypatch):
    whole, resumed = module(), module()
    fit(whole, scenes(), tmp_path / "whole", 9, **QUIET)
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(UnrolledTraining, "configure_callbacks", lambda _: Kill())
        fit(module(), scenes(), tmp_path / "broken", 9, **QUIET)
    fit(resumed, scenes(), tmp_path / "broken", 9, **QUIET)
    assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)
    assert read_log(tmp_path / "broken").equals(read_log(tmp_path / "whole"))
    with pytest.raises(InputError, match="another model"):
        fit(UnrolledTraining(UnrolledJIEADM(SMALL, 3)), scenes(), tmp_path / "broken", 12, **QUIET)


@pytest.mark.parametrize("accumulate", [1, 2])
def test_the_log_holds_the_mean_of_every_step_of_an_epoch(tmp_path, accumulate):
    def count(model, batch):
        seen.extend([len(seen) ** 2 / 100] * model.training)
        return {"count": seen[-1] + 0 * model.offsets["beta"].sum()}

    seen, data = [], scenes(steps_per_epoch=30, held_out_batches=1, batch_size=1)
    fit(module(count), data, tmp_path, 34 // accumulate, accumulate_grad_batches=accumulate, **QUIET)
    epochs = torch.tensor(seen).double().split(data.steps_per_epoch)
    assert read_log(tmp_path).train_count.tolist() == pytest.approx([epoch.mean().item() for epoch in epochs])


def test_no_batch_is_seen_twice(tmp_path):
    def record(model, batch):
        seen.append(batch.x.flatten()[0].item())
        return SupervisedLoss()(model, batch)

    seen, data = [], scenes(workers=2, held_out_batches=1)
    fit(module(record), data, tmp_path, 6, **QUIET).test(module(record), data, verbose=False)
    assert len(seen) == 6 + 2 + 1 and len(set(seen)) == 6 + 1 + 1  # Both epochs validate on the same batch.


def test_divergence_stops_and_keeps_the_last_good_checkpoint(tmp_path):
    def spoilt(model, batch):
        return {
            name: term * (torch.nan if training.global_step >= 4 else 1)
            for name, term in SupervisedLoss()(model, batch).items()
        }

    training = module(spoilt)
    with pytest.raises(DivergenceError, match=r"diverged at step 4.*best\.ckpt.*lower learning_rate"):
        fit(training, scenes(), tmp_path, 9, **QUIET)
    assert torch.load(tmp_path / "checkpoints/last.ckpt", weights_only=True)["global_step"] == 3


def test_measured_splits_share_no_cell_and_skip_the_excluded():
    cube = (torch.arange(1.0, 121)[:, None, None] + 0j).expand(-1, 6, 5)
    data = MeasuredCells(cube, 1.0, 4, exclude=[[10, 29]], batch_size=200)
    train, validation, test = (set(data.batch(s, 0).x.real.flatten().tolist()) for s in ("train", "validation", "test"))
    assert not (train & validation or train & test or validation & test)
    assert not (train | validation | test) & set(range(11, 31))
    with pytest.raises(InputError, match="loss=self_supervised"):
        SupervisedLoss()(module().model, data.batch("train", 0))


def test_mixed_precision_trains_as_full_precision_does(tmp_path):
    full, mixed = module(), module()
    fit(full, scenes(), tmp_path / "full", 3, **QUIET)
    fit(mixed, scenes(), tmp_path / "mixed", 3, precision="bf16-mixed", **QUIET)
    assert_close(mixed.state_dict(), full.state_dict())


def test_a_worker_gets_its_dataset_without_the_trainer(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    data = scenes()
    trainer = fit(module(), data, tmp_path, 1, accelerator="auto")
    assert trainer.strategy.root_device.type != "mps" and trainer.progress_bar_callback is None
    data.trainer, trainer.unpicklable = trainer, lambda: None
    assert_close(pickle.loads(pickle.dumps(data.train_dataloader().dataset))[5], data.batch("train", 5), equal_nan=True)


def test_a_checkpoint_from_before_the_cap_resumes_without_it(tmp_path):
    (tmp_path / "checkpoints").mkdir()
    shutil.copy(FIXTURES / "checkpoint_v1.ckpt", tmp_path / "checkpoints" / "last.ckpt")
    resumed = UnrolledTraining(UnrolledJIEADM(SMALL, 2, beta=0.05, rms=30.0))
    assert fit(resumed, scenes(), tmp_path, 6, **QUIET).global_step == 6 and not resumed.model.capped

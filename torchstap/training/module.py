"""The LightningModule."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils._pytree import tree_map_only

from torchstap.simulation import seeded_generator
from torchstap.solvers import Solver, UnrolledJIEADM, weights
from torchstap.solvers.solver import check_solver
from torchstap.support.checks import InputError, check_count, check_device_type, check_positive
from torchstap.support.execution import full_precision
from torchstap.training import recipe
from torchstap.training.checkpoints import weights_of_model
from torchstap.training.data.batch import Batch
from torchstap.training.divergence import DivergenceError, Watch
from torchstap.training.losses.solutions import SupervisedLoss
from torchstap.training.posing import as_batch, posed_for
from torchstap.training.schedules import cosine_decay, made_for_run, scale_rates

# A validation loss this far above the best so far is a blow-up that happened to stay finite.
DIVERGED_DB = 60.0
# Lightning takes milliseconds to log a step, and keeps only the epoch's mean. A GPU is asked as seldom for divergence.
STEPS_LOGGED_TOGETHER = 25


class UnrolledTraining(LightningModule):
    """Trains any `Solver`. The solver's `pretrained` reads its checkpoints.

    Args:
        model: Trained in place. It is thawed if all of it is frozen, and else keeps what is.
        loss: From the model and a batch to named terms in dB, or to one. `SupervisedLoss` by default. A batch that
            came as a dict has its keys as attributes too, and has been brought to unit noise power by its `scale`.
        learning_rate: At the start.
        dictionary_rate: That of a `LearnedDictionary`. Only those of its parameters are trained that are not frozen.
        warmup: Steps over which the learning rates rise from zero. It scales whatever the `scheduler` gives.
        optimizer: Called with the groups of parameters and `lr=`.
        scheduler: Called with the optimiser, and with the run's `steps=` if it takes them. It moves on at every step,
            but `ReduceLROnPlateau` at every validation. None keeps the rate constant.

    Attributes:
        settings: Plain values that describe the run, for the loggers and the checkpoints.
        task: What `fit` knows of the start, the loss and the data. It resumes only a run with the same.
    """

    def __init__(
        self,
        model: Solver,
        loss: Callable[[Solver, Any], Mapping[str, Tensor] | Tensor] | None = None,
        learning_rate: float = 0.03,
        dictionary_rate: float = 0.03,
        warmup: int = 0,
        *,
        optimizer: Callable[..., torch.optim.Optimizer] = torch.optim.Adam,
        scheduler: Callable[..., Any] | None = cosine_decay,
    ) -> None:
        super().__init__()
        check_solver(model)
        own = model.own_parameters().values()
        if not any(weight.requires_grad for weight in own):
            for weight in own:
                weight.requires_grad_()
        if not any(weight.requires_grad for weight in model.parameters()):
            cure = "name at least one parameter in `learn`" if hasattr(model, "learn") else "it has no nn.Parameter"
            raise InputError(f"the model has nothing to learn; {cure}")
        self.model = model.train()
        self.dictionary_rate = check_positive("dictionary_rate", dictionary_rate)
        self.loss = loss or SupervisedLoss()
        self.learning_rate = check_positive("learning_rate", learning_rate)
        self.warmup, self.best = check_count("warmup", warmup, 0), math.inf
        for name, make in (("optimizer", optimizer), ("scheduler", scheduler or cosine_decay)):
            if not callable(make):
                raise InputError(f"{name} must be a class or a function that makes one, got {type(make).__name__}")
        self.make_optimizer, self.make_scheduler = optimizer, scheduler
        self._unlogged: dict[str, dict[str, list[tuple[Tensor, int]]]] = {}
        self._watch = Watch()
        self.task: dict[str, Any] = {}
        self.settings: dict[str, Any] = {
            "model": model.architecture(),
            "learning_rate": learning_rate,
            "warmup": warmup,
        }

    def _in_precision(self, batch: Any) -> Any:
        """Under `precision=64`, Lightning converts only real tensors."""
        if self.dtype != torch.float64:
            return batch
        return tree_map_only(Tensor, lambda part: part.cdouble() if part.is_complex() else part, batch)

    def losses(self, model: Solver, batch: Batch) -> dict[str, Tensor]:
        # The terms of the loss, and the whole of it.
        batch = self._in_precision(batch)
        with posed_for(model, batch), full_precision(batch.x.device):
            terms = self.loss(model, batch)
        return {"loss": terms} if isinstance(terms, Tensor) else {**terms, "loss": torch.stack([*terms.values()]).sum()}

    def _evaluate(self, batch: Any, stage: str, index: int) -> Tensor:
        if not hasattr(batch, "x"):  # Held-out batches get the same random numbers every time.
            key = (self.global_step + 1 if stage == "train" else 0, index, self.global_rank)
            batch = as_batch(self._in_precision(batch), self.model, seeded_generator(*key).initial_seed() >> 1)
        losses = self.losses(self.model, batch)
        loss = losses["loss"]
        if stage == "train" and not loss.requires_grad:
            raise InputError(
                f"no parameter of {type(self.model).__name__} reaches this loss, so none can learn from it"
            )
        for name, value in losses.items():
            self._unlogged.setdefault(stage, {}).setdefault(name, []).append((value.detach(), len(batch.x)))
        if stage != "train" or self._logs_now():
            self._log_means(stage)
        return loss

    def _logs_now(self) -> bool:
        if self._trainer is None or self.global_step % STEPS_LOGGED_TOGETHER == 0:
            return True
        return self.trainer.is_last_batch or self.global_step + 1 == self.trainer.max_steps

    def _log_means(self, stage: str) -> None:
        for name, steps in self._unlogged.pop(stage).items():
            problems = sum(size for _, size in steps)
            mean = sum(value * (size / problems) for value, size in steps)
            options: dict[str, Any] = {"on_step": False, "on_epoch": True, "batch_size": problems, "sync_dist": True}
            self.log(f"{stage}_{name}", mean, prog_bar=name == "loss", **options)

    def setup(self, stage: str) -> None:
        check_device_type(self.trainer.strategy.root_device.type)

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        loss = self._evaluate(batch, "train", batch_idx)
        if self._trainer is None or self.trainer.world_size == 1:
            return loss
        # DDP waits for a gradient of every parameter, and some batches leave a part of the model unused.
        return loss + 0 * sum(weight.sum().real for weight in self.parameters() if weight.requires_grad)

    def validation_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        return self._evaluate(batch, "validation", batch_idx)

    def test_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        return self._evaluate(batch, "test", batch_idx)

    def configure_optimizers(self) -> Any:
        terms = list(self.model.dictionary.parameters())
        layers = [weight for weight in self.parameters() if not any(weight is term for term in terms)]
        groups: list[dict[str, Any]] = [{"params": layers}, {"params": terms, "lr": self.dictionary_rate}]
        optimizer = self.make_optimizer([group for group in groups if group["params"]], lr=self.learning_rate)
        if self.make_scheduler is None:
            return optimizer
        # Estimating starts the loader, which must not happen before a resumed run knows its step.
        steps = self.trainer.max_steps if self.trainer.max_steps > 0 else self.trainer.estimated_stepping_batches
        scheduler = made_for_run(self.make_scheduler, optimizer, steps)
        config = {"scheduler": scheduler, "interval": "step", "monitor": "validation_loss", "strict": False}
        if isinstance(scheduler, ReduceLROnPlateau):
            config["interval"] = "epoch"
        return {"optimizer": optimizer, "lr_scheduler": config}

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        # Lightning would move a plateau on after the checkpoint is written, so each validation does it.
        if not isinstance(scheduler, ReduceLROnPlateau):
            self._move_on(scheduler)

    def _move_on(self, scheduler: Any, *metric: float) -> None:
        """Without the warm-up, as some schedulers make each rate from the last."""
        scale_rates(scheduler.optimizer, 1)
        scheduler.step(*metric)
        self._warm_up()

    def _warm_up(self) -> None:
        """Give the optimiser the rates of the next step, which is when a monitor logs them."""
        for optimizer in self.trainer.optimizers:
            scale_rates(optimizer, min(1, (self.global_step + 1) / (self.warmup + 1)))

    def backward(self, loss: Tensor, *arguments: Any, **options: Any) -> None:
        with full_precision(loss.device):
            super().backward(loss, *arguments, **options)

    def on_train_start(self) -> None:
        for logger in self.loggers:
            logger.log_hyperparams(self.settings | {"learning_rate": self.learning_rate})
        self._warm_up()
        self._unlogged.clear()
        self._watch = Watch()
        for search in self._rate_searches():
            search.early_stop_threshold = None  # It is a multiple of the best loss, which means nothing in dB.

    def _rate_searches(self) -> list[Any]:
        """The callback of Lightning's `lr_find`, while that runs."""
        return [callback for callback in vars(self.trainer)["callbacks"] if hasattr(callback, "early_stop_threshold")]

    def on_train_batch_end(self, *_: Any) -> None:
        self._warm_up()
        trainer = self.trainer
        # A run that is told to stop is validated first. One that runs out of steps within an epoch is not.
        trainer.should_stop |= self.global_step == trainer.max_steps
        is_last = trainer.should_stop or (trainer.is_last_batch and self.current_epoch + 1 == trainer.max_epochs)
        if is_last and trainer.check_val_every_n_epoch:
            trainer.check_val_every_n_epoch = 1

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # The ranks have averaged their gradients by now, so they all stop together.
        gradients = [weight.grad for weight in self.parameters() if weight.grad is not None]
        offsets = list(self.model.offsets.values()) if isinstance(self.model, UnrolledJIEADM) else []
        self._watch.note(self.global_step, gradients, offsets)
        if self._is_free_to_read() or self._logs_now() or self._rate_searches():
            self._stop_if_diverged()
        else:  # Until that is known, a bad gradient must not spoil the weights.
            for gradient in gradients:
                gradient.nan_to_num_(0, 0, 0)

    def _is_free_to_read(self) -> bool:
        return self.device.type == "cpu"

    def _stop_if_diverged(self) -> None:
        if found := self._watch.read():
            self._diverged(*found)

    def on_validation_start(self) -> None:
        self._stop_if_diverged()

    def on_train_end(self) -> None:
        self._stop_if_diverged()

    def on_train_epoch_end(self) -> None:
        self._log_step()

    def _log_step(self) -> None:
        """Lightning's own count for the logs is off by one after resuming."""
        self.log("step", float(self.global_step), sync_dist=True)

    def on_validation_epoch_end(self) -> None:
        self._log_step()
        if self._rate_searches() or self.trainer.state.fn != "fit" or self.trainer.sanity_checking:
            return
        loss = float(self.trainer.callback_metrics["validation_loss"])
        if not loss < self.best + DIVERGED_DB:
            self._diverged(self.global_step, f"the validation loss is {loss:.1f} dB")
        self.best = min(self.best, loss)
        for config in self.trainer.lr_scheduler_configs:
            if config.reduce_on_plateau:
                self._move_on(config.scheduler, loss)

    def _diverged(self, step: int, symptom: str) -> None:
        if self._rate_searches():  # That is where a search should end.
            self.trainer.should_stop = True
            return
        saved = getattr(self.trainer.checkpoint_callback, "best_model_path", "")
        kept = (
            f"the last good checkpoint is kept, and the best is {saved}" if saved else "no checkpoint was written yet"
        )
        raise DivergenceError(
            f"training diverged at step {step}: {symptom}; {kept}; lower learning_rate (now {self.learning_rate:g})"
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._stop_if_diverged()
        model = self.model
        if "current_model_state" in checkpoint:  # `WeightAveraging` has put the average in its place.
            model = copy.deepcopy(model)
            model.load_state_dict(weights_of_model(checkpoint["state_dict"]))
        checkpoint["torchstap"] = model.record()
        checkpoint[recipe.KEY] = self.recipe()

    def recipe(self) -> dict[str, Any]:
        """How it is trained, as its checkpoints hold it."""
        return recipe.record(self.make_optimizer, self.make_scheduler, self.learning_rate, self.settings, self.task)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.check_model(checkpoint)
        if self._trainer is not None and self.trainer.state.fn == "fit" and not self._rate_searches():
            recipe.check_continues(recipe.stored_in(checkpoint), self.recipe())

    def check_model(self, checkpoint: dict[str, Any]) -> None:
        """Refuse the `checkpoint` of another architecture or dictionary."""
        record = checkpoint.get("torchstap", {"architecture": {}})
        saved = weights.migrate(record)["architecture"]
        own = self.model.architecture()
        if record.get("version") == 1:  # It goes on as it began, without the cap.
            saved["capped"] = own.get("capped")
        if saved != own:
            raise InputError(
                f"the checkpoint is of another model ({saved}); resume with its settings, or use a new output folder"
            )
        if record.get("dictionary") and _layout(record["dictionary"]) != _layout(self.model.dictionary.record()):
            raise InputError("the checkpoint has another array or other terms; resume with those, or use a new folder")


def _layout(record: dict[str, Any]) -> tuple[Any, list[str]]:
    """What a dictionary's parameters are relative to, and which it has."""
    return record["array"], list((record["learned"] or {"terms": ()})["terms"])

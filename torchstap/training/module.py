"""The LightningModule."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from torchstap.model import Dictionary, InputError
from torchstap.model.checks import check_count, check_device_type, check_positive
from torchstap.model.execution import full_precision
from torchstap.solvers import Solver, UnrolledJIEADM, weights
from torchstap.training.batch import Batch
from torchstap.training.losses import SupervisedLoss

# A validation loss this far above the best so far is a blow-up that happened to stay finite.
DIVERGED_DB = 60.0
# No useful parameter lies this many nepers from its initial value.
RUNAWAY_OFFSET = 50.0


class DivergenceError(InputError):
    """Training left the range where the iteration is stable."""


@contextmanager
def _posed_for(model: Solver, batch: Batch) -> Iterator[None]:
    """The model on a grid for the size and the array of `batch`, and without a fallback, which would hide a failure."""
    x, array, dictionary = batch.x, getattr(batch, "array", None), model.dictionary
    changes: dict[str, Any] = {"validate": False}
    if getattr(model, "backend", None) == "compiled" and not torch.is_grad_enabled():
        changes["backend"] = "auto"  # Validation is too short to repay compiling.
    if array is not None and (dictionary.given_array is None or not dictionary.stands_for(array)):
        changes["dictionary"] = Dictionary(*x.shape[-2:], array=array).to(x.device)
    elif x.shape[-2:] != (dictionary.pulses, dictionary.elements):
        changes["dictionary"] = dictionary.resized(*x.shape[-2:]).to(x.device)
    before = {name: getattr(model, name) for name in changes}
    try:
        for name, value in changes.items():
            setattr(model, name, value)
        yield
    finally:
        for name, value in before.items():
            setattr(model, name, value)


class UnrolledTraining(LightningModule):
    """Trains any `Solver` with Adam and cosine decay. The solver's `pretrained` reads its checkpoints.

    Args:
        model: Trained in place, and thawed if it is frozen.
        loss: `SupervisedLoss` by default.
        learning_rate: At the start.
        dictionary_rate: That of a `LearnedDictionary`. Only those of its parameters are trained that are not frozen.
        warmup: Steps over which the learning rates rise from zero.
    """

    def __init__(
        self,
        model: Solver,
        loss: Callable[[Solver, Batch], dict[str, Tensor]] | None = None,
        learning_rate: float = 0.03,
        dictionary_rate: float = 0.03,
        warmup: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(model, Solver):
            raise InputError(f"the model must be a torchstap.Solver, got {type(model).__name__}")
        for name, weight in model.named_parameters():
            weight.requires_grad_(weight.requires_grad or not name.startswith("dictionary."))
        if not any(weight.requires_grad for weight in model.parameters()):
            cure = "name at least one parameter in `learn`" if hasattr(model, "learn") else "it has no nn.Parameter"
            raise InputError(f"the model has nothing to learn; {cure}")
        self.model, self.dictionary_rate = model.train(), check_positive("dictionary_rate", dictionary_rate)
        self.loss = loss or SupervisedLoss()
        self.learning_rate = check_positive("learning_rate", learning_rate)
        self.warmup, self.best = check_count("warmup", warmup, 0), math.inf

    def _evaluate(self, batch: Batch, stage: str) -> Tensor:
        with _posed_for(self.model, batch), full_precision(batch.x.device):
            terms = self.loss(self.model, batch)
        loss = torch.stack(list(terms.values())).sum()
        options: dict[str, Any] = {"on_step": False, "on_epoch": True, "batch_size": len(batch.x), "sync_dist": True}
        self.log(f"{stage}_loss", loss, prog_bar=True, **options)
        self.log_dict({f"{stage}_{name}": value for name, value in terms.items()}, **options)
        return loss

    def setup(self, stage: str) -> None:
        check_device_type(self.trainer.strategy.root_device.type)

    def training_step(self, batch: Batch) -> Tensor:
        return self._evaluate(batch, "train")

    def validation_step(self, batch: Batch) -> Tensor:
        return self._evaluate(batch, "validation")

    def test_step(self, batch: Batch) -> Tensor:
        return self._evaluate(batch, "test")

    def configure_optimizers(self) -> Any:
        terms = list(self.model.dictionary.parameters())
        layers = [weight for weight in self.parameters() if not any(weight is term for term in terms)]
        groups: list[dict[str, Any]] = [{"params": layers}, {"params": terms, "lr": self.dictionary_rate}]
        optimizer = torch.optim.Adam([group for group in groups if group["params"]], self.learning_rate)
        # Estimating starts the loader, which must not happen before a resumed run knows its step.
        steps = self.trainer.max_steps if self.trainer.max_steps > 0 else self.trainer.estimated_stepping_batches
        decay = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(1, (step + 1) / (self.warmup + 1)) * (1 + math.cos(math.pi * step / steps)) / 2
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # The ranks have averaged their gradients by now, so they all stop together.
        if not all(weight.grad is None or weight.grad.isfinite().all() for weight in self.parameters()):
            self._diverged("the gradient is not finite")
        # Capped layers stay finite whatever their weights, so their divergence shows only here.
        offsets = self.model.offsets.values() if isinstance(self.model, UnrolledJIEADM) else ()
        if any(offset.abs().max() > RUNAWAY_OFFSET for offset in offsets):
            self._diverged("the parameters have run away")

    def on_train_epoch_end(self) -> None:
        self._log_step()

    def _log_step(self) -> None:
        """Lightning's own count for the logs is off by one after resuming."""
        self.log("step", float(self.global_step), sync_dist=True)

    def on_validation_epoch_end(self) -> None:
        self._log_step()
        loss = float(self.trainer.callback_metrics["validation_loss"])
        if not loss < self.best + DIVERGED_DB:
            self._diverged(f"the validation loss is {loss:.1f} dB")
        self.best = min(self.best, loss)

    def _diverged(self, symptom: str) -> None:
        saved = getattr(self.trainer.checkpoint_callback, "best_model_path", "")
        kept = (
            f"the last good checkpoint is kept, and the best is {saved}" if saved else "no checkpoint was written yet"
        )
        raise DivergenceError(
            f"training diverged at step {self.global_step}: {symptom}; {kept}; "
            f"lower learning_rate (now {self.learning_rate:g})"
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchstap"] = self.model.record()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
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

"""Weight averaging, so that what is saved as the best is what was validated."""

import copy
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging


class ValidateAverage(Callback):
    """Puts the average of `swa` into the module from each validation until training goes on.

    Lightning's `WeightAveraging` does that itself. This older callback keeps its average unseen until the run ends.
    """

    def __init__(self, swa: StochasticWeightAveraging) -> None:
        self.swa = swa
        self.trained: dict[str, Any] | None = None

    def on_validation_start(self, trainer: Trainer, module: LightningModule) -> None:
        if (state := self.swa.state_dict())["n_averaged"] and self.trained is None:
            self.trained = copy.deepcopy(module.state_dict())
            module.load_state_dict(state["average_model_state"])

    def on_train_batch_start(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        self._put_back(module)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._put_back(module)

    def _put_back(self, module: LightningModule) -> None:
        if self.trained is not None:
            module.load_state_dict(self.trained)
            self.trained = None

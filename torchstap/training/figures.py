"""Figures of a model while it trains."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch import Tensor

from torchstap.plots import parameter_figure, profile_figure
from torchstap.solvers import Solver
from torchstap.training.posing import as_batch, posed_for

MOST_PANELS = 7


class LogFigures(Callback):
    """After each validation, shows the first problem's profile and the learned parameters.

    They go to TensorBoard, and to any logger that has `log_image`, as that of Weights & Biases does.
    """

    def on_validation_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, index: int, *_: Any
    ) -> None:
        if index or not trainer.is_global_zero or trainer.sanity_checking:
            return
        loggers: list[Any] = [
            logger
            for logger in trainer.loggers
            if hasattr(logger, "log_image") or hasattr(getattr(logger, "experiment", None), "add_image")
        ]
        model: Any = module.model
        for name, figure in _figures(model, as_batch(batch, model)) if loggers else ():
            pixels = _pixels(figure)
            for logger in loggers:
                if hasattr(logger, "log_image"):
                    logger.log_image(key=name, images=[pixels], step=trainer.global_step)
                else:
                    logger.experiment.add_image(name, pixels, trainer.global_step, dataformats="HWC")


def learned_parameters(model: Solver) -> dict[str, Tensor]:
    """What to draw of a model: its `layer_parameters()` if it has them, or else its first few parameters."""
    if (by_layer := getattr(model, "layer_parameters", None)) is not None:
        return by_layer()
    return dict(list(model.own_parameters().items())[:MOST_PANELS])


def _figures(model: Solver, batch: Any) -> Iterator[tuple[str, Figure]]:
    with posed_for(model, batch), torch.no_grad():
        solution, dictionary = model(batch.x[:1]), model.dictionary
        matched = dictionary.adjoint(batch.x[0, 0]) / batch.x[0, 0].numel()
    profiles = {"Matched filter": matched, "Recovered": solution.profile[0, 0]}
    yield "profile", profile_figure(profiles, model.noise_power or 1.0, dictionary=dictionary)
    if parameters := learned_parameters(model):
        yield "parameters", parameter_figure(parameters)


def _pixels(figure: Figure) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]

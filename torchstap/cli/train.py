"""`torchstap train`."""

import logging
import os
import warnings
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from torchstap import plots
from torchstap.cli import build, data
from torchstap.cli.files import write_table
from torchstap.model import Dictionary, InputError, LearnedDictionary, Radar
from torchstap.model.checks import check_count
from torchstap.model.progress import on_terminal
from torchstap.solvers import Solver, UnrolledJIEADM, weights
from torchstap.training import MeasuredCells, SceneRanges, SimulatedScenes, SinrLoss, UnrolledTraining, fit, read_log
from torchstap.training.data import Batches

# Compiling takes a few minutes, and halves the time of a step.
STEPS_WORTH_COMPILING = 1500


def run(config: DictConfig, folder: Path) -> None:
    options = build.plain(config.trainer)
    if HydraConfig.get().mode == RunMode.MULTIRUN and options.get("devices") != 1 and "SLURM_NTASKS" not in os.environ:
        raise InputError("DDP starts the whole command again, so a local sweep needs trainer.devices=1")
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*(does not have many workers|exists and is not empty|LeafSpec).*")

    loss = build.factory(config.loss, "loss")()
    batches, dictionary = _batches(config, loss)
    dictionary, last = _learning(dictionary, build.plain(config.dictionary.learn)), folder / "checkpoints" / "last.ckpt"
    torch.manual_seed(check_count("seed", config.seed, 0))  # For a model that starts from random weights.
    model = _model(config, dictionary, last)
    module = UnrolledTraining(model, loss, config.learning_rate, config.dictionary_rate, config.warmup)
    if last.exists():
        print("Resuming from checkpoints/last.ckpt")
    options = {"enable_progress_bar": config.progress and on_terminal()} | options
    trainer = fit(module, batches, folder, config.steps, **options)
    if not trainer.is_global_zero:
        return

    module.cpu().load_state_dict(torch.load(last.with_name("best.ckpt"), "cpu", weights_only=True)["state_dict"])
    best, log = module.model, read_log(folder)
    best.save(folder / "weights.pt")
    write_table(folder / "metrics.csv", log, digits=5)
    plots.save(plots.training_figure(log, getattr(best, "layer_parameters", dict)()), folder / "training")
    print(f"Best validation loss: {log.validation_loss.min():.2f}. Its weights are in {folder / 'weights.pt'}")
    if isinstance(best.dictionary, LearnedDictionary):
        plots.save(plots.dictionary_figure(best.dictionary), folder / "dictionary", ["png"])
        print(f"They hold the dictionary too, for dictionary.path: {best.dictionary.describe()}")


def _learning(dictionary: Dictionary, terms: list[str]) -> Dictionary:
    """With these `terms` to train. Any others that it has stay as they are."""
    if not terms:
        return dictionary
    wanted = LearnedDictionary(dictionary, terms).terms
    learning = LearnedDictionary(
        dictionary, [*wanted, *getattr(dictionary, "terms", ())], getattr(dictionary, "reach", 1.5)
    )
    for name, value in learning.terms.items():
        value.requires_grad_(name in wanted)
    return learning


def _model(config: DictConfig, dictionary: Dictionary, last: Path) -> Solver:
    start, settings = config.init, build.plain(config.model)
    if settings.get("backend", "auto") is None:
        settings["backend"] = "compiled" if check_count("steps", config.steps) >= STEPS_WORTH_COMPILING else "auto"
    if last.exists() and weights.stored_version(last) == 1:  # It began under other defaults, and goes on as it began.
        start = last
    make: Any = build.factory(settings, "model")
    if start is None:
        return make(dictionary)
    kind: Any = make.func if isinstance(make.func, type) else UnrolledJIEADM
    options = {key: settings[key] for key in ("checkpointing", "backend") if key in settings}
    return kind.pretrained(dictionary, str(start), **options)


def _batches(config: DictConfig, loss: Any) -> tuple[Batches, Dictionary]:
    options = build.plain(config.batches) | {"seed": config.seed}
    if config.data.source == "simulated":
        if config.dictionary.learn or config.dictionary.path:
            raise InputError("each simulated scene has flaws of its own, so a learned dictionary needs data=file")
        radar, ranges = Radar(**build.radar(config)), SceneRanges(**build.plain(config.ranges))
        truth = {"covariance": bool(getattr(loss, "sinr", 0)), "steering": isinstance(loss, SinrLoss)}
        scenes = SimulatedScenes(radar, ranges, **truth, **options)
        return scenes, build.dictionary(config, radar.pulses, radar.elements, radar.array)
    cube, *others = data.load(config)
    if others:
        raise InputError(f"fine-tuning takes one CPI, and the file holds {len(others) + 1}")
    noise_power = cube.noise_power or data.inspect(cube).noise_power
    cells = MeasuredCells(cube.samples, noise_power, **build.plain(config.cells), **options)
    return cells, build.dictionary(config, cube.samples.shape[1], cube.samples.shape[2], cube.antenna)

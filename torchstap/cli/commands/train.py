"""`torchstap train`."""

import logging
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from torchstap import plots
from torchstap.cli import build, trainer_parts, training_data, unread
from torchstap.cli.files import write_table
from torchstap.cli.sweeps import is_sweep
from torchstap.model import Dictionary, LearnedDictionary
from torchstap.solvers import Solver, UnrolledJIEADM, weights
from torchstap.solvers.jie_adm.solver import AlternatingDirections
from torchstap.solvers.solver import made_for
from torchstap.support.checks import InputError, check_count
from torchstap.training import (
    DetectionLoss,
    RecordedCells,
    SupervisedLoss,
    UnrolledTraining,
    fit,
    read_log,
)
from torchstap.training.figures import learned_parameters
from torchstap.training.fit import is_fine_tuning, is_started_by_slurm, load_best

# Compiling takes a few minutes, and halves the time of a step on the torch path.
STEPS_WORTH_COMPILING = 1500
# The ranges that a given scene leaves open.
BESIDE_A_SCENE = ("snapshots", "few_snapshots", "target_snr_db", "target_rate")


def run(config: DictConfig, folder: Path) -> float | None:
    """Returns the best validation loss, in the first of DDP's processes."""
    if is_sweep() and config.trainer.get("devices") != 1 and not is_started_by_slurm():
        raise InputError("DDP starts the whole command again, so a local sweep needs trainer.devices=1")
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings(
        "ignore",
        ".*(does not have many workers|exists and is not empty|LeafSpec).*",
    )

    _refuse_unread(config)
    loss = build.factory(config.loss, "loss")()
    if isinstance(loss, SupervisedLoss) and config.data.source != "simulated" and not unread.typed("loss.sinr"):
        loss = replace(loss, sinr=0.0)  # Measured cells have no true covariance.
    batches, dictionary = training_data.batches(config, loss)
    dictionary = _learning(dictionary, build.plain(config.dictionary.learn))
    last = folder / "checkpoints" / "last.ckpt"
    torch.manual_seed(check_count("seed", config.seed, 0))  # For a model that starts from random weights.
    model = _model(config, dictionary, last)
    rates = (config.learning_rate, config.dictionary_rate, config.warmup)
    module = UnrolledTraining(model, loss, *rates, **trainer_parts.optimisation(config))
    module.settings = _settings(config)
    if isinstance(model, AlternatingDirections) and _worth_compiling(config, model):
        model.backend = "compiled"
    judge = loss if isinstance(loss, DetectionLoss) else DetectionLoss(spatial=config.data.get("look"))
    trainer = fit(module, batches, folder, config.steps, judge=judge, **trainer_parts.options(config, folder))
    if not trainer.is_global_zero:
        return None

    if not is_fine_tuning(module, batches):
        load_best(module, folder)
    best, log = module.cpu().model, read_log(folder)
    if log.empty or "validation_loss" not in log:
        raise InputError("the run logged no validation, so it has no best weights; check the keys under trainer")
    best.save(folder / "weights.pt")
    write_table(folder / "metrics.csv", log, digits=5)
    plots.save(plots.training_figure(log, learned_parameters(best)), folder / "training")
    whose = "The" if is_fine_tuning(module, batches) else "Its"  # Fine-tuning may have kept the starting ones.
    print(f"Best validation loss: {log.validation_loss.min():.2f}. {whose} weights are in {folder / 'weights.pt'}")
    if isinstance(best.dictionary, LearnedDictionary):
        plots.save(plots.dictionary_figure(best.dictionary), folder / "dictionary", ["png"])
        print(f"They hold the dictionary too, for dictionary.path: {best.dictionary.describe()}")
    if isinstance(batches, RecordedCells) and (unseen := batches.cpis["test"]):
        span = f"data.cpis=[{unseen[0]},{unseen[-1]}]"
        print(f"Next, on the CPIs that were held out: torchstap evaluate study=measured {span} compare=[{folder},auto]")
    return float(log.validation_loss.min())


def _refuse_unread(config: DictConfig) -> None:
    if config.data.source == "simulated":
        unread.refuse("cells", because="the scenes are simulated")
        unread.refuse("data.range_cells", "data.targets", "data.noise_power", because="ranges sets the scenes")
    else:
        unread.refuse("ranges", "scene", because="no scene is simulated")
    if config.get("scene") is not None:
        drawn = (f"ranges.{key}" for key in config.ranges if key not in BESIDE_A_SCENE)
        unread.refuse(*drawn, because="the scene is given")
    if not config.dictionary.learn:
        unread.refuse("dictionary_rate", because="dictionary.learn names nothing to learn")


def _settings(config: DictConfig) -> dict[str, Any]:
    """Without the logger's, which may hold a key to its service."""
    return {str(key): build.plain(config[key]) for key in config if key not in ("command", "progress", "logger")}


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
        settings["backend"] = "auto"
    if last.exists() and weights.stored_version(last) == 1:  # It began under other defaults, and goes on as it began.
        start = last
    make: Any = build.factory(settings, "model")
    if start is None:
        return made_for(make, dictionary)
    kind: Any = make.func if isinstance(make.func, type) else UnrolledJIEADM
    if not issubclass(kind, Solver):
        raise InputError(f"model._target_ '{settings['_target_']}' must derive from torchstap.Solver")
    options = {key: settings[key] for key in ("checkpointing", "backend") if key in settings}
    model = kind.pretrained(dictionary, str(start), **options)
    stored = model.architecture() if config.init is not None else {}
    overruled = [f"model.{key}" for key, value in stored.items() if settings.get(key, value) != value]
    unread.refuse(*overruled, because=f"init={start} defines the architecture")
    return model


def _worth_compiling(config: DictConfig, model: AlternatingDirections) -> bool:
    """Whether `model.backend` is null, and the run is a long one that no kernel can serve."""
    if config.model.get("backend", "auto") is not None or check_count("steps", config.steps) < STEPS_WORTH_COMPILING:
        return False
    on_gpu = config.trainer.get("accelerator") != "cpu" and torch.cuda.is_available()
    x = torch.zeros(1, *model.dictionary.sizes[:2], dtype=torch.complex64, device="cuda" if on_gpu else "cpu")
    return model.backend_for(x) == "torch"

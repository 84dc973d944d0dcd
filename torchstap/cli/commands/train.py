"""`torchstap train`."""

import logging
import warnings
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from torchstap import plots
from torchstap.cli import build, data, trainer_parts, unread
from torchstap.cli.files import write_table
from torchstap.cli.sweeps import is_sweep
from torchstap.detection import inspect_cube
from torchstap.model import Dictionary, LearnedDictionary, Radar
from torchstap.solvers import Solver, UnrolledJIEADM, weights
from torchstap.solvers.jie_adm.solver import AlternatingDirections
from torchstap.solvers.solver import made_for
from torchstap.support.checks import InputError, check_count
from torchstap.training import (
    DetectionLoss,
    MeasuredCells,
    SceneRanges,
    SimulatedScenes,
    SinrLoss,
    UnrolledTraining,
    fit,
    read_log,
)
from torchstap.training.data.batches import Batches
from torchstap.training.figures import learned_parameters
from torchstap.training.fit import is_fine_tuning, is_started_by_slurm, load_best

# Compiling takes a few minutes, and halves the time of a step on the torch path.
STEPS_WORTH_COMPILING = 1500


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
    batches, dictionary = _batches(config, loss)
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
    if log.empty:
        raise InputError("the run logged no validation, so it has no best weights; check the keys under trainer")
    best.save(folder / "weights.pt")
    write_table(folder / "metrics.csv", log, digits=5)
    plots.save(plots.training_figure(log, learned_parameters(best)), folder / "training")
    whose = "The" if is_fine_tuning(module, batches) else "Its"  # Fine-tuning may have kept the starting ones.
    print(f"Best validation loss: {log.validation_loss.min():.2f}. {whose} weights are in {folder / 'weights.pt'}")
    if isinstance(best.dictionary, LearnedDictionary):
        plots.save(plots.dictionary_figure(best.dictionary), folder / "dictionary", ["png"])
        print(f"They hold the dictionary too, for dictionary.path: {best.dictionary.describe()}")
    return float(log.validation_loss.min())


def _refuse_unread(config: DictConfig) -> None:
    if config.data.source == "simulated":
        unread.refuse("cells", because="the scenes are simulated")
        unread.refuse("data.range_cells", "data.targets", "data.noise_power", because="ranges sets the scenes")
    else:
        unread.refuse("ranges", because="no scene is simulated")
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


def _batches(config: DictConfig, loss: Any) -> tuple[Batches, Dictionary]:
    options = build.plain(config.batches) | {"seed": config.seed}
    if config.data.source == "simulated":
        if config.dictionary.learn or config.dictionary.path:
            raise InputError("each simulated scene has flaws of its own, so a learned dictionary needs data=file")
        radar = Radar(**build.radar(config))
        ranges = SceneRanges(**build.plain(config.ranges))
        truth = {"covariance": bool(getattr(loss, "sinr", 0)), "steering": isinstance(loss, SinrLoss | DetectionLoss)}
        scenes = SimulatedScenes(radar, ranges, **truth, **options)
        return scenes, build.dictionary(config, radar.pulses, radar.elements, radar.array)
    cube, *others = data.load(config)
    if others:
        raise InputError(f"fine-tuning takes one CPI, and the file holds {len(others) + 1}")
    noise_power = cube.noise_power or inspect_cube(cube.samples).noise_power
    cells = MeasuredCells(
        cube.samples, noise_power, **build.plain(config.cells), windows=isinstance(loss, DetectionLoss), **options
    )
    return cells, build.dictionary(config, cube.samples.shape[1], cube.samples.shape[2], cube.antenna)

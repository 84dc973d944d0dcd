"""`torchstap train`."""

import logging
import os
import warnings
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from torchstap import plots
from torchstap.cli import build, data
from torchstap.cli.files import write_table
from torchstap.model import Dictionary, InputError, Radar
from torchstap.model.checks import check_count
from torchstap.model.progress import on_terminal
from torchstap.solvers import UnrolledJIEADM, weights
from torchstap.training import MeasuredCells, SceneRanges, SimulatedScenes, UnrolledTraining, fit, read_log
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
    batches, pulses, elements = _batches(config, covariance=bool(getattr(loss, "sinr", 0)))
    dictionary, last = build.dictionary(config, pulses, elements), folder / "checkpoints" / "last.ckpt"
    module = UnrolledTraining(_model(config, dictionary, last), loss, config.learning_rate)
    if last.exists():
        print("Resuming from checkpoints/last.ckpt")
    options = {"enable_progress_bar": config.progress and on_terminal()} | options
    trainer = fit(module, batches, folder, config.steps, **options)
    if not trainer.is_global_zero:
        return

    best = UnrolledJIEADM.pretrained(dictionary, last.with_name("best.ckpt"), shrinkage=module.model.shrinkage)
    log = read_log(folder)
    best.save(folder / "weights.pt")
    write_table(folder / "metrics.csv", log, digits=5)
    plots.save(plots.training_figure(log, best.layer_parameters()), folder / "training")
    print(f"Best validation loss: {log.validation_loss.min():.2f} dB. Its weights are in {folder / 'weights.pt'}")


def _model(config: DictConfig, dictionary: Dictionary, last: Path) -> UnrolledJIEADM:
    start, settings = config.init, build.plain(config.model)
    if settings.get("backend", "auto") is None:
        settings["backend"] = "compiled" if check_count("steps", config.steps) >= STEPS_WORTH_COMPILING else "auto"
    if last.exists() and weights.stored_version(last) == 1:  # It began under other defaults, and goes on as it began.
        start = last
    if start is None:
        return build.factory(settings, "model")(dictionary)
    options = {key: settings[key] for key in ("checkpointing", "backend") if key in settings}
    return UnrolledJIEADM.pretrained(dictionary, str(start), **options)


def _batches(config: DictConfig, covariance: bool) -> tuple[Batches, int, int]:
    options = build.plain(config.batches) | {"seed": config.seed}
    if config.data.source == "simulated":
        radar = Radar(**build.plain(config.radar))
        return (
            SimulatedScenes(radar, SceneRanges(**build.plain(config.ranges)), covariance=covariance, **options),
            radar.pulses,
            radar.elements,
        )
    cube, *others = data.load(config)
    if others:
        raise InputError(f"fine-tuning takes one CPI, and the file holds {len(others) + 1}")
    noise_power = cube.noise_power or data.inspect(cube).noise_power
    cells = MeasuredCells(cube.samples, noise_power, **build.plain(config.cells), **options)
    return cells, cube.samples.shape[1], cube.samples.shape[2]

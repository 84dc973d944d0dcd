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
from torchstap.model import InputError, Radar
from torchstap.solvers import UnrolledJIEADM
from torchstap.training import MeasuredCells, SceneRanges, SimulatedScenes, UnrolledTraining, fit, read_log
from torchstap.training.data import Batches


def run(config: DictConfig, folder: Path) -> None:
    options = build.plain(config.trainer)
    if HydraConfig.get().mode == RunMode.MULTIRUN and options.get("devices") != 1 and "SLURM_NTASKS" not in os.environ:
        raise InputError("DDP starts the whole command again, so a local sweep needs trainer.devices=1")
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*(does not have many workers|exists and is not empty|LeafSpec).*")

    batches, pulses, elements = _batches(config)
    dictionary = build.dictionary(config, pulses, elements)
    if config.init is None:
        model = build.factory(config.model, "model")(dictionary)
    else:
        model = UnrolledJIEADM.pretrained(dictionary, str(config.init), checkpointing=config.model.checkpointing)
    module = UnrolledTraining(model, build.factory(config.loss, "loss")(), config.learning_rate)
    if (folder / "checkpoints" / "last.ckpt").exists():
        print("Resuming from checkpoints/last.ckpt")
    trainer = fit(module, batches, folder, config.steps, enable_progress_bar=config.progress, **options)
    if not trainer.is_global_zero:
        return

    best, log = UnrolledJIEADM.pretrained(dictionary, folder / "checkpoints" / "best.ckpt"), read_log(folder)
    best.save(folder / "weights.pt")
    write_table(folder / "metrics.csv", log, digits=5)
    plots.save(plots.training_figure(log, best.layer_parameters()), folder / "training")
    print(f"Best validation loss: {log.validation_loss.min():.2f} dB. Its weights are in {folder / 'weights.pt'}")


def _batches(config: DictConfig) -> tuple[Batches, int, int]:
    options = build.plain(config.batches) | {"seed": config.seed}
    if config.data.source == "simulated":
        radar = Radar(**build.plain(config.radar))
        return (
            SimulatedScenes(radar, SceneRanges(**build.plain(config.ranges)), **options),
            radar.pulses,
            radar.elements,
        )
    cube, *others = data.load(config)
    if others:
        raise InputError(f"fine-tuning takes one CPI, and the file holds {len(others) + 1}")
    cells = MeasuredCells(cube.samples, cube.noise_power or 1.0, **build.plain(config.cells), **options)
    return cells, cube.samples.shape[1], cube.samples.shape[2]

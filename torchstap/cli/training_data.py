"""The batches of `torchstap train`."""

from typing import Any

from omegaconf import DictConfig

from torchstap.cli import build, data
from torchstap.detection import inspect_cube
from torchstap.io import Recording
from torchstap.model import Dictionary, Radar
from torchstap.recordings.cells import TARGET_REACH
from torchstap.support.checks import InputError
from torchstap.training import (
    DetectionLoss,
    HeldOutLoss,
    MeasuredCells,
    RecordedCells,
    SceneRanges,
    SelfSupervisedLoss,
    SimulatedScenes,
    SinrLoss,
)
from torchstap.training.data.batches import Batches


def batches(config: DictConfig, loss: Any) -> tuple[Batches, Dictionary]:
    """With what the `loss` needs, and the dictionary for their size."""
    options = build.plain(config.batches) | {"seed": config.seed}
    if config.data.source == "simulated":
        scenes = _simulated(config, loss, options)
        return scenes, build.dictionary(config, scenes.radar.pulses, scenes.radar.elements, scenes.radar.array)
    recording = data.load(config)
    options |= build.plain(config.cells) | {"windows": isinstance(loss, DetectionLoss)}
    if len(recording) == 1:
        cells: Batches = _of_one_cpi(recording, options)
    else:
        cells = RecordedCells(recording, targets=not isinstance(loss, SelfSupervisedLoss | HeldOutLoss), **options)
    first = recording.first()
    return cells, build.dictionary(config, first.samples.shape[1], first.samples.shape[2], first.antenna)


def _simulated(config: DictConfig, loss: Any, options: dict[str, Any]) -> SimulatedScenes:
    if config.dictionary.learn or config.dictionary.path:
        raise InputError("each simulated scene has flaws of its own, so a learned dictionary needs data=file")
    source = Radar(**build.radar(config)) if config.get("scene") is None else build.scene(config)
    truth: dict[str, Any] = {
        "covariance": bool(getattr(loss, "sinr", 0)),
        "steering": isinstance(loss, SinrLoss | DetectionLoss),
    }
    return SimulatedScenes(source, SceneRanges(**build.plain(config.ranges)), **truth, **options)


def _of_one_cpi(recording: Recording, options: dict[str, Any]) -> MeasuredCells:
    """Stretches of its range are held out, and its known targets are left out."""
    cube, known = recording[0], [target.range_cell for target in recording.targets(recording.numbers[0])]
    exclude = [*options.pop("exclude"), *([max(0, cell - TARGET_REACH), cell + TARGET_REACH] for cell in known)]
    noise_power = cube.noise_power or inspect_cube(cube.samples).noise_power
    return MeasuredCells(cube.samples, noise_power, exclude=exclude, **options)

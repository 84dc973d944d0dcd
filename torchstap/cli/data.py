"""The `data` section, as a `Recording`."""

import math
from dataclasses import asdict
from functools import partial
from typing import Any

from omegaconf import DictConfig
from torch import Tensor

from torchstap.cli import build, unread
from torchstap.cli.antenna import build_array
from torchstap.detection import Inspection
from torchstap.io import Cube, Recording, chirp, read_mountaintop, read_vector
from torchstap.io.mountaintop import TEST_FILE, TEST_TARGET
from torchstap.simulation import seeded_generator
from torchstap.support.checks import InputError, check_choice

OF_A_FILE = ("axes", "variable", "raw", "flip_doppler", "flip_spatial", "max_gb", "zero_level")


def simulate(config: DictConfig) -> Cube:
    scene = build.scene(config, targets=build.plain(config.data.targets))
    drawn = scene.simulate(config.data.range_cells, generator=seeded_generator(config.seed, 1))
    flaws = {name: flaw for name, flaw in drawn.flaws._asdict().items() if flaw is not None}
    radar = scene.flight.carrying(scene.radar) if scene.flight else scene.radar
    return Cube(
        drawn.cube, scene.noise_power, radar, asdict(scene), drawn.gain_phase, drawn.levels, flaws, array=radar.array
    )


def load(config: DictConfig) -> Recording:
    """The CPIs, with all that the config states of them."""
    data, radar = build.plain(config.data), build.plain(config.radar)
    source = check_choice("data.source", data["source"], ("simulated", "mountaintop", "file"))
    stated: dict[str, Any] = {"radar": radar, "noise_power": data.get("noise_power")}
    if source == "simulated":
        return Recording([simulate(config)], **stated)
    if source == "mountaintop":
        options: dict[str, Any] = {"reader": read_mountaintop}
    else:
        options = {key: data.get(key) for key in OF_A_FILE} | {"replica": _replica(data["pulse"])}
    path = [str(one) for one in data["path"]] if isinstance(data["path"], list) else str(data["path"])
    opened = partial(Recording, path, cpis=data.get("cpis"), **options)
    carrier = radar.get("carrier")
    if carrier is None and config.array.kind != "default":  # Its lengths may be in metres.
        carrier = getattr(opened().first().radar, "carrier", None)
    targets = data.get("targets")
    if targets is None and source == "mountaintop" and config.command == "evaluate" and str(path).endswith(TEST_FILE):
        targets = [TEST_TARGET]
    return opened(array=build_array(config, carrier), targets=targets, **stated)


def refuse_targets(config: DictConfig) -> None:
    if config.data.source != "simulated":
        unread.refuse("data.targets", because="known targets serve only train and evaluate")


def _replica(pulse: dict[str, Any]) -> Tensor | None:
    sweep = [pulse[key] for key in ("bandwidth", "duration", "sample_rate")]
    if pulse["path"] is None and sweep == [None] * 3:
        return None
    if (None in sweep) if pulse["path"] is None else sweep != [None] * 3:
        raise InputError("give either data.pulse.path, or all of data.pulse.bandwidth, duration and sample_rate")
    return chirp(*sweep) if pulse["path"] is None else read_vector(str(pulse["path"]), pulse["variable"])


def print_noise(cube: Cube, inspection: Inspection) -> None:
    """If it was estimated."""
    if cube.noise_power is None and cube.samples.any():
        power = inspection.noise_power
        print(f"Noise power: {power:.4g} ({10 * math.log10(power):.1f} dB), estimated; data.noise_power overrides it")

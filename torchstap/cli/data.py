"""The `data` section: simulate or read cubes, and make them ready for detection."""

import math
from dataclasses import asdict, replace

from omegaconf import DictConfig
from torch import Tensor

from torchstap.cli import build
from torchstap.cli.antenna import build_array
from torchstap.detection import Inspection, inspect_cube
from torchstap.io import Cube, chirp, compress, read_cubes, read_mountaintop, read_vector
from torchstap.model import Array, Radar
from torchstap.preprocessing.clipping import clipped_share
from torchstap.simulation import seeded_generator
from torchstap.support.checks import InputError, check_choice, check_positive, from_keys


def simulate(config: DictConfig) -> Cube:
    scene = build.scene(config, targets=build.plain(config.data.targets))
    drawn = scene.simulate(config.data.range_cells, generator=seeded_generator(config.seed, 1))
    flaws = {name: flaw for name, flaw in drawn.flaws._asdict().items() if flaw is not None}
    radar = scene.flight.carrying(scene.radar) if scene.flight else scene.radar
    return Cube(
        drawn.cube, scene.noise_power, radar, asdict(scene), drawn.gain_phase, drawn.levels, flaws, array=radar.array
    )


def load(config: DictConfig) -> list[Cube]:
    """Every CPI, compressed, with its noise power and the radar's parameters where they are known."""
    data = build.plain(config.data)
    source = check_choice("data.source", data["source"], ("simulated", "mountaintop", "file"))
    if source == "simulated":
        cubes = [simulate(config)]
    elif source == "mountaintop":
        cubes = [read_mountaintop(str(data["path"]))]
    else:
        options = {key: data[key] for key in ("axes", "variable", "raw", "flip_doppler", "flip_spatial", "max_gb")}
        options["zero_level"] = data.get("zero_level")
        cubes = [_compressed(cube, data["pulse"]) for cube in read_cubes(str(data["path"]), **options)]
    values = build.plain(config.radar)
    carrier = values.get("carrier") or getattr(cubes[0].radar, "carrier", None)
    array = cubes[0].array if source == "simulated" else build_array(config, carrier)
    return [_with_radar(_with_noise(cube, data.get("noise_power")), values, array or cube.array) for cube in cubes]


def _compressed(cube: Cube, pulse: dict) -> Cube:
    sweep = [pulse[key] for key in ("bandwidth", "duration", "sample_rate")]
    if pulse["path"] is None and sweep == [None] * 3:
        return cube
    if (None in sweep) if pulse["path"] is None else sweep != [None] * 3:
        raise InputError("give either data.pulse.path, or all of data.pulse.bandwidth, duration and sample_rate")
    replica = chirp(*sweep) if pulse["path"] is None else read_vector(str(pulse["path"]), pulse["variable"])
    compressed = compress(cube.samples, replica)
    clipped = clipped_share(cube.samples)
    return Cube(compressed, cube.noise_power, cube.radar, clipped=clipped, array=cube.array)


def _with_noise(cube: Cube, given: float | None) -> Cube:
    return cube if given is None else replace(cube, noise_power=check_positive("data.noise_power", given))


def inspect(cube: Cube, gain_phase: Tensor | None = None, array: Array | None = None) -> Inspection:
    """`inspect_cube`, which says so if it has estimated the noise power."""
    inspection = inspect_cube(cube.samples, cube.noise_power, gain_phase, cube.clipped, array=array or cube.antenna)
    if cube.noise_power is None and cube.samples.any():
        power = inspection.noise_power
        print(f"Noise power: {power:.4g} ({10 * math.log10(power):.1f} dB), estimated; data.noise_power overrides it")
    return inspection


def _with_radar(cube: Cube, values: dict, array: Array | None) -> Cube:
    given = {key: value for key, value in values.items() if value is not None}
    sizes = dict(zip(("pulses", "elements"), cube.samples.shape[1:], strict=True))
    if array is not None:
        if array.elements != sizes["elements"]:
            raise InputError(
                f"the array has {array.elements} elements and the cube {sizes['elements']}; check data.axes"
            )
        given = {"spacing": None} | given | {"array": array, "elements": array.elements}
        cube = replace(cube, array=array)
    if any(given.get(key, size) != size for key, size in sizes.items()):
        raise InputError(
            f"the cube has {sizes}, which is not the radar's; check data.axes, or set radar.pulses and radar.elements"
        )
    if cube.radar is not None:
        return replace(cube, radar=replace(cube.radar, **given))
    if array is not None and given["spacing"] is not None:
        raise InputError("give radar.spacing or an array, not both")
    if not given or (array is not None and set(given) <= {"spacing", "array", "elements", "carrier"}):
        return cube
    if "pulses" not in given and not {"carrier", "prf", "spacing"} <= set(given):
        raise InputError(
            "for physical units give radar.carrier, radar.prf and radar.spacing together, or array= for the last"
        )
    return replace(cube, radar=from_keys(Radar, given | sizes))

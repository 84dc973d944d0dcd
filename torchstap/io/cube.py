"""A CPI with what is known about it, and the project's own cube format."""

import json
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchstap.model import Array, Radar
from torchstap.model.array import check_array
from torchstap.support.storage import atomic_path, check_format, plain_value

FORMAT, VERSION = "torchstap-cube", 3
# The entry of the .npz that holds the header, as UTF-8 JSON.
HEADER = "torchstap"
# The arrays that version 2 added.
FLAWS = ("displacement", "coupling", "pulse_phase")


@dataclass(frozen=True)
class Cube:
    """One CPI. Whatever the file does not state is None.

    Attributes:
        samples: (range, pulse, element), complex.
        noise_power: Per element and pulse.
        radar: Its physical parameters.
        scene: Of a simulated cube, with its targets, as `Scene.from_dict` takes it.
        gain_phase: Of a simulated cube, the true c (M,).
        levels: Of a simulated cube, each cell's relative clutter power (range,).
        flaws: Of a simulated cube, those fields of `Flaws` that it has.
        clipped: The `clipped_share` of the samples before they were compressed.
        array: If it is no uniform line, or if no `radar` gives its spacing.
    """

    samples: Tensor
    noise_power: float | None = None
    radar: Radar | None = None
    scene: Mapping[str, Any] | None = None
    gain_phase: Tensor | None = None
    levels: Tensor | None = None
    flaws: Mapping[str, Tensor] | None = None
    clipped: float | None = None
    array: Array | None = None

    @property
    def antenna(self) -> Array | None:
        """`array`, or else what `radar` says of it, if anything."""
        stated = self.radar is not None and (self.radar.array or self.radar.spacing)
        return self.array or (self.radar.antenna if self.radar and stated else None)


def write_cube(path: str | Path, cube: Cube) -> None:
    """Write an .npz that `read_cube` needs no options for."""
    header = {
        "format": FORMAT,
        "version": VERSION,
        "axes": ["range", "pulse", "element"],
        "noise_power": cube.noise_power,
        "radar": cube.radar and vars(cube.radar),
        "scene": cube.scene,
        "clipped": cube.clipped,
        "array": cube.array and check_array(cube.array, cube.samples.shape[-1]),
    }
    tensors = {"cube": cube.samples, "gain_phase": cube.gain_phase, "levels": cube.levels, **(cube.flaws or {})}
    arrays: dict[str, Any] = {name: v.numpy(force=True) for name, v in tensors.items() if isinstance(v, torch.Tensor)}
    arrays[HEADER] = np.frombuffer(json.dumps(header, default=plain_value).encode(), np.uint8)
    with atomic_path(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)


def described(path: Path, names: Collection[str], load: Callable[[str], NDArray]) -> tuple[Cube, list[str]]:
    """All but the samples of a file of `write_cube`, and their axes. `load` reads any of its arrays' `names`."""
    header = json.loads(load(HEADER).tobytes())
    check_format(header, FORMAT, VERSION, path)
    truth = {name: torch.as_tensor(load(name)) for name in ("gain_phase", "levels") if name in names}
    flaws = {name: torch.as_tensor(load(name)) for name in FLAWS if name in names}
    radar = header["radar"] and Radar(**header["radar"])
    known = Cube(
        torch.empty(0),
        header["noise_power"],
        radar,
        header["scene"],
        **truth,
        flaws=flaws or None,
        clipped=header.get("clipped"),
        array=Array.from_record(header["array"]) if header.get("array") else getattr(radar, "array", None),
    )
    return known, header["axes"]

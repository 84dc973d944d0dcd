"""What a user states of a CPI, beside what its file does."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchstap.io.cube import Cube
from torchstap.model import Array, Radar
from torchstap.preprocessing.clipping import clipped_share
from torchstap.preprocessing.compression import compress
from torchstap.support.checks import InputError, from_keys


def compressed(cube: Cube, replica: Tensor) -> Cube:
    """Clipping shows only before the compression, so it is measured here."""
    samples = compress(cube.samples, replica)
    return Cube(samples, cube.noise_power, cube.radar, clipped=clipped_share(cube.samples), array=cube.array)


def with_radar(cube: Cube, given: Mapping[str, Any], array: Array | None) -> Cube:
    """`cube` with the `given` arguments of a `Radar`, and with the `array`, in place of its own."""
    sizes = dict(zip(("pulses", "elements"), cube.samples.shape[1:], strict=True))
    given = dict(given)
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
        return replace(cube, radar=from_keys(Radar, vars(cube.radar) | given))
    if array is not None and given["spacing"] is not None:
        raise InputError("give radar.spacing or an array, not both")
    if not given or (array is not None and set(given) <= {"spacing", "array", "elements", "carrier"}):
        return cube
    if "pulses" not in given and not {"carrier", "prf", "spacing"} <= set(given):
        raise InputError(
            "for physical units give radar.carrier, radar.prf and radar.spacing together, or array= for the last"
        )
    return replace(cube, radar=from_keys(Radar, given | sizes))

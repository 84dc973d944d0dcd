"""The `array` section."""

from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchstap.io import read_positions, read_steering_table
from torchstap.io.positions import in_wavelengths
from torchstap.model import Array
from torchstap.model.radar import SPEED_OF_LIGHT
from torchstap.support.checks import InputError, check_choice, check_positive

KINDS = ("default", "linear", "planar", "circular", "file", "table")
LENGTHS = ("spacing", "radius")


def build_array(config: DictConfig, carrier: float | None) -> Array | None:
    """None leaves the array to the cube or the radar."""
    section: Any = OmegaConf.to_container(config.array, resolve=True, throw_on_missing=True)
    kind = check_choice("array.kind", section.pop("kind"), KINDS)
    unit = section.pop("unit", "wavelengths")
    view = {name: section.pop(name, None) for name in ("azimuth_deg", "elevation_deg")}
    wavelength = None if carrier is None else SPEED_OF_LIGHT / check_positive("radar.carrier", carrier)
    if kind == "default":
        return None
    if kind == "file":
        return Array(read_positions(str(section["path"]), unit, wavelength, section["variable"]), **view)
    if kind == "table":
        known = section["positions"]
        positions = known["path"] and read_positions(str(known["path"]), unit, wavelength, known["variable"])
        names = {name: section[name] for name in ("variable", "azimuth", "elevation")}
        return read_steering_table(str(section["path"]), **names, positions=positions).within(**view)
    scale = in_wavelengths(unit, wavelength)
    options = {name: _scaled(name, value, scale) for name, value in section.items() if value is not None}
    try:
        return getattr(Array, kind)(**options, **view)
    except TypeError:
        raise InputError(f"array={kind} does not take the keys {', '.join(options)}; see conf/array") from None


def _scaled(name: str, value: Any, scale: float) -> Any:
    if name not in LENGTHS:
        return value
    return (
        [_scaled(name, one, scale) for one in value] if isinstance(value, list) else scale * check_positive(name, value)
    )

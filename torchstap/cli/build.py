"""From config sections to the library's objects."""

import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from hydra.utils import get_object, instantiate
from omegaconf import DictConfig, OmegaConf

from torchstap.cli.antenna import build_array
from torchstap.cli.arguments import suggestion
from torchstap.model import Array, Dictionary
from torchstap.simulation import Scene
from torchstap.solvers import Solver
from torchstap.solvers.stored import signature_of
from torchstap.support.checks import InputError, check_device_type


def plain(section: Any) -> Any:
    """A config section as dicts and lists."""
    return (
        OmegaConf.to_container(section, resolve=True, throw_on_missing=True)
        if OmegaConf.is_config(section)
        else section
    )


def factory(section: DictConfig | dict[str, Any], name: str) -> Callable[..., Any]:
    """The section's `_target_` with its other keys bound. `name` is the section's, for messages."""
    options = plain(section)
    if "_target_" not in options:
        raise InputError(f"the {name} config has no _target_")
    target = located(options["_target_"], f"{name}._target_")
    bound = instantiate(options, _partial_=True, _convert_="all")
    parameters = signature_of(target).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for key in bound.keywords:
            if key not in parameters:
                raise InputError(f"unknown key '{name}.{key}'{suggestion(key, parameters)}")
    return bound


def located(path: Any, key: str) -> Any:
    """The class or function that the config's `key` names by its dotted `path`."""
    try:
        found = get_object(str(path))
    except (ImportError, ValueError) as error:
        cause = error.__cause__ or error
        if isinstance(cause, ModuleNotFoundError) and f"{path}.".startswith(f"{cause.name}."):
            module, _, lacking = str(cause.name).rpartition(".")
            why = f"{module} has no {lacking}" if module else f"there is no {lacking}.py in the working folder"
            why += "" if module else ", and no such package; write module.Class"
        else:
            frames = [frame for frame in traceback.extract_tb(cause.__traceback__) if frame.name == "<module>"]
            where = f" ({Path(frames[0].filename).name}, line {frames[0].lineno})" if frames else ""
            why = f"{type(cause).__name__}: {cause}{where}"
        raise InputError(f"{key} '{path}' cannot be imported: {why}") from error
    if not callable(found):
        raise InputError(f"{key} '{path}' is no class or function; write module.Class")
    return found


def trained(dictionary: Dictionary, path: str, model: str, **options: Any) -> Solver:
    """`solver=trained`: the class that `model` names, with the weights in `path`."""
    kind = located(model, "solver.model")
    if not (isinstance(kind, type) and issubclass(kind, Solver)):
        raise InputError(f"solver.model '{model}' must derive from torchstap.Solver")
    return kind.pretrained(dictionary, str(path), **options)


def radar(config: DictConfig) -> dict[str, Any]:
    """The keys of a simulated `Radar`."""
    values = plain(config.radar)
    return values | {"array": build_array(config, values.get("carrier"))}


def scene(config: DictConfig, **changes: Any) -> Scene:
    return Scene.from_dict(plain(config.scene) | ({} if "radar" in changes else {"radar": radar(config)}) | changes)


def dictionary(config: DictConfig, pulses: int, elements: int, array: Array | None = None) -> Dictionary:
    section = plain(config.dictionary)
    bins = (section["doppler_bins"], section["spatial_bins"])
    path = section.get("path")
    if path is None:
        return Dictionary(pulses, elements, *bins, array=array)
    stored = Dictionary.load(str(path))
    if stored.elements != elements or (array is not None and not stored.stands_for(array)):
        raise InputError(f"{path} is for {stored.array}, and the data come from {array or f'{elements} elements'}")
    if stored.given_array is None:
        stored = Dictionary(*stored.sizes, array=array)
    stored = stored if stored.pulses == pulses else stored.resized(pulses, elements)
    return stored.with_grid(bins[0] or stored.doppler_bins, bins[1] or stored.spatial_bins)


def device(config: DictConfig) -> torch.device:
    check_device_type(str(config.device).partition(":")[0])
    try:
        return torch.zeros((), device=config.device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise InputError(f"device '{config.device}' is not available here ({str(error).splitlines()[0]})") from error

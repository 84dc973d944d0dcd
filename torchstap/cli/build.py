"""From config sections to the library's objects."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from torchstap.cli.arguments import suggestion
from torchstap.model import Dictionary, InputError
from torchstap.model.checks import check_device_type
from torchstap.simulation import Scene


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
    try:
        bound = instantiate(options, _partial_=True, _convert_="all")
    except Exception as error:
        raise InputError(f"{name}._target_ '{options['_target_']}' cannot be imported; is it on PYTHONPATH?") from error
    parameters = inspect.signature(bound.func).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for key in bound.keywords:
            if key not in parameters:
                raise InputError(f"unknown key '{name}.{key}'{suggestion(key, parameters)}")
    return bound


def scene(config: DictConfig, **changes: Any) -> Scene:
    return Scene.from_dict(plain(config.scene) | {"radar": plain(config.radar)} | changes)


def dictionary(config: DictConfig, pulses: int, elements: int) -> Dictionary:
    return Dictionary(pulses, elements, **plain(config.dictionary))


def device(config: DictConfig) -> torch.device:
    check_device_type(str(config.device).partition(":")[0])
    try:
        return torch.zeros((), device=config.device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise InputError(f"device '{config.device}' is not available here ({str(error).splitlines()[0]})") from error

"""What lets any solver be saved and loaded: its constructor's arguments, and its state."""

import hashlib
import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self

from torch import Tensor, nn

from torchstap.model import Dictionary
from torchstap.solvers import weights
from torchstap.support.checks import InputError, check_positive
from torchstap.support.folders import file_digest
from torchstap.support.storage import save_plain

# These arguments describe the data, so weights carry over to other values of them.
OF_THE_DATA = ("dictionary", "noise_power")


class Stored(nn.Module):
    """A module that is made from a `dictionary` and some settings.

    Attributes:
        shipped: The name of the weights that `pretrained` reads by default.
        loaded_from: What `pretrained` read this one from, if it did.
        loaded_digest: Of that file.
    """

    shipped: ClassVar[str | None] = None
    loaded_from: str | None = None
    loaded_digest: str | None = None
    dictionary: Dictionary
    noise_power: float | None
    _arguments: dict[str, Any] = {}  # noqa: RUF012  (It is never changed in place.)

    def __new__(cls, *values: Any, **options: Any) -> Self:
        module = super().__new__(cls)
        signature = inspect.signature(cls.__init__)
        try:
            given = signature.bind(module, *values, **options)
        except TypeError:  # A copy is made without arguments, and `__init__` says what is wrong with any others.
            return module
        given.apply_defaults()
        arguments = dict(list(given.arguments.items())[1:])
        for name, parameter in signature.parameters.items():
            if parameter.kind is parameter.VAR_KEYWORD:
                arguments |= arguments.pop(name)
            elif parameter.kind is parameter.VAR_POSITIONAL and not arguments[name]:
                del arguments[name]
        module.__dict__["_arguments"] = weights.settings(arguments)
        return module

    def architecture(self) -> dict[str, Any]:
        """The arguments that give the weights their meaning. Only plain values count: a module must be given anew."""
        return {name: value for name, value in self._arguments.items() if name not in OF_THE_DATA}

    def record(self) -> dict[str, Any]:
        """The content of a weights file."""
        name, state = type(self).__name__, self._state_beside("dictionary.")
        return weights.record(self.architecture(), {}, None, self.dictionary, solver=name, state=state)

    def weights_digest(self) -> str:
        """A short text that tells one state of the module from another."""
        digest = hashlib.sha256()
        for value in self.state_dict().values():
            digest.update(value.numpy(force=True).tobytes() if isinstance(value, Tensor) else repr(value).encode())
        return digest.hexdigest()[:12]

    def own_parameters(self) -> dict[str, nn.Parameter]:
        """All but the dictionary's, which are the caller's."""
        return {name: value for name, value in self.named_parameters() if not name.startswith("dictionary.")}

    def _state_beside(self, *prefixes: str) -> dict[str, Tensor]:
        return {name: value for name, value in self.state_dict().items() if not name.startswith(prefixes)}

    def save(self, path: str | Path) -> None:
        """Write a small file that `pretrained` reads."""
        save_plain(path, self.record())

    @classmethod
    def pretrained(cls, dictionary: Dictionary | None, name: str | Path | None = None, **options: Any) -> Self:
        """A trained model. It is frozen, so that it keeps no graph; `requires_grad_()` thaws it.

        Args:
            dictionary: Φ, of any size and array. None is the one that was saved with the weights.
            name: That of a shipped model, or the path of a file from `save` or of a training checkpoint.
            **options: For the constructor, such as `noise_power`. They replace those that were saved.
        """
        name = name or cls.shipped
        if name is None:
            raise InputError(f"no weights are shipped for {cls.__name__}; give the name of a file")
        content = weights.read_record(name)
        dictionary = weights.dictionary_for(content, name, dictionary)
        arguments = cls.arguments_in(content) | options
        model = construct(cls, dictionary, arguments, f" from {name}, saved by {content['solver']}")
        check_initialised(model)
        model.check_made_as(content, name, options)
        model.load_record(content, name)
        model.loaded_from = str(name)
        model.loaded_digest = file_digest(weights.locate(name))
        if not all(weight.isfinite().all() for weight in model.parameters()):
            raise InputError(f"{name} holds weights that are not finite")
        for weight in model.own_parameters().values():
            weight.requires_grad_(False)
        return model.eval()

    @classmethod
    def arguments_in(cls, content: dict[str, Any]) -> dict[str, Any]:
        """The constructor's arguments, from the `content` of a file."""
        return content["architecture"]

    def check_made_as(self, content: dict[str, Any], name: str | Path, options: dict[str, Any]) -> None:
        """Refuse a module that is not what the `content` of the file `name` says, but for the caller's `options`."""

    def load_record(self, content: dict[str, Any], name: str | Path) -> None:
        """Take the weights from the `content` of the file `name`."""
        self._load_beside(content, name, "dictionary.")

    def _load_beside(self, content: dict[str, Any], name: str | Path, *prefixes: str) -> None:
        own, stored = self._state_beside(*prefixes), content["state"]
        faults = [f"the class has no {key}" for key in stored if key not in own]
        for key in (key for key in own if key in stored):
            wanted, came = (tuple(getattr(state[key], "shape", ())) for state in (own, stored))
            if wanted != came:
                faults.append(f"{key} is {came} in the file and {wanted} here")
        lacking = [key for key in own if key not in stored]
        if not faults:  # A module may fill in what older files lack.
            lacking = [
                key for key in self.load_state_dict(stored, strict=False, assign=True).missing_keys if key in own
            ]
        faults = [f"the file lacks {key}" for key in lacking] + faults
        if faults:
            raise InputError(
                f"the weights in {name}, saved by {content['solver']}, do not fit this {type(self).__name__} "
                f"on a grid of {self.dictionary.doppler_bins} × {self.dictionary.spatial_bins}: {'; '.join(faults[:6])}"
            )


def construct(make: Callable[..., Any], dictionary: Dictionary, options: dict[str, Any], source: str = "") -> Any:
    """`make(dictionary, **options)`. It need not take `noise_power`, or pass it on: `Solver` alone uses that.

    `source` says where the options come from, for messages.
    """
    kind = getattr(make, "func", make)
    name = getattr(kind, "__name__", repr(kind))
    signature = signature_of(kind)
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values())
    passed = {k: v for k, v in options.items() if k != "noise_power" or k in signature.parameters or takes_any}
    try:
        signature.bind(*getattr(make, "args", ()), dictionary, **getattr(make, "keywords", {}) | passed)
    except TypeError as error:
        raise InputError(f"{name} cannot be made{source}: {error}; its first argument is the dictionary") from None
    try:
        made = make(dictionary, **passed)
    except AttributeError as error:
        if "before Module.__init__" not in str(error):
            raise
        raise _not_initialised(name) from error
    kept_back = "noise_power" not in passed or getattr(made, "noise_power", None) is None
    if options.get("noise_power") is not None and kept_back and isinstance(made, Stored):
        made.noise_power = check_positive("noise_power", options["noise_power"])
    return made


def signature_of(make: Any) -> inspect.Signature:
    """Of a function, or of a class's `__init__`. That of the class itself is `__new__`'s, which takes anything."""
    stored = isinstance(make, type) and issubclass(make, Stored)
    return inspect.signature(partial(make.__init__, None) if stored else make)


def check_initialised(module: Stored) -> None:
    if "dictionary" not in vars(module).get("_modules", {}):
        raise _not_initialised(type(module).__name__)


def _not_initialised(name: str) -> InputError:
    return InputError(f"{name}.__init__ must begin with super().__init__(dictionary)")

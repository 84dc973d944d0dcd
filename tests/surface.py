"""What a program can call and set. Run in the checkout of a release, it prints that release's fixture."""

import importlib
import inspect
import json
import pkgutil
from pathlib import Path

import yaml

import torchstap


def signature_of(thing):
    """The names of its arguments. Those with a default end in "=", and those that go by keyword follow a "*"."""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    named = [one for one in parameters if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    placed, keyed = (
        [one.name + "=" * (one.default is not one.empty) for one in named if (one.kind == one.KEYWORD_ONLY) == which]
        for which in (False, True)
    )
    return " ".join([*placed, "*", *keyed] if keyed else placed)


def names_of(module):
    """The functions and classes that `module` defines, their methods and properties, and what it exports."""
    found = dict.fromkeys(getattr(module, "__all__", ()))
    for name, thing in vars(module).items():
        if not name.startswith("_") and callable(thing) and getattr(thing, "__module__", None) == module.__name__:
            found[name] = signature_of(thing)
            for member, value in vars(thing).items() if inspect.isclass(thing) else ():
                if member == "__call__" or not member.startswith("_"):
                    method = inspect.isfunction(value) or isinstance(value, classmethod | staticmethod)
                    if method or inspect.isdatadescriptor(value) or hasattr(value, "attrname"):
                        found[f"{name}.{member}"] = signature_of(getattr(thing, member)) if method else None
    return found


def keys_of(node, prefix=""):
    """The dotted keys of a config file."""
    for key, value in node.items() if isinstance(node, dict) else ():
        yield f"{prefix}{key}"
        yield from keys_of(value, f"{prefix}{key}.")


if __name__ == "__main__":
    paths = ["torchstap", *(one.name for one in pkgutil.walk_packages(torchstap.__path__, "torchstap."))]
    modules = {path: names_of(importlib.import_module(path)) for path in paths if not path.endswith("__main__")}
    configs = {
        path.relative_to("conf").as_posix(): " ".join(keys_of(yaml.safe_load(path.read_text())))
        for path in sorted(Path("conf").rglob("*.yaml"))
    }
    print(json.dumps({"modules": modules, "configs": configs}, indent=0, ensure_ascii=False))

"""The import paths of earlier releases. Pickles name them too."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# The modules of each earlier folder. Those before the bar lay in the package itself still earlier.
FOLDERS = {
    "recording": "damage inspection | emitters levels",
    "echoes": "| blocks deflation extent gathering hints lines profile pursuit search sidelobes tracks",
    "interference": "autoregression background censoring estimation matched precision pulse_phases | choice depth "
    "follower following nearest ridge trend waves window",
    "detectors": "amf auto d3ls dpca median_cfar parametric post_doppler reduced |",
    "learning": "| holding likelihood rivals selection",
    "stages": "calibration misfit peaks response scoring thresholding | array bearings cancelled description "
    "null_cells null_thresholds range_doubts ranging rows",
    "thresholds": "| along_range chances empirical order_statistic",
}
# Functions and classes that have the field's words for names now.
NAMES = {
    "Survey": "StatisticMap",
    "Levelling": "Normalisation",
    "Hint": "Cue",
    "notch_hints": "notch_cues",
    "cell_hints": "cell_cues",
    "survey_order": "rough_order",
    "doubt_calibration": "check_calibration",
    "doubt_array": "check_array_fit",
    "doubt_range": "check_following",
    "doubt_rows": "check_ridge_rows",
    "doubt_model": "check_sparse_fit",
    "doubt_sources": "check_narrow_interference",
    "doubt_unlisted": "check_unlisted",
    "doubt_bearings": "check_bearings",
    "score": "statistic_map",
    "calibrate": "background_of",
}
MODULES = {"matched": "statistic", "hints": "cues", "along_range": "normalisation", "thresholds": "cfar"}


def install(package: str) -> None:
    """Make each earlier path lead to the module of that name, and to its names wherever they are now."""
    today = {path.rpartition(".")[2]: one for path, one in sys.modules.items() if path.startswith(f"{package}.")}

    def moved(name: str) -> Any:
        name = NAMES.get(name, name)
        for module in () if name.startswith("_") else (*today.values(), import_module(f"{package}.released")):
            if name in vars(module) and not isinstance(vars(module)[name], ModuleType):
                return vars(module)[name]
        raise AttributeError(f"no module of {package} has {name!r}")

    def enter(path: str, module: ModuleType | None = None) -> ModuleType:
        parent, _, name = f"{package}.{path}".rpartition(".")
        module = module or today.get(MODULES.get(name, name)) or ModuleType(f"{parent}.{name}")
        sys.modules[f"{parent}.{name}"] = vars(sys.modules[parent])[name] = module
        vars(module)["__getattr__"] = moved
        return module

    for name in ("detector", "pipeline", "windows"):
        enter(name)
    for folder, names in FOLDERS.items():
        vars(enter(folder)).setdefault("__path__", [])
        for name in names.replace("|", " ").split():
            module = enter(f"{folder}.{name}")
            if name in names.partition("|")[0].split():
                enter(name, module)

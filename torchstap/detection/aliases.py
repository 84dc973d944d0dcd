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
    "learning": "| rivals",
    "stages": "calibration misfit peaks response scoring thresholding | array bearings cancelled description "
    "null_cells null_thresholds range_doubts ranging rows",
    "thresholds": "| along_range chances empirical order_statistic",
}
# Where several modules have a name, an earlier one means that of its namesake, or of the one given here.
SUCCESSORS = {"matched": "statistic", "hints": "cues", "along_range": "normalisation"}


class Earlier(ModuleType):
    """A module that has gone. Its names are read from and written to the modules that have them now."""

    def _owner(self, name: str) -> ModuleType:
        own = self.__name__.rpartition(".")[2]
        today = [one for path, one in sys.modules.items() if path.startswith(f"{__package__}.")]
        today.sort(key=lambda one: one.__name__.rpartition(".")[2] != SUCCESSORS.get(own, own))
        for module in (*today, import_module(f"{__package__}.released")) if not name.startswith("__") else ():
            if not isinstance(module, Earlier) and name in vars(module):
                return module
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._owner(name), name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._owner(name), name, value)


def install(package: str) -> None:
    """Enter every earlier path that is no module today. Those of today have been imported."""

    def enter(path: str, module: ModuleType | None = None) -> ModuleType:
        (parent, _, name), module = path.rpartition("."), sys.modules.setdefault(path, module or Earlier(path))
        vars(sys.modules[parent])[name] = module
        return module

    for folder, names in FOLDERS.items():
        vars(enter(f"{package}.{folder}")).setdefault("__path__", [])
        for name in names.replace("|", " ").split():
            module = enter(f"{package}.{folder}.{name}")
            if name in names.partition("|")[0].split():
                enter(f"{package}.{name}", module)

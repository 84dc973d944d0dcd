"""The import paths of earlier releases, in which this package had no folders. Pickles name them too."""

import sys
from importlib import import_module

FOLDERS = {
    "recording": ("damage", "inspection"),
    "interference": ("autoregression", "background", "censoring", "estimation", "matched", "precision", "pulse_phases"),
    "detectors": ("amf", "auto", "d3ls", "dpca", "median_cfar", "parametric", "post_doppler", "reduced"),
    "stages": ("calibration", "misfit", "peaks", "response", "scoring", "thresholding"),
}


def install(package: str) -> None:
    """Make `package.name` the very module that `package.folder.name` is."""
    for folder, names in FOLDERS.items():
        for name in names:
            module = sys.modules[f"{package}.{name}"] = import_module(f"{package}.{folder}.{name}")
            setattr(sys.modules[package], name, module)

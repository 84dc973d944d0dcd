"""`torchstap calibrate`."""

import warnings
from pathlib import Path

import torch
from omegaconf import DictConfig

from torchstap import plots
from torchstap.calibration.waves import UNEXPLAINED, unexplained_share
from torchstap.cli import build, data, unread
from torchstap.detection import Inspection, calibrate_dictionary
from torchstap.interference.holding import clutter_cells
from torchstap.io import read_calibration
from torchstap.model import Dictionary
from torchstap.support.checks import DataWarning, InputError, check_count


def run(config: DictConfig, folder: Path) -> None:
    if config.data.source != "simulated":
        unread.refuse("scene", because="the data are not simulated")
    if config.calibration.path is None:
        unread.refuse("calibration.variable", "calibration.cpi", because="there is no calibration.path")
    cubes, section = data.load(config), config.calibration
    if check_count("cpi", config.cpi, 0) >= len(cubes):
        raise InputError(f"cpi is {config.cpi}, and the data have {len(cubes)}, counted from 0")
    cube, path = cubes[config.cpi], folder / "dictionary.pt"
    known = section.path and read_calibration(str(section.path), section.variable, section.cpi)
    dictionary = build.dictionary(config, cube.samples.shape[1], cube.samples.shape[2], cube.antenna)
    inspection = data.inspect(cube, known, dictionary.array)
    for finding in inspection.findings:
        warnings.warn(finding.message, DataWarning, stacklevel=1)
    chosen = _cells(config.cells, inspection)
    live = inspection.cpi.gain_phase != 0
    cells = inspection.cpi.samples[chosen] * live
    dictionary = dictionary if known is None else _through(dictionary, inspection.cpi.gain_phase)
    fitted = calibrate_dictionary(dictionary, cells, cube.noise_power, **build.plain(config.fit))
    if (
        share := unexplained_share(cells / inspection.cpi.noise_floor**0.5, fitted.array, live.to(cells))
    ) > UNEXPLAINED:
        message = f"the fitted array still leaves {share:.0%} of the clutter unexplained; check the elements' positions"
        warnings.warn(f"{message} and their order, or start from a known calibration", DataWarning, stacklevel=1)
    fitted.save(path)
    plots.save(plots.dictionary_figure(fitted), folder / "dictionary", ["png"])
    first, *_, last = inspection.cpi.range_cells(chosen.tolist())
    print(f"From {len(chosen)} cells between {first} and {last}: {fitted.describe()}")
    if dropped := [name for name in config.fit.terms if name not in fitted.terms]:
        print(f"Not borne out by held-out cells: {', '.join(dropped)}")
    print(f"Next: torchstap detect solver=sbl dictionary.path={path}, with your data")


def _cells(section: DictConfig, inspection: Inspection) -> torch.Tensor:
    count = check_count("cells.count", section.count, 4)
    selection = inspection.selection
    if section.first is None:
        return clutter_cells(inspection.cpi.samples, selection, count)
    usable = selection.places_of(inspection.cpi.samples) >= check_count("cells.first", section.first, 0)
    usable = usable if selection.avoid is None else usable & ~selection.avoid
    return usable.nonzero().flatten()[:: selection.spacing][:count]


def _through(dictionary: Dictionary, known: torch.Tensor) -> Dictionary:
    """With the `known` calibration as part of the array, so that later runs need only the dictionary."""
    gains = torch.where(known != 0, known / known[known != 0].abs().mean(), 1)
    array = dictionary.array.adjusted(torch.zeros(dictionary.elements, 3), gains.diag())
    return Dictionary(*dictionary.sizes, array=array)

"""`torchstap detect`."""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import torch
from omegaconf import DictConfig
from torch import Tensor

from torchstap.cli import data, unread
from torchstap.cli.flight_results import FlightResults, Searched
from torchstap.cli.listing import print_line
from torchstap.cli.one_cpi import search_one
from torchstap.io import Recording, read_calibration, read_calibrations
from torchstap.support.checks import DataWarning, InputError, check_flag, check_shard
from torchstap.support.failures import CPI_FAULTS, each_sound

# While a recording is searched, its tables are written again whenever that takes at most this share of the time.
WRITING_SHARE = 0.03


@torch.no_grad()
def run(config: DictConfig, folder: Path) -> None:
    if not config.figures:
        unread.refuse("overview", because="figures is false")
    data.refuse_targets(config)
    recording, results = data.load(config), FlightResults.load(folder)
    check_shard(config.shard, config.shards)
    if not (numbers := recording.numbers[config.shard :: config.shards]):
        print(f"Shard {config.shard} has none of the {len(recording)} CPIs")
        return
    _check_same_data(folder, results, recording)
    results.wanted |= set(numbers)
    results.selected |= set(recording.numbers)
    calibration = _calibrations(config.calibration, recording)

    def search(number: int, listed: bool) -> Searched:
        return search_one(config, recording, number, calibration(number), folder, listed=listed)

    if recording.total == 1:
        results.searched[0] = search(0, True)
        results.searched[0].save(folder)
        results.write(folder)
        print(f"Results are in {folder}{'; begin with overview.png' * (config.figures and config.overview)}")
        return
    if not check_flag("each_cpi", config.each_cpi):
        unread.refuse("overview", because="it is drawn for one CPI, and each_cpi is false")
    left = [number for number in numbers if number not in results.searched or _lacks_maps(config, folder, number)]
    if len(left) < len(numbers):
        print(f"Resuming: {len(numbers) - len(left)} of {len(numbers)} CPIs are done")
    _search_all(recording, left, search, results, folder)
    if config.figures:
        results.draw(folder)
    print(results.summary())
    if results.missing:
        print(
            f"Unfinished: an earlier run in this folder left {len(results.missing)} CPIs, from {results.missing[0]} on"
        )
    joining = f". Join the shards with: torchstap report {folder.parent}" if config.shards > 1 else ""
    print(f"Results are in {folder}{joining}")


def _search_all(
    recording: Recording,
    numbers: list[int],
    search: Callable[[int, bool], Searched],
    results: FlightResults,
    folder: Path,
) -> None:
    """The first CPI is listed in full. If none can be searched, nothing is written."""
    for number in numbers:  # Its file may have been mended.
        results.passed_over.pop(number, None)
    if results.searched and numbers:
        results.write(folder)
    done: list[int] = []
    next_writing = 0.0

    def work(number: int) -> Searched:
        return search(number, not done)

    try:
        proven = bool(results.searched)
        for number, searched in each_sound(numbers, work, recording.name, results.passed_over, proven=proven):
            searched.save(folder)
            results.searched[number] = searched
            if done:
                print_line(searched.record)
            done.append(number)
            if (now := time.monotonic()) >= next_writing:
                results.write(folder)
                next_writing = now + (time.monotonic() - now) / WRITING_SHARE
    finally:
        if results.searched:
            results.write(folder)


def _lacks_maps(config: DictConfig, folder: Path, number: int) -> bool:
    drawn = {"range_doppler": config.figures, "overview": config.figures and config.overview}
    names = [f"sensitivity_cpi{number}.npz", *(f"{name}_cpi{number}.png" for name in drawn if drawn[name])]
    return config.each_cpi and not all((folder / name).exists() for name in names)


def _check_same_data(folder: Path, results: FlightResults, recording: Recording) -> None:
    """The recording may have moved or grown, but each CPI that was searched must be what it was."""
    for number, searched in sorted(results.searched.items()):
        cube = None
        with suppress(IndexError, *CPI_FAULTS), warnings.catch_warnings(action="ignore", category=DataWarning):
            cube = recording.read(number)
        if cube is None or not searched.is_of(cube):
            was = searched.record["file"] or "simulated"
            raise InputError(
                f"{folder} holds results with another data.path: CPI {number} is not what it was ({was}); "
                "use a new folder"
            )


def _calibrations(section: DictConfig, recording: Recording) -> Callable[[int], Tensor | None]:
    """From the number of a CPI to its known calibration."""
    if section.path is None:
        unread.refuse("calibration.variable", "calibration.cpi", because="there is no calibration.path")
        return lambda _: None
    if section.get("cpi") is not None:
        known = {0: read_calibration(str(section.path), section.variable, section.cpi)}
    else:
        known = read_calibrations(str(section.path), section.variable)
    if len(known) in (1, recording.total):
        in_order = list(known.values())
        return lambda number: in_order[number % len(in_order)]
    if max(known) >= recording.total or 2 * len(known.keys() & set(recording.numbers)) <= len(recording):
        raise InputError(
            f"{section.path} calibrates {len(known)} CPIs and the data have {recording.total}; add calibration.cpi=N"
        )

    def of_cpi(number: int) -> Tensor:
        if number not in known:
            raise InputError(f"{section.path} has no calibration of it; add calibration.cpi=N to use one for all")
        return known[number]

    return of_cpi

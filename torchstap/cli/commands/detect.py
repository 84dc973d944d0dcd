"""`torchstap detect`."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from omegaconf import DictConfig
from torch import Tensor

from torchstap.cli import build, data, method, unread
from torchstap.cli.figures import draw
from torchstap.cli.files import write_arrays, write_record, write_table
from torchstap.cli.listing import print_detections
from torchstap.detection import Detections, Inspection, detect
from torchstap.detection.targets.rows import LEADING_FIELDS, in_words
from torchstap.io import Cube, read_calibration, read_calibrations
from torchstap.model import Radar
from torchstap.simulation import Flaws, Scene, Simulation, seeded_generator
from torchstap.solvers.solver import made_for
from torchstap.support.checks import InputError


@torch.no_grad()
def run(config: DictConfig, folder: Path) -> None:
    if not config.figures:
        unread.refuse("overview", because="figures is false")
    make_solver = method.solver_factory(config)
    device, cubes = build.device(config), data.load(config)
    tables: dict[str, list[pd.DataFrame]] = {"detections": [], "gain_phase": [], "pulse_phase": []}
    records = []
    for number, (cube, given) in enumerate(zip(cubes, _calibrations(config.calibration, len(cubes)), strict=True)):
        cells, pulses, elements = cube.samples.shape
        cube = replace(cube, samples=cube.samples.to(device))
        dictionary = build.dictionary(config, pulses, elements, cube.antenna)
        solver = made_for(make_solver, dictionary, cube.noise_power or 1.0).to(device)
        truth = _truth(cube)
        detector = method.detector(config, solver, cube.radar)
        detector.check(solver)
        if config.data.source != "simulated" and (reason := detector.ignored.get("scene")):
            unread.refuse("scene", because=reason)
        name = method.in_words(solver, detector, cube.samples)
        print(f"CPI {number}: {cells} range cells × {pulses} pulses × {elements} elements; {name}", flush=True)
        known = detector.known_calibration(solver, given, truth)
        inspection = data.inspect(cube, known, dictionary.given_array and dictionary.array)
        solver = made_for(make_solver, dictionary, inspection.noise_power).to(device)
        options: dict[str, Any] = {"inspection": inspection, "scene": _named_scene(config, cube), "truth": truth}
        generator = seeded_generator(config.seed, 2)
        found = detect(cube.samples, solver, detector, generator=generator, progress=config.progress, **options)

        parts = (
            _peak_table(found, cube.radar, number, bool(cube.array)),
            _gain_table(found.gain_phase),
            _pulse_table(found),
        )
        for (kind, earlier), table in zip(tables.items(), parts, strict=True):
            earlier.append(table.assign(cpi=number))
            whole = pd.concat(earlier)
            ordered = whole.sort_values("statistic_db", ascending=False) if kind == "detections" else whole
            write_table(folder / f"{kind}.csv", ordered)
        suffix = f"_cpi{number}" if len(cubes) > 1 else ""
        write_arrays(folder / f"sensitivity{suffix}.npz", "torchstap-sensitivity", 1, **_sensitivity(found))
        records.append(_record(found, name))
        write_record(folder / "detections.json", "torchstap-detections", 1, cpis=records)
        print_detections(found, parts[0].drop(columns="cpi"), truth.scene if truth else None)
        if config.figures:
            draw(found, _levelled(cube, inspection), solver, folder, suffix, config.overview)
    print(f"Results are in {folder}{'; begin with overview.png' * (config.figures and config.overview)}")


def _levelled(cube: Cube, inspection: Inspection) -> Cube:
    """`cube` as it was searched: repaired, and at one gain."""
    if not inspection.cpi.cell_mask.any():
        return cube
    return replace(
        cube, samples=cube.samples.index_put((inspection.cpi.cell_mask.to(inspection.device),), inspection.cube)
    )


def _calibrations(section: DictConfig, cpis: int) -> list[Tensor | None]:
    """The known calibration of each CPI."""
    if section.path is None:
        unread.refuse("calibration.variable", "calibration.cpi", because="there is no calibration.path")
        return [None] * cpis
    if section.get("cpi") is not None:
        return [read_calibration(str(section.path), section.variable, section.cpi)] * cpis
    known: list[Any] = list(read_calibrations(str(section.path), section.variable).values())
    if len(known) not in (1, cpis):
        raise InputError(f"{section.path} calibrates {len(known)} CPIs and the data have {cpis}; add calibration.cpi=N")
    return known * (cpis // len(known))


def _named_scene(config: DictConfig, cube: Cube) -> Scene | None:
    """The scene to simulate a threshold from, if the user has named one or changed what interferes in it."""
    named = any(override.startswith("scene=") for override in unread.typed("scene"))
    scene = build.scene(config, radar=vars(cube.radar) if cube.radar else {})
    unchanged = Scene(scene.radar, noise_power=scene.noise_power, discretes=scene.discretes, traffic=scene.traffic)
    return scene if named or scene != unchanged or scene.discretes.rate else None


def _record(found: Detections, name: str) -> dict[str, Any]:
    return {
        "method": name,
        "noise_power": found.noise_power,
        "threshold": found.threshold_source,
        "array": str(found.array),
        "sector": found.sector,
        "ambiguity": found.ambiguity,
        "model": found.model,
        "detections": len(found.peaks),
        "expected_false_alarms": found.expected_false_alarms,
        "typical_sensitivity_db": _finite(found.sensitivity.typical_db),
        "best_sensitivity_db": _finite(found.sensitivity.best_db),
        "findings": [finding._asdict() for finding in found.findings],
    }


def _finite(value: float) -> float | None:
    """JSON has no infinity."""
    return round(value, 2) if math.isfinite(value) else None


def _sensitivity(found: Detections) -> dict[str, Tensor]:
    """Half precision keeps a few hundredths of a dB."""
    axes = {"doppler": found.doppler, "spatial": found.spatial, "looks": found.looks}
    return {"snr_db": found.sensitivity.snr_db.half()} | axes


def _truth(cube: Cube) -> Simulation | None:
    if cube.scene is None or cube.gain_phase is None or cube.levels is None:
        return None
    gain_phase, levels = cube.gain_phase.to(cube.samples), cube.levels.to(cube.samples.device)
    flaws = Flaws(**{name: flaw.to(levels.device) for name, flaw in (cube.flaws or {}).items()})
    return Simulation(Scene.from_dict(cube.scene), cube.samples, torch.empty(0), gain_phase, levels, flaws)


def _peak_table(found: Detections, radar: Radar | None, cpi: int, stated: bool = False) -> pd.DataFrame:
    """A uniform line has `angle_deg` if the `radar` is known, and else an azimuth if its spacing is `stated`."""
    table = pd.DataFrame(found.peaks, columns=list(LEADING_FIELDS))
    array = found.array
    if radar is not None:
        places = [(peak.range_position, peak.doppler, peak.spatial) for peak in found.peaks]
        cell, doppler, spatial = torch.tensor(places, dtype=torch.float64).view(-1, 3).T
        physical = {
            "range_m": radar.range(cell),
            "velocity_mps": radar.velocity(doppler),
            "angle_deg": radar.angle(spatial) if array.uniform else None,
        }
        table = table.assign(**{name: values.numpy() for name, values in physical.items() if values is not None})
    directions = ["azimuth_deg", "elevation_deg"] if not array.uniform or (radar is None and stated) else []
    names = ["snr_db", *directions, "range_position", "extent_cells"]
    table = table.assign(cpi=cpi, **{name: [getattr(peak, name) for peak in found.peaks] for name in names})
    others = [in_words(peak.ambiguous_with) for peak in found.peaks]
    return table.assign(ambiguous_with=others) if any(others) else table


def _gain_table(gain_phase: Tensor) -> pd.DataFrame:
    values = gain_phase.cpu()
    columns = {"gain": values.abs(), "phase_deg": values.angle().rad2deg(), "dead": values == 0}
    return pd.DataFrame({"element": range(len(values))} | {name: column.numpy() for name, column in columns.items()})


def _pulse_table(found: Detections) -> pd.DataFrame:
    values = found.pulse_phase
    columns = {"phase_deg": values.angle().rad2deg().numpy(force=True), "left_out": (values == 0).numpy(force=True)}
    return pd.DataFrame({"pulse": range(len(values))} | columns)

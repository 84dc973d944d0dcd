"""What `torchstap detect` does with one CPI."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor

from torchstap.cli import build, data, method, unread
from torchstap.cli.figures import draw
from torchstap.cli.files import write_arrays
from torchstap.cli.flight_results import Searched, fingerprint_of
from torchstap.cli.listing import print_detections
from torchstap.detection import Detections, Inspection, detect, inspect_cube
from torchstap.io import Cube, Recording
from torchstap.recordings.tables import ambiguities, gain_table, peak_table, pulse_table, with_origin
from torchstap.simulation import Flaws, Scene, Simulation, seeded_generator
from torchstap.solvers.solver import made_for


def search_one(
    config: DictConfig, recording: Recording, number: int, given: Tensor | None, folder: Path, *, listed: bool
) -> Searched:
    """Search the CPI with this `number`, from any `given` calibration. If it is `listed`, print all that is found."""
    cube = recording.read(number)
    fingerprint, device = fingerprint_of(cube), build.device(config)
    cells, pulses, elements = cube.samples.shape
    cube = replace(cube, samples=cube.samples.to(device))
    truth = _truth(cube)
    make_solver = method.solver_factory(config)
    dictionary = build.dictionary(config, pulses, elements, cube.antenna)
    solver = made_for(make_solver, dictionary, cube.noise_power or 1.0).to(device)
    detector = method.detector(config, solver, cube.radar)
    detector.check(solver)
    if config.data.source != "simulated" and (reason := detector.ignored.get("scene")):
        unread.refuse("scene", because=reason)
    name = method.in_words(solver, detector, cube.samples)
    if listed:
        print(f"CPI {number}: {cells} range cells × {pulses} pulses × {elements} elements; {name}", flush=True)

    known = detector.known_calibration(solver, given, truth)
    array = dictionary.array if dictionary.given_array else cube.antenna
    inspection = inspect_cube(cube.samples, cube.noise_power, known, cube.clipped, array=array)
    if listed:
        data.print_noise(cube, inspection)
    solver = made_for(make_solver, dictionary, inspection.noise_power).to(device)
    options: dict[str, Any] = {"inspection": inspection, "scene": _named_scene(config, cube), "truth": truth}
    generator = seeded_generator(config.seed, 2)
    found = detect(cube.samples, solver, detector, generator=generator, progress=config.progress, **options)

    known_prf = ambiguities(recording, number, cube)
    tables = {
        "detections": peak_table(found, cube, number),
        "gain_phase": gain_table(found, number),
        "pulse_phase": pulse_table(found, number),
    }
    if listed:
        print_detections(found, tables["detections"].drop(columns="cpi"), truth.scene if truth else None, known_prf)
    suffix = "" if recording.total == 1 else f"_cpi{number}"
    if recording.total == 1 or config.each_cpi:
        write_arrays(folder / f"sensitivity{suffix}.npz", "torchstap-sensitivity", 1, **_sensitivity(found))
        if config.figures:
            draw(found, _levelled(cube, inspection), solver, folder, suffix, config.overview)
    file = recording.file(number)
    if recording.total > 1:
        tables["detections"] = with_origin(tables["detections"], recording, number, cube)
    record = {"cpi": number, "file": file and str(file), **_record(found, name), **known_prf}
    return Searched(record, tables, fingerprint)


def _levelled(cube: Cube, inspection: Inspection) -> Cube:
    """`cube` as it was searched: repaired, and at one gain."""
    if not inspection.cpi.cell_mask.any():
        return cube
    return replace(
        cube, samples=cube.samples.index_put((inspection.cpi.cell_mask.to(inspection.device),), inspection.cube)
    )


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
    samples, device = cube.samples, cube.samples.device
    gain_phase, levels = cube.gain_phase.to(samples), cube.levels.to(device)
    flaws = Flaws(**{name: flaw.to(device) for name, flaw in (cube.flaws or {}).items()})
    return Simulation(Scene.from_dict(cube.scene), samples, torch.empty(0), gain_phase, levels, flaws)

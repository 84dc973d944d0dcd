"""`torchstap detect`."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from omegaconf import DictConfig
from torch import Tensor

from torchstap import plots
from torchstap.cli import build, data
from torchstap.cli.files import write_record, write_table
from torchstap.detection import Detection, Detections, detect
from torchstap.io import Cube, read_calibration
from torchstap.model import Radar
from torchstap.simulation import Scene, Simulation, seeded_generator
from torchstap.solvers import ADM, JIEADM, Solver

ROWS_SHOWN = 10


@torch.no_grad()
def run(config: DictConfig, folder: Path) -> None:
    make_solver, detector = (build.factory(config.solver, "solver"), build.factory(config.detector, "detector")())
    device, calibration = build.device(config), config.calibration
    known = None if calibration.path is None else read_calibration(str(calibration.path), calibration.variable)
    cubes, peaks, gains, records = data.load(config), [], [], []
    for number, cube in enumerate(cubes):
        cells, pulses, elements = cube.samples.shape
        cube = replace(cube, samples=cube.samples.to(device))
        solver = make_solver(build.dictionary(config, pulses, elements), noise_power=cube.noise_power).to(device)
        detector.check(solver)
        method = _method(solver, detector, cube.samples)
        print(f"CPI {number}: {cells} range cells × {pulses} pulses × {elements} elements; {method}", flush=True)
        truth = _truth(cube)
        scene = truth.scene if truth else build.scene(config, radar={"pulses": pulses, "elements": elements})
        generator = seeded_generator(config.seed, 2, device=device)
        options: dict[str, Any] = {"gain_phase": known, "scene": scene, "truth": truth, "generator": generator}
        found = detect(cube.samples, solver, detector, progress=config.progress, **options)

        peaks.append(_peak_table(found, cube.radar).assign(cpi=number))
        gains.append(_gain_table(found.gain_phase).assign(cpi=number))
        records.append({"method": method, "noise_power": cube.noise_power, "threshold": found.threshold_source})
        write_table(folder / "detections.csv", pd.concat(peaks).sort_values("statistic_db", ascending=False))
        write_table(folder / "gain_phase.csv", pd.concat(gains))
        write_record(folder / "detections.json", "torchstap-detections", 1, cpis=records)
        _print(found, peaks[-1].drop(columns="cpi"), truth)
        if config.figures:
            _draw(found, cube, solver, folder, f"_cpi{number}" if len(cubes) > 1 else "")
    print(f"Results are in {folder}")


def _method(solver: Solver, detector: object, cube: Tensor) -> str:
    if not getattr(detector, "uses_solver", True):
        return type(detector).__name__
    backend = getattr(solver, "backend_for", lambda _: "torch")(cube)
    where = "the fused kernel" if backend == "numba" else f"torch ({cube.device})"
    return f"{type(solver).__name__} on {where}, {type(detector).__name__}"


def _truth(cube: Cube) -> Simulation | None:
    if cube.scene is None or cube.gain_phase is None or cube.levels is None:
        return None
    gain_phase, levels = cube.gain_phase.to(cube.samples), cube.levels.to(cube.samples.device)
    return Simulation(Scene.from_dict(cube.scene), cube.samples, torch.empty(0), gain_phase, levels)


def _peak_table(found: Detections, radar: Radar | None) -> pd.DataFrame:
    table = pd.DataFrame(found.peaks, columns=list(Detection._fields))
    if radar is not None:
        cell, doppler, spatial = torch.tensor([peak[:3] for peak in found.peaks]).double().view(-1, 3).T
        physical = {
            "range_m": radar.range(cell),
            "velocity_mps": radar.velocity(doppler),
            "angle_deg": radar.angle(spatial),
        }
        table = table.assign(**{name: values.numpy() for name, values in physical.items() if values is not None})
    return table


def _gain_table(gain_phase: Tensor) -> pd.DataFrame:
    values = gain_phase.cpu()
    columns = {"gain": values.abs(), "phase_deg": values.angle().rad2deg(), "dead": values == 0}
    return pd.DataFrame({"element": range(len(values))} | {name: column.numpy() for name, column in columns.items()})


def _print(found: Detections, table: pd.DataFrame, truth: Simulation | None) -> None:
    print(f"Threshold: {found.threshold_source}")
    print(f"Detections: {len(table)}" + (f", of which the strongest {ROWS_SHOWN}:" if len(table) > ROWS_SHOWN else ""))
    if len(table):
        digits = {name: 3 if name in ("doppler", "spatial") else 1 for name in table}
        print(table.head(ROWS_SHOWN).round(digits).to_string(index=False))
    if truth and truth.scene.targets:
        print("Planted:", "; ".join(f"cell {t.range_cell} at Doppler {t.doppler:g}" for t in truth.scene.targets))
    sys.stdout.flush()


def _draw(found: Detections, cube: Cube, solver: Solver, folder: Path, suffix: str) -> None:
    """The profile is that of the strongest detection's cell, recovered by ADM with and without the calibration."""
    cell = found.peaks[0].range_cell if found.peaks else len(cube.samples) // 2
    gain_phase, source = found.gain_phase, ""
    live = (gain_phase != 0).to(gain_phase)
    if torch.equal(gain_phase, live):  # Nothing was calibrated, so show what that would have changed.
        nearby = cube.samples[max(0, cell - 5) : cell + 6]
        gain_phase, source = (
            JIEADM(solver.dictionary, noise_power=solver.noise_power)(nearby, live).gain_phase,
            " by JIE-ADM",
        )
    recover, snapshot = ADM(solver.dictionary, noise_power=solver.noise_power), cube.samples[cell, None]
    profiles = {
        f"Cell {cell}, not calibrated": recover(snapshot, live).profile[0],
        f"Cell {cell}, calibrated{source}": recover(snapshot, gain_phase).profile[0],
    }
    figures = {
        "profile": plots.profile_figure(profiles, solver.noise_power, [p for p in found.peaks if p.range_cell == cell]),
        "range_doppler": plots.statistic_figure(found),
        "gain_phase": plots.gain_phase_figure(found.gain_phase, cube.gain_phase),
    }
    for name, figure in figures.items():
        plots.save(figure, folder / f"{name}{suffix}", ["png"])

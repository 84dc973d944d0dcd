"""Measure unrolled models without their fallback: blow-ups, calibration and SINR loss, beside 500 fixed iterations.

The means are over the scene presets whose cells are alike, and the paper's scene at each CNR.
"""

from dataclasses import replace
from pathlib import Path

import torch
from omegaconf import OmegaConf

import torchstap as ts
from scorecards.tables import read_mountaintop
from torchstap.detection import adaptive_weights
from torchstap.evaluation import sinr_loss
from torchstap.simulation import seeded_generator

PRESETS = Path(__file__).parents[3] / "conf" / "scene"
TRIALS, DOPPLER, LOOK = 40, torch.tensor([-0.3, -0.2]).double(), torch.zeros(1).double()


def scenes():
    paper = OmegaConf.load(PRESETS / "paper.yaml")
    for path in sorted(PRESETS.glob("*.yaml")):
        settings = OmegaConf.to_container(OmegaConf.merge(paper, OmegaConf.load(path)))
        along_range = [settings[key] for key in ("flight", "receiver_gain_db", "noise_floor_db")]
        derived = settings.pop("defaults", ["paper"])[0] != "paper"
        if derived or any(along_range) or settings["clutter"]["strength_db"]:
            continue
        settings["clutter"]["range_slope_db"] *= 10 / 61  # As in the studies, which take 10 cells of 61.
        yield path.stem, ts.Scene.from_dict({"radar": {}} | settings)
    for cnr_db in range(0, 80, 10):
        yield f"CNR {cnr_db} dB", replace(ts.Scene(), clutter=ts.Clutter(cnr_db))


def blow_ups(model, x):
    """The fallback takes more iterations than the model has layers, which shows where it was needed."""
    return int((model(x).iterations != model.layers).sum())


def quality(solver, drawn):
    solver.validate = False
    solution = solver(drawn.cube)
    solver.validate = True
    weights = adaptive_weights(solution.covariance(torch.complex128), solution.gain_phase, DOPPLER, LOOK)[:, :, 0]
    loss = sinr_loss(weights, drawn.steering(DOPPLER, LOOK), drawn.covariance(dtype=torch.complex128)).mean()
    error = ts.calibration_error(drawn.gain_phase, solution.gain_phase).median()
    return {"calibration_db": 10 * error.log10().item(), "sinr_loss_db": 10 * loss.log10().item()}


def results(names=("base", "joint")):
    paper, measured, rows = ts.Dictionary(10, 10), read_mountaintop(), []
    models = {name: ts.UnrolledJIEADM.pretrained(paper, name, noise_power=1.0) for name in names}
    for case, scene in scenes():
        drawn = scene.simulate(10, TRIALS, generator=seeded_generator(7))
        rows.append({"case": case, "model": "jie_adm"} | quality(ts.JIEADM(paper, noise_power=1.0), drawn))
        for name, model in models.items():
            rows.append({"case": case, "model": name, "blow_ups": blow_ups(model, drawn.cube)} | quality(model, drawn))
    windows = measured.samples.unfold(0, 10, 2).permute(0, 3, 1, 2)
    for name in names:
        model = ts.UnrolledJIEADM.pretrained(ts.Dictionary(16, 14), name, noise_power=measured.noise_power)
        rows.append({"case": "Mountaintop", "model": name, "blow_ups": blow_ups(model, windows)})
    return rows


TABLES = {"results": results}

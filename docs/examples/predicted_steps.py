"""
A network that predicts β and τ
===============================

An unrolled JIE-ADM learns one β and one τ for each layer. But the best ones depend on the clutter, which changes from
CPI to CPI. We let a network choose them for each problem, train it on a labelled folder, and test it on other CPIs.
"""

# %%
# Get a labelled folder
# ---------------------
# This simulation stands in for your data set: a file for each CPI, and a table of the targets in them.

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import nn

import torchstap as ts
from torchstap import plots
from torchstap.evaluation import Case, MeasuredStudy, Method, Probe, merge, run_study
from torchstap.solvers import conditions
from torchstap.training import DetectionLoss, RecordedCells, UnrolledTraining, fit

scratch = tempfile.TemporaryDirectory()
folder, random, generator = Path(scratch.name), np.random.default_rng(0), torch.Generator().manual_seed(0)
(folder / "cpis").mkdir()
rows = []
for cpi in range(100):
    doppler = random.choice([-1, 1]) * random.uniform(0.25, 0.5)
    row = {"range_cell": int(random.integers(48)), "doppler": doppler, "spatial": random.uniform(-0.05, 0.05)}
    clutter = ts.Clutter(cnr_db=random.uniform(15, 50))
    scene = ts.Scene(ts.Radar(8, 8), clutter, targets=[ts.Target(**row, snr_db=-3)])
    np.save(folder / f"cpis/{cpi}.npy", scene.simulate(48, generator=generator).cube.numpy())
    rows.append({"cpi": cpi, **row})
pd.DataFrame(rows).to_csv(folder / "targets.csv", index=False)


def recording(cpis=None):
    return ts.Recording(folder / "cpis", ["range", "pulse", "element"], cpis=cpis, targets=folder / "targets.csv")


# %%
# Write the model
# ---------------
# ``predict`` gives an offset to the logarithm of β and τ, for each problem and layer. Our network sees ``conditions``,
# which are seven numbers such as the clutter's power. Its last layer starts at zero, so it begins as plain JIE-ADM.

LAYERS = 4


class Predicted(ts.UnrolledJIEADM):
    def __init__(self, dictionary):
        super().__init__(dictionary, LAYERS, rms=30.0, joint=True)
        self.network = nn.Sequential(nn.Linear(7, 16), nn.Tanh(), nn.Linear(16, 2 * LAYERS))
        nn.init.zeros_(self.network[-1].weight)
        nn.init.zeros_(self.network[-1].bias)

    def predict(self, x):
        beta, tau = self.network(conditions(x)).chunk(2, dim=1)
        return {"beta": beta, "tau": tau}


torch.manual_seed(0)
dictionary = ts.Dictionary(8, 8)
models = {"Predicted": Predicted(dictionary), "By layer": ts.UnrolledJIEADM(dictionary, LAYERS, rms=30.0, joint=True)}
print("It runs on:", models["Predicted"].backend_for(recording()[0].samples))

# %%
# Train it, and the same layers without a network
# -----------------------------------------------
# ``RecordedCells`` holds out whole CPIs. The loss asks that the known targets stand out, and planted ones too.

data = RecordedCells(recording(), windows=True, batch_size=4, steps_per_epoch=150, held_out_batches=10)
for name, model in models.items():
    fit(UnrolledTraining(model, DetectionLoss(), learning_rate=0.03), data, folder / name, steps=300, accelerator="cpu")
    model.save(folder / f"{name}.pt")
print("Left for the test:", data.cpis["test"])

# %%
# Compare on the CPIs that are left
# ---------------------------------
# All the methods get the same ten training cells, and thresholds for the same false-alarm rate. Four trained layers
# come close to JIE-ADM's 500 iterations. The intervals overlap, so twenty CPIs do not prove that the network helps.

methods = [
    Method("Predicted", lambda grid: Predicted.pretrained(grid, folder / "Predicted.pt"), ts.AMF()),
    Method("By layer", lambda grid: ts.UnrolledJIEADM.pretrained(grid, folder / "By layer.pt"), ts.AMF()),
    Method("Untrained", Predicted, ts.AMF()),
    Method("jie_adm_amf", ts.JIEADM, ts.AMF()),
    Method("smi", ts.JIEADM, ts.SampleMatrixAMF()),
]
test = recording([data.cpis["test"][0], data.cpis["test"][-1]])
probe = Probe(doppler=0.36, snr_db=list(range(-16, 17, 4)), null_band=(0.25, 0.5))
study = MeasuredStudy(recording=test, probes=[probe], pfa=0.01, trials=100, threshold_trials=100)
run_study(study, [Case("held-out CPIs", ts.Scene(gain_error=0, phase_error=0))], methods, folder / "study")
report = merge(folder / "study")
scratch.cleanup()

planted = report.tables["summary"].filter(regex="method|snr_for_half")
known = report.tables["margin"].filter(regex="method|known_pd")
print(plots.latex_table(planted.merge(known)))
plots.save(dict(plots.study_figures(report.kind, report.tables))["pd"], "predicted_steps", ["png"])

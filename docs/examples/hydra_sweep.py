"""
A Hydra sweep
=============

How much does the penalty β matter, and does that depend on the number of iterations? We sweep both, with a small
Monte Carlo study for each pair.
"""

# %%
# Run the sweep
# -------------
# ``-m`` runs one job for each combination of the values between commas. This code types the command for you.
# In a shell, begin it with ``torchstap``.

import subprocess
import sys
import tempfile

import matplotlib.pyplot as plt
import pandas as pd


def torchstap(*arguments):
    subprocess.run([sys.executable, "-m", "torchstap", *arguments], check=True, stdout=subprocess.DEVNULL)


folder = tempfile.TemporaryDirectory()
torchstap(
    "evaluate",
    "-m",
    "solver.beta=0.003,0.01,0.03,0.1,0.3,1",
    "solver.max_iter=50,500",
    "detector=amf",
    "study=ranking",
    "study.trials=20",
    f"hydra.sweep.dir='{folder.name}'",
)

# %%
# Merge the jobs
# --------------
# ``report`` writes one table for the whole sweep, and names each row by the settings that differ.
# All jobs have the same seed, so they see the same scenes.

torchstap("report", folder.name)
summary = pd.read_csv(f"{folder.name}/report/summary.csv")
folder.cleanup()
print(summary[["method", "calibration_db", "sinr_loss_db"]].round(1).to_string(index=False))

# %%
# Draw it
# -------
# With few iterations, β must be chosen with care. With the paper's 500, a wide range of β will do.

for key in ("beta", "max_iter"):
    summary[key] = summary.method.str.extract(rf"{key}=([\d.]+)").astype(float)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for iterations, rows in summary.sort_values("beta").groupby("max_iter"):
    left.semilogx(rows.beta, rows.calibration_db, "o-", label=f"{iterations:g} iterations")
    right.semilogx(rows.beta, rows.sinr_loss_db, "o-")
left.set(xlabel="β", ylabel="Calibration error (dB)")
right.set(xlabel="β", ylabel="SINR loss outside the notch (dB)")
figure.legend(loc="outside upper center", ncols=2, frameon=False)
figure.savefig("hydra_sweep.png")

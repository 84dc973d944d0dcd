"""
Calibrating a dictionary
========================

JIE-ADM estimates one gain and phase for each element. A real array also has coupling and misplaced elements,
and its pulses have phase noise. We learn all of that from the clutter, and measure what it gains.
"""

# %%
# Simulate a flawed radar
# -----------------------

import matplotlib.pyplot as plt
import torch

import torchstap as ts
from torchstap.evaluation import sinr_loss

scene = ts.Scene(clutter=ts.Clutter(cnr_db=40), coupling_db=-20, position_error=0.02, pulse_phase_deg=2)
truth = scene.simulate(34, generator=torch.Generator().manual_seed(0))

# %%
# Fit the dictionary
# ------------------
# The fit needs about 32 range cells of clutter and no truth. It keeps a kind of flaw only if that explains cells
# which it has not seen.

ideal = ts.Dictionary(pulses=10, elements=10)
fitted = ts.calibrate_dictionary(ideal, truth.cube[:32])
print(fitted.describe())

# %%
# Train a filter on two cells
# ---------------------------
# Every solver takes the fitted dictionary. Here sparse Bayesian learning gets just two new cells.
# The SINR loss compares its filter with the best one, which knows the true covariance.

doppler, ahead = torch.linspace(-0.5, 0.5, 201, dtype=torch.float64), torch.zeros(201, dtype=torch.float64)
losses_db = {}
for name, dictionary in (("Ideal dictionary", ideal), ("Fitted dictionary", fitted)):
    solution = ts.SBL(dictionary)(truth.cube[32:])
    weights = ts.AMF.weights(solution, doppler, spatial=0.0)[:, 0]
    losses_db[name] = 10 * sinr_loss(weights, truth.steering(doppler, ahead), truth.covariance()).log10()
    print(f"{name}: median SINR loss {losses_db[name].median():.1f} dB")

# %%
# Compare
# -------
# With the ideal dictionary, clutter leaks through at every Doppler. With the fitted one, only the notch is left.
# At zero Doppler the best filter loses the target too, so both curves jump up.
#
# ``fitted.save(path)`` keeps it for later CPIs.

figure, axis = plt.subplots(figsize=(7, 3.6), layout="constrained")
for name, loss_db in losses_db.items():
    axis.plot(doppler, loss_db, label=name)
axis.set(xlabel="Doppler (cycles per pulse)", ylabel="SINR loss (dB)")
axis.grid(alpha=0.3)
figure.legend(loc="outside upper center", ncols=2, frameon=False)
figure.savefig("calibrate_a_dictionary.png")

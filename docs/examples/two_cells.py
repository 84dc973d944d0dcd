"""
A flawed array, from two cells
==============================

``UnrolledSBL`` finds the clutter and the radar's flaws from the same few range cells. Here it gets two cells of a
radar with gain errors, coupling, misplaced elements and phase noise, and is told of none of them.
"""

# %%
# Simulate two cells
# ------------------

import matplotlib.pyplot as plt
import torch

import torchstap as ts
from torchstap.evaluation import sinr_loss
from torchstap.model import remove_ramp

scene = ts.Scene(clutter=ts.Clutter(cnr_db=40), coupling_db=-20, position_error=0.02, pulse_phase_deg=2)
truth = scene.simulate(2, generator=torch.Generator().manual_seed(0))

# %%
# Solve, and make the filters
# ---------------------------
# ``SBL`` only looks for gains and phases. The untrained model is a fixed algorithm that looks for every flaw.

dictionary = ts.Dictionary(pulses=10, elements=10)
solvers = {
    "SBL": ts.SBL(dictionary),
    "UnrolledSBL, untrained": ts.UnrolledSBL(dictionary).requires_grad_(False),
    "UnrolledSBL": ts.UnrolledSBL.pretrained(dictionary),
}
doppler, ahead = torch.linspace(-0.5, 0.5, 201, dtype=torch.float64), torch.zeros(201, dtype=torch.float64)
losses_db = {}
for name, solver in solvers.items():
    solution = solver(truth.cube)
    weights = ts.AMF.weights(solution, doppler, spatial=0.0)[:, 0]
    losses_db[name] = 10 * sinr_loss(weights, truth.steering(doppler, ahead), truth.covariance()).log10()
    print(f"{name}: median SINR loss {losses_db[name].median():.1f} dB")

# %%
# See what it found
# -----------------
# No data can tell a shift in Doppler, so the pulse phases are compared without their ramp.
# The solution also holds the gains and the elements' displacement.

figure, (loss, pulses, coupling) = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
for name, loss_db in losses_db.items():
    loss.plot(doppler, loss_db, label=name)
loss.set(xlabel="Doppler (cycles per pulse)", ylabel="SINR loss (dB)")
for name, flaws, style in (("True", truth.flaws, "ko"), ("Found", solution.flaws, "C3x")):
    pulses.plot(remove_ramp(flaws.pulse_phase).angle().rad2deg(), style, fillstyle="none", label=name)
    coupling.plot(20 * flaws.coupling.diagonal(1).abs().log10(), style, fillstyle="none")
pulses.set(xlabel="Pulse", ylabel="Phase (degrees)")
coupling.set(xlabel="Element", ylabel="Coupling from the next (dB)", ylim=(-25, -15))
for axis in (loss, pulses, coupling):
    axis.grid(alpha=0.3)
figure.legend(loc="outside upper center", ncols=5, frameon=False)
figure.savefig("two_cells.png")

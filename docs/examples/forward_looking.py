"""
A forward-looking flight
========================

With the array in the nose, the clutter's Doppler changes with range. A filter that is trained on other ranges
then has its notch in the wrong place. We see how ``AutoAMF`` follows the change without being told the flight.
"""

# %%
# Simulate the flight
# -------------------
# We fly at 100 m/s and 6 km up. A crab of 90° turns the array to look ahead. One target is near, where the
# clutter changes fastest.

import matplotlib.pyplot as plt
import torch

import torchstap as ts

flight = ts.Flight(height=6000, speed=100, first_range=6600, range_spacing=75, crab_deg=90)
clutter = ts.Clutter(cnr_db=40, spreading=3, transmit_elements=8)
targets = [
    ts.Target(range_cell=6, doppler=0.33, snr_db=2),
    ts.Target(range_cell=55, doppler=-0.2, snr_db=0),
    ts.Target(range_cell=100, doppler=0.27, snr_db=2),
]
scene = ts.Scene(ts.Radar(pulses=16, elements=8), clutter, targets=targets, flight=flight)
cube = scene.simulate(120, generator=torch.Generator().manual_seed(0)).cube

# %%
# Detect, with and without following
# ----------------------------------
# We search straight ahead, where the radar transmits. ``model`` says what the detector has chosen.

steady = ts.detect(cube, detector=ts.AutoAMF(spatial=0.0, follow_range=False))
following = ts.detect(cube, detector=ts.AutoAMF(spatial=0.0))

print("Not following:", sorted(row.range_cell for row in steady.peaks))
print("Following:    ", sorted(row.range_cell for row in following.peaks))
print(*following.model.split("; "), sep="\n")

# %%
# Compare
# -------
# The first panel is the beam ahead after a plain Doppler FFT. The clutter sweeps through Doppler as the ground
# rises towards the horizon. The other two panels show the detectors' outputs, with their detections ringed.

beam = torch.fft.fft(cube.sum(-1) * torch.hamming_window(16), n=len(following.doppler))
plain_db = 20 * torch.fft.fftshift(beam, -1).abs().log10() - 17  # about 0 dB for noise

figure, axes = plt.subplots(1, 3, figsize=(11, 3.5), sharey=True, layout="constrained")
image = axes[0].pcolormesh(range(120), following.doppler, plain_db.T, vmin=0, cmap="magma_r")
figure.colorbar(image, label="Power over the noise (dB)")
axes[0].set(title="No adaptive filter", xlabel="Range cell", ylabel="Doppler")
for axis, title, found in zip(axes[1:], ("Not following", "Following"), (steady, following), strict=True):
    image = axis.pcolormesh(range(120), found.doppler, found.statistic_db[..., 0].T, vmin=0, vmax=22, cmap="magma_r")
    cells, dopplers = [row.range_cell for row in found.peaks], [row.doppler for row in found.peaks]
    axis.plot(cells, dopplers, "o", markersize=14, fillstyle="none")
    axis.set(title=title, xlabel="Range cell")
figure.colorbar(image, label="Statistic (dB)")
figure.savefig("forward_looking.png")

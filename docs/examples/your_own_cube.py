"""
Your own cube, in metres, m/s and degrees
=========================================

We read one CPI from a MATLAB file, find its targets, and report them in physical units.
"""

# %%
# Describe the radar
# ------------------
# Detection needs none of these numbers. They only turn range cells and normalised frequencies into units.

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import scipy.io
import torch

import torchstap as ts

radar = ts.Radar(pulses=16, elements=8, carrier=1.24e9, prf=2000, spacing=0.12, first_range=20_000, range_spacing=75)

# %%
# Get a file
# ----------
# This simulation stands in for your recording. Like a real one, it has an arbitrary scale and a dead channel.
# Its axes are in the order of MATLAB's radar toolbox.

targets = [
    ts.Target(range_cell=20, doppler=0.30, spatial=-0.10, snr_db=0),
    ts.Target(range_cell=70, doppler=-0.15, spatial=0.20, snr_db=3),
]
scene = ts.Scene(radar, noise_power=2500.0, targets=targets)
recording = scene.simulate(100, generator=torch.Generator().manual_seed(0)).cube
recording[:, :, 5] = 0

folder = tempfile.TemporaryDirectory()
path = Path(folder.name) / "cpi.mat"
scipy.io.savemat(path, {"iq": recording.permute(0, 2, 1).numpy()})

# %%
# Read it and detect
# ------------------
# Name the axes in the order of the file. ``AutoAMF`` estimates the noise, calibrates the array, and searches
# every Doppler and angle. It warns of the dead channel and works around it.

cube = ts.read_cube(path, axes=["range", "element", "pulse"]).samples
folder.cleanup()

found = ts.detect(cube)
print(f"Noise power: {found.noise_power:.0f}")
print(f"Detections: {len(found.peaks)}; false alarms to expect: {found.expected_false_alarms:.2f}")

# %%
# Convert to units
# ----------------
# The velocity is the closing speed. The angle counts from broadside towards the last element.

cell, doppler, spatial = torch.tensor([(row.range_position, row.doppler, row.spatial) for row in found.peaks]).T
range_m, velocity_mps, angle_deg = radar.range(cell), radar.velocity(doppler), radar.angle(spatial)
for values in zip(range_m, velocity_mps, angle_deg, strict=True):
    print("{:.0f} m, {:+.1f} m/s, {:+.1f}°".format(*values))

# %%
# Draw the range-velocity map
# ---------------------------
# ``statistic_db`` has the axes range, Doppler and beam. We show the highest beam.

figure, axis = plt.subplots(figsize=(8, 3.6), layout="constrained")
ranges_km, velocities = radar.range(torch.arange(len(cube))) / 1000, radar.velocity(found.doppler)
image = axis.pcolormesh(ranges_km, velocities, found.statistic_db.amax(-1).T, vmin=0, cmap="magma_r")
axis.plot(range_m / 1000, velocity_mps, "o", markersize=16, fillstyle="none")
for x, y, angle in zip(range_m / 1000, velocity_mps, angle_deg, strict=True):
    axis.annotate(f"{angle:+.1f}°", (x, y), (14, 0), textcoords="offset points", va="center", backgroundcolor="w")
axis.set(xlabel="Range (km)", ylabel="Closing speed (m/s)")
figure.colorbar(image, label="Statistic (dB)")
figure.savefig("your_own_cube.png")

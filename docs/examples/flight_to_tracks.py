"""
From a folder of CPIs to tracks
===============================

We search a flight whose radar alternates between two PRFs, and hand the detections to a tracker. That is
`Stone Soup <https://stonesoup.readthedocs.io>`_, which ``pip install stonesoup`` brings.
"""

# %%
# Get a flight
# ------------
# This simulation stands in for your folder. It has a file for each CPI, and three targets at steady speeds.

import subprocess
import sys
import tempfile
from datetime import datetime, timedelta
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

import torchstap as ts

CPIS, CELLS, PULSES, ELEMENTS = 40, 60, 16, 8
PRFS, SECONDS_APART = [2000, 2500], 0.5
RADAR = {"carrier": 1.24e9, "spacing": 0.12, "first_range": 20_000, "range_spacing": 75}
# Where each begins, as a share of the range cells; its closing speed in m/s; its spatial frequency.
TARGETS = [(0.6, 40.0, -0.1), (0.3, -65.0, 0.05), (0.9, 90.0, 0.0)]

folder = tempfile.TemporaryDirectory()
(flight := Path(folder.name) / "flight").mkdir()
generator = torch.Generator().manual_seed(0)
for cpi in range(CPIS):
    radar = ts.Radar(PULSES, ELEMENTS, prf=PRFS[cpi % 2], **RADAR)
    targets = []
    for start, speed, spatial in TARGETS:
        cell = round(start * CELLS - speed * cpi * SECONDS_APART / radar.range_spacing)
        targets.append(ts.Target(speed / (2 * radar.unambiguous_speed), spatial, snr_db=-3, range_cell=cell))
    cube = ts.Scene(radar, targets=targets).simulate(CELLS, generator=generator).cube
    np.save(flight / f"cpi_{cpi}.npy", cube.numpy())

# %%
# Search it
# ---------
# This code types the command for you. In a shell, begin it with ``torchstap``. The list of PRFs repeats.

command = ["detect", "data=file", "data.path=flight", "data.axes=[range,pulse,element]", "radar.prf=[2000,2500]"]
command += [f"radar.{key}={value}" for key, value in RADAR.items()] + ["hydra.run.dir=found"]
subprocess.run([sys.executable, "-m", "torchstap", *command], check=True, cwd=folder.name, stdout=subprocess.DEVNULL)

table = pd.read_csv(f"{folder.name}/found/detections.csv")
folder.cleanup()
shown = ["cpi", "file", "range_m", "velocity_mps", "angle_deg", "unambiguous_mps"]
print(table[shown].head(6).round(1).to_string(index=False))

# %%
# Hand it to the tracker
# ----------------------
# A track's state is its range and its range rate, which is minus the closing speed. Each row measures both.
# A CPI without rows is handed over too, so that the tracker can count a miss.

measurement = LinearGaussian(ndim_state=2, mapping=(0, 1), noise_covar=np.diag([30.0**2, 3.0**2]))
take_off = datetime(2000, 1, 1)


def scans():
    for cpi in range(CPIS):
        time, rows = take_off + timedelta(seconds=cpi * SECONDS_APART), table[table.cpi == cpi]
        yield time, {Detection([row.range_m, -row.velocity_mps], time, measurement) for row in rows.itertuples()}


updater = KalmanUpdater(measurement)
hypothesiser = DistanceHypothesiser(KalmanPredictor(ConstantVelocity(0.1)), updater, Mahalanobis(), missed_distance=5)
parts = {"data_associator": GNNWith2DAssignment(hypothesiser), "deleter": UpdateTimeStepsDeleter(5), "updater": updater}
initiator = MultiMeasurementInitiator(GaussianState([0, 0], np.eye(2)), min_points=3, **parts)
tracks = {track for _, current in MultiTargetTracker(initiator, detector=scans(), **parts) for track in current}

# %%
# Look at the tracks
# ------------------
# A track needs three detections, so a false alarm starts none.

figure, axis = plt.subplots(figsize=(8, 3.8), layout="constrained")
axis.plot(table.cpi * SECONDS_APART, table.range_m / 1000, ".", color="0.6", label="Detections")
for track in sorted(tracks, key=lambda track: track.state_vector[1]):
    seconds = [(state.timestamp - take_off).total_seconds() for state in track]
    label = f"Closing at {-track.state_vector[1]:.1f} m/s"
    axis.plot(seconds, [state.state_vector[0] / 1000 for state in track], label=label)
    print(f"{label}, from {seconds[0]:.1f} to {seconds[-1]:.1f} s")
axis.set(xlabel="Time (s)", ylabel="Range (km)")
figure.legend(loc="outside upper center", ncols=4, frameon=False)
figure.savefig("flight_to_tracks.png")
assert len(tracks) == len(TARGETS)

"""Recordings with a known truth."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchstap import Radar, Scene, Target
from torchstap.simulation import seeded_generator

RADAR = Radar(8, 6, carrier=1.24e9, spacing=0.12, first_range=20_000, range_spacing=75)
PRFS, SPEED, SPATIAL = (2000, 2500), 80.0, -0.1
KEYS = ("data=file", "data.path=flight", "data.axes=[range,pulse,element]")
UNITS = ("radar.carrier=1.24e9", "radar.spacing=0.12", "radar.first_range=20000", "radar.range_spacing=75")


def write_flight(folder, cpis=6, cells=48, snr_db=10, pulses=(8,), scale=50.0, seed=0):
    """A file for each CPI in `folder`/flight, with one target at `SPEED`, which `folder`/targets.csv lists."""
    (folder / "flight").mkdir(exist_ok=True)
    rows = []
    for number in range(cpis):
        radar = replace(RADAR, prf=PRFS[number % 2], pulses=pulses[number % len(pulses)])
        target = Target(2 * SPEED / (radar.wavelength * radar.prf), SPATIAL, snr_db, (35 - number) % cells)
        cube = Scene(radar, targets=[target]).simulate(cells, generator=seeded_generator(seed, number)).cube
        np.save(folder / f"flight/cpi_{number}.npy", scale * cube.numpy())
        rows.append({"cpi": number, "range_cell": target.range_cell, "doppler": target.doppler, "spatial": SPATIAL})
    (table := pd.DataFrame(rows)).to_csv(folder / "targets.csv", index=False)
    return table

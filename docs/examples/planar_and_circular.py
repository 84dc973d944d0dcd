"""
A planar and a circular array
=============================

An array that is more than a line measures azimuth and elevation. We find one target with two such arrays.
"""

# %%
# Describe the arrays
# -------------------
# Lengths are in wavelengths. For any other shape, give the positions to ``ts.Array``.

import torch

import torchstap as ts
from torchstap import plots

planar = ts.Array.planar(columns=4, rows=3)
circular = ts.Array.circular(12)
target = ts.Target(range_cell=20, doppler=0.35, snr_db=10, azimuth_deg=-30, elevation_deg=-35)


def search(array):
    scene = ts.Scene(ts.Radar(array=array), targets=[target])
    cube = scene.simulate(48, generator=torch.Generator().manual_seed(0)).cube
    found = ts.detect(cube, array=array)
    for row in found.peaks:
        print(f"Cell {row.range_cell}: azimuth {row.azimuth_deg:.1f}°, elevation {row.elevation_deg:.1f}°")
    print(found.ambiguity)
    return found


# %%
# The plane
# ---------
# The target was planted at −30° and −35°. A few degrees of error remain, because no data can tell a phase
# error that is linear across the array from a turn of the whole scene.
#
# In the figure, each dot on the right is a beam that was searched.

plots.direction_figure(search(planar)).savefig("planar.png")

# %%
# The circle
# ----------
# A level circle sees all round, but cannot tell up from down. ``ambiguity`` says which side was taken.

plots.direction_figure(search(circular)).savefig("circular.png")

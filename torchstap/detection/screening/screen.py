"""Which cells may train which."""

import math
from dataclasses import replace

import torch

from torchstap.detection.inspection import Inspection
from torchstap.detection.screening.censoring import search_cells
from torchstap.detection.screening.gathering import gather
from torchstap.interference.amf import Grid
from torchstap.interference.snapshots import steadied
from torchstap.interference.training_cells import Neighbours
from torchstap.preprocessing.levels import clutter_levels


def screen(inspection: Inspection) -> Inspection:
    """With each strong target confined to the cell of its peak, and those cells marked."""
    if not inspection.cube.any():
        return inspection
    cube, missing, spacing = inspection.cube, inspection.missing, inspection.neighbours.spacing
    cells = steadied(cube, inspection.noise_floor, inspection.gain_phase, inspection.pulse_phase)
    grid = Grid.covering(cube.shape[1], inspection.gain_phase.to(torch.complex128), inspection.array)
    avoid, points, outstanding = search_cells(cells, missing, spacing, inspection.array)
    echoes = gather(cells, outstanding, missing, spacing, grid)
    if echoes.spill is not None:
        cells = cells - echoes.spill
        cube = cube - echoes.spill * (inspection.pulse_phase[:, None] * math.sqrt(inspection.noise_floor))
        # The spill hid some targets, and made other cells look like one.
        avoid, points, _ = search_cells(cells, missing, spacing, inspection.array)
    if echoes.homes is not None:
        avoid, points = avoid | echoes.homes, points | echoes.homes
    neighbours = Neighbours(
        spacing, avoid, clutter_levels(cells, spacing), inspection.neighbours.places, points, echoes.homes
    )
    return replace(inspection, cube=cube, neighbours=neighbours, echoes=echoes)

"""Which cells may train which."""

import math
from dataclasses import replace

import torch

from torchstap.detection.screening.censoring import search_cells
from torchstap.detection.screening.gathering import Gathered, gather
from torchstap.interference.amf import Grid
from torchstap.interference.training_cells import TrainingCells
from torchstap.preprocessing.cpi import CPI
from torchstap.preprocessing.levels import clutter_levels


def screen(cpi: CPI) -> tuple[CPI, TrainingCells, Gathered]:
    """`cpi` with each strong target confined to the cell of its peak, those cells marked, and those targets."""
    if not cpi.samples.any():
        return cpi, TrainingCells(), Gathered()
    cells, missing, spacing = cpi.normalised(), cpi.missing, cpi.spacing
    grid = Grid.covering(cells.shape[1], cpi.gain_phase.to(torch.complex128), cpi.array)
    avoid, points, outstanding = search_cells(cells, missing, spacing, cpi.array)
    echoes = gather(cells, outstanding, missing, spacing, grid)
    if echoes.sidelobe_echo is not None:
        cells = cells - echoes.sidelobe_echo
        unit = cpi.pulse_phase[:, None] * math.sqrt(cpi.noise_floor)
        cpi = replace(cpi, samples=cpi.samples - echoes.sidelobe_echo * unit)
        # The range sidelobes hid some targets, and made other cells look like one.
        avoid, points, _ = search_cells(cells, missing, spacing, cpi.array)
    if echoes.peak_cells is not None:
        avoid, points = avoid | echoes.peak_cells, points | echoes.peak_cells
    level_db = clutter_levels(cells, spacing)
    return cpi, TrainingCells(spacing, avoid, level_db, cpi.places, points, echoes.peak_cells), echoes

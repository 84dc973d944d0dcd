"""The flaws belong to the radar and not to a window, so a solver that finds them does so once for a cube."""

import torch
from torch import Tensor

from torchstap.interference.training_cells import ADJACENT, TrainingCells
from torchstap.solvers import Solver
from torchstap.solvers.channels import pulses_with_data
from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.chunks import chunk_size
from torchstap.support.medians import true_median

# The flaws are fitted to so many cells. Half as many are passed over at the start, where the ridge moves fastest.
CLUTTER_CELLS = 32
# So many cells in a row are taken to share their clutter, which holds even where the ridge moves fast.
BLOCK_CELLS = 4


def held_for(
    solver: Solver,
    cube: Tensor,
    selection: TrainingCells = ADJACENT,
    gain_phase: Tensor | None = None,
    device: torch.device | None = None,
) -> Solver:
    """`solver`, held to the strongest clutter in `cube` (range, N, M). It runs on `device`, or else beside `cube`."""
    cells = cube[clutter_cells(cube, selection)]
    if not len(cells):
        return solver
    # The blocks are fitted together, so large matrices make them fewer and longer.
    blocks = max(1, min(len(cells) // BLOCK_CELLS, chunk_size(1.5 * solver.inverse_entries())))
    cells = cells[: len(cells) - len(cells) % blocks].unflatten(0, (blocks, -1))
    pulse_mask = pulses_with_data(cells.flatten(0, 1))
    return solver.held_to(cells.to(device or cube.device), gain_phase, pulse_mask)


def clutter_cells(cells: Tensor, selection: TrainingCells, count: int = CLUTTER_CELLS) -> Tensor:
    """The indices of up to so many independent `cells` in a row, without targets, where the clutter is strongest."""
    usable = torch.arange(len(cells), device=cells.device)
    usable = (usable if selection.avoid is None else usable[~selection.avoid.to(cells.device)])[:: selection.spacing]
    if len(usable) <= count:
        return usable
    usable = usable[min(CLUTTER_CELLS // 2, len(usable) - count) :]
    runs = squared_magnitude(cells).sum((1, 2))[usable].unfold(0, count, 1)
    return usable[int(true_median(runs, 1).argmax()) :][:count]

"""The flaws belong to the radar and not to a window, so a solver that finds them does so once for a cube."""

from torch import Tensor

from torchstap.detection.learning.rivals import CELLS, clutter_cells
from torchstap.detection.windows import ADJACENT, Neighbours
from torchstap.solvers import Solver
from torchstap.solvers.channels import pulses_with_data

# So many cells in a row are taken to share their clutter, which holds even where the ridge moves fast.
BLOCK_CELLS = 4
# The blocks are fitted together. Longer ones take their place before their matrices have more entries than this.
MATRIX_ENTRIES = 2_000_000


def held_for(
    solver: Solver, cube: Tensor, neighbours: Neighbours = ADJACENT, gain_phase: Tensor | None = None
) -> Solver:
    """`solver`, held to the strongest clutter in `cube` (range, N, M)."""
    cells = cube[clutter_cells(cube, neighbours, CELLS)]
    if not len(cells):
        return solver
    blocks = max(1, min(len(cells) // BLOCK_CELLS, MATRIX_ENTRIES // cube[0].numel() ** 2))
    cells = cells[: len(cells) - len(cells) % blocks].unflatten(0, (blocks, -1))
    return solver.held_to(cells, gain_phase, pulses_with_data(cells.flatten(0, 1)))

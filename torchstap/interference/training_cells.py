"""Which range cells train which, and which grid points make up a resolution cell."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.support.checks import InputError, check_count

# A cell whose clutter differs by more than this, as across a coast, says little about the cell under test.
UNLIKE_DB = 10.0
# A running median shows only part of such a step between two cells, as chance takes its share.
STEP_DB = 7.0
# The rest of it follows within so many cells.
STEP_CELLS = 4
# So many cells on one side of it can train their own filters, and set their own thresholds.
FEWEST_IN_POOL = 16
# Where the clutter's strength changes, a larger group would keep the cells most like it from training its filter.
SHARING_IF_UNEVEN = 4


class TrainingCells(NamedTuple):
    """How to pick training cells in one cube.

    Attributes:
        spacing: Range samples to a resolution cell. Guard and training cells lie this far apart.
        avoid: (range,), true for a cell that holds a target, which trains only where no other is left.
        level_db: (range,), the usual power around each cell, if that changes. Cells train those like them first.
        places: (range,), where the cells lie along range, if some between them are left out.
        points: (range,), those to `avoid` whose return is not in their neighbours too, as a ridge that moves is.
        peak_cells: (range,), those `points` that come in a crowd, or have been gathered from the cells around.
    """

    spacing: int = 1
    avoid: Tensor | None = None
    level_db: Tensor | None = None
    places: Tensor | None = None
    points: Tensor | None = None
    peak_cells: Tensor | None = None

    def places_of(self, cube: Tensor) -> Tensor:
        """`places`, or 0, 1, … for all the cells of `cube`."""
        return torch.arange(len(cube), device=cube.device) if self.places is None else self.places.to(cube.device)

    def between_steps(self, range_cells: int) -> list[range]:
        """The cells, cut wherever the clutter's level jumps."""
        if self.level_db is None:
            return [range(range_cells)]
        jumps = self.level_db.diff().abs().cpu()
        reach = STEP_CELLS * self.spacing
        highest = torch.nn.functional.max_pool1d(jumps[None], 2 * reach + 1, 1, reach)[0]
        steps = ((jumps > STEP_DB) & (jumps == highest)).nonzero().flatten() + 1
        return [range(*ends) for ends in pairwise([0, *steps.tolist(), range_cells])]

    def usable(self, range_cells: int) -> int:
        """How many of the cube's cells are free of targets."""
        return range_cells if self.avoid is None else range_cells - int(self.avoid.sum())


# Every cell, as it comes.
ADJACENT = TrainingCells()


def check_guard_cells(name: str, count: int) -> None:
    if check_count(name, count, 0) % 2:
        raise InputError(f"{name} is a total over both sides and must be even, got {count}")


def training_indices(
    range_cells: int, training_cells: int, guard_cells: int, selection: TrainingCells = ADJACENT, shared: int = 1
) -> Tensor:
    """(range_cells, training_cells): the nearest cells beyond the guards, nearest first.

    Both counts are totals over the two sides. At an edge, the other side makes up the number. With `shared`
    there is one row for each group of that many cells, and the guards lie outside the group.
    """
    needed = training_cells + guard_cells + shared
    if range_cells < needed:
        raise InputError(
            f"too few range cells: {training_cells} training and {guard_cells} guard cells need {needed}, and there "
            f"are {range_cells}; lower training_cells or guard_cells, or check the order of the axes"
        )
    spacing = max(1, min(selection.spacing, (range_cells - shared) // (training_cells + guard_cells + 1)))
    distance = spacing * (torch.arange(2 * training_cells + 8) + guard_cells // 2 + 1)
    first = torch.arange(0, range_cells, shared)[:, None]
    candidates = torch.stack([first - distance, first + shared - 1 + distance], 2).flatten(1)
    inside = candidates.clamp(0, range_cells - 1)
    penalty = 4 * (candidates != inside)
    if selection.avoid is not None:
        penalty = penalty + 2 * selection.avoid.cpu()[inside]
    if selection.level_db is not None:
        level_db = selection.level_db.cpu()
        strongest = level_db[(first + torch.arange(shared)).clamp_max(range_cells - 1)].amax(1, keepdim=True)
        penalty = penalty + ((level_db[inside] - strongest).abs() > UNLIKE_DB)
    return candidates.gather(1, penalty.argsort(dim=1, stable=True)[:, :training_cells])


def count_around(marked: Tensor, reach: int) -> Tensor:
    """(K,), how many cells within `reach` of each are `marked` (K,), itself among them."""
    return torch.nn.functional.pad(marked.long(), (reach, reach)).unfold(0, 2 * reach + 1, 1).sum(1)


def shared_cells(range_cells: int, training_cells: int, guard_cells: int, costly: bool = False) -> int:
    """How many neighbouring cells can share one filter, whose training cells are then hardly further away.

    Behind wide guards they are far away already. So where a fit is `costly`, more cells share it however few train it.
    """
    wanted = max(training_cells // 3, guard_cells // 2 if costly else 1)
    return max(1, min(wanted, range_cells - training_cells - guard_cells))

"""A level that changes along range, given as (cell, dB) pairs with straight lines between them."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchstap.support.checks import InputError, check_number

Knots = Sequence[Sequence[float]]


def check_knots(name: str, knots: object) -> Knots:
    """Return `knots` as tuples, so that a scene stays hashable and equal to its stored form."""
    if not isinstance(knots, list | tuple) or any(not isinstance(k, list | tuple) or len(k) != 2 for k in knots):
        raise InputError(f"{name} must be a list of [cell, dB] pairs, such as [[0, -30], [100, 0]]; got {knots!r}")
    pairs = [
        (check_number(f"a cell of {name}", k[0]), check_number(f"a level of {name}", k[1], -120, 120)) for k in knots
    ]
    if any(first[0] >= second[0] for first, second in pairwise(pairs)):
        raise InputError(f"the cells of {name} must rise, got {[cell for cell, _ in pairs]}")
    return tuple(pairs)


def power_at(knots: Knots, cell: Tensor) -> Tensor:
    """The power ratio at each `cell`, in float64. Beyond the first and the last knot it stays level."""
    if not knots:
        return torch.ones_like(cell, dtype=torch.float64)
    cells, levels = np.array(knots).T
    level_db = np.interp(cell.numpy(force=True), cells, levels)
    return 10 ** (torch.as_tensor(level_db, dtype=torch.float64, device=cell.device) / 10)

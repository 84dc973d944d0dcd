"""Where a loss looks for labelled targets."""

import torch
from torch import Tensor

from torchstap.model import Dictionary, frequency_grid
from torchstap.model.steering import wrap
from torchstap.support.checks import InputError
from torchstap.support.devices import resident

# A labelled target is tested in the nearest of so many beams to a beamwidth.
BEAM_DENSITY = 3


def beams_for(dictionary: Dictionary, look: Tensor, doppler: Tensor, spatial: Tensor | None) -> tuple[Tensor, Tensor]:
    """The looks to test, of which the first is `look`, and the index (...) of each labelled target's.

    The labels `doppler` and `spatial` are (...). Without the second, all targets lie at `look`.
    """
    if spatial is None:
        return look, torch.zeros_like(doppler, dtype=torch.int64)
    if look.ndim > 1 and dictionary.nominal.sky.rank > 1:
        raise InputError("a target's spatial frequency gives its direction only on a line; leave that label out")
    grid = frequency_grid(BEAM_DENSITY * dictionary.elements)
    if look.ndim > 1:  # Only real directions are on its grid.
        grid = grid[grid.abs() < dictionary.nominal.spacing]
    beams, grid = resident(dictionary.nominal.sky.at(grid), look.device), resident(grid, look.device)
    nearest = wrap(grid - spatial.nan_to_num()[..., None]).abs().argmin(-1)
    return torch.cat([look, beams]), 1 + nearest

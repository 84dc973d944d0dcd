"""Where to look for a target that trains the filters: at a notch that stands alone, or in a cell that stands out."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.detection.screening.blocks import Blocks
from torchstap.interference.precision import outputs, quadratic_form
from torchstap.model import frequency_grid
from torchstap.model.steering import wrap
from torchstap.support.arithmetic import squared_magnitude

# A short autoregression resolves Doppler about as well as so many pulses do, however long the CPI.
RESOLVING_PULSES = 10
# Grid points to a resolution cell. Directions with two angles take fewer.
PER_CELL, PER_CELL_IN_PLANE = 4, 2
# A notch's Doppler is then refined on this many points between its neighbours.
FINER = 33
# A notch keeps less than SHALLOWEST of the SNR. Only a block's MOST_TRIED deepest are examined.
SHALLOWEST, MOST_TRIED = 0.6, 48
# A notch is isolated if the filter has recovered all around it, at one of these radii in resolution cells.
RADII = (0.5, 0.75, 1.0, 1.5)
# It has recovered at RISE times the notch's depth, plus LEAST_RISE.
RISE, LEAST_RISE = 1.5, 0.06
# A cell holds a plane wave if that has ONE_WAVE of its whitened power, and CONTRAST times the bin's usual power.
ONE_WAVE, CONTRAST = 0.25, 25
# The wave has range sidelobes if an adjacent cell has this many times the interference's output.
SPILLING = 6.0


class Cue(NamedTuple):
    """A wave at about this `doppler` and `look` in the `block` of that number. Those of higher `rank` go first."""

    rank: float
    block: int
    doppler: float
    look: Tensor


def notch_cues(blocks: Blocks) -> list[Cue]:
    """Where a filter cancels something that is narrow in both angle and Doppler. Clutter makes a valley instead."""
    grid, pulses = blocks.grid, min(blocks.pulses, RESOLVING_PULSES)
    sky, device = grid.antenna.sky, grid.gain_phase.device
    per_beam = PER_CELL if sky.rank == 1 else PER_CELL_IN_PLANE
    grid = grid._replace(
        doppler=frequency_grid(PER_CELL * pulses).to(device), spatial=sky.covering(per_beam).to(device)
    )
    depths = (quadratic_form(blocks.precision.gain_lags, grid.doppler, grid.across) / blocks.noise_only_gain).float()
    along = (wrap(grid.doppler - grid.doppler[:, None]).abs() * pulses).float()
    across = sky.apart(grid.spatial, grid.spatial[:, None]).float()
    beside = across.topk(min(3**sky.rank, len(across)), largest=False).indices
    cues = []
    for block, depth in enumerate(depths):
        lowest = torch.minimum(depth, torch.minimum(depth.roll(1, 0), depth.roll(-1, 0)))[:, beside].amin(2)
        row, look = ((depth <= lowest) & (depth < SHALLOWEST)).nonzero().T
        deepest = depth[row, look].argsort(stable=True)[:MOST_TRIED]
        row, look = row[deepest], look[deepest]
        distance = torch.maximum(along[row, :, None], across[look, None])
        rims = [depth.where((distance - radius).abs() <= 0.501 / per_beam, 1).amin((1, 2)) for radius in RADII]
        rise = torch.stack(rims).amax(0) - RISE * depth[row, look]
        for one in (rise > LEAST_RISE).nonzero().flatten().tolist():
            finer = grid.doppler[row[one]] + torch.linspace(-1, 1, FINER).to(grid.doppler) / len(along)
            gain = quadratic_form(blocks.precision.gain_lags[block, None], finer, grid.across[look[one], None])
            cues.append(Cue(rise[one].item(), block, finer[gain.argmin()].item(), grid.spatial[look[one]]))
    return cues


def cell_cues(blocks: Blocks, cells: Tensor, outstanding: Tensor, paired: Tensor) -> list[Cue]:
    """The waves that spill from the `paired` ones among the `outstanding` (K,) `cells` (K, N, M), ranked by SNR.

    A cell's wave is sought at the loading that makes the cell most like one.
    """
    grid, cues = blocks.grid, []
    which = paired[blocks.members].any(1).nonzero().flatten()
    for part in blocks.parts(len(which)):
        some = blocks[which[part]]
        held = cells[some.members].to(torch.complex128)
        marked = outstanding[some.members]
        some = some.fitted_to(held * ~marked[..., None, None])
        each = torch.stack([_strongest_waves(some, held, floor) for floor in some.loadings()])
        share, snr, where, _ = each.take_along_dim(each[:, :1].argmax(0, keepdim=True), 0)[0]
        spilling = ((each[:, 0] > ONE_WAVE) & (each[:, 3] > SPILLING)).any(0)
        for block, cell in (paired[some.members] & spilling & (share > ONE_WAVE)).nonzero().tolist():
            row, look = divmod(int(where[block, cell]), len(grid.spatial))
            cues.append(
                Cue(snr[block, cell].item(), int(which[part][block]), grid.doppler[row].item(), grid.spatial[look])
            )
    return cues


def _strongest_waves(blocks: Blocks, held: Tensor, floor: float) -> Tensor:
    """(4, G, L): for each cell's, its share of the cell, its SNR, its place in the grid, and the output beside it."""
    precision, length = blocks.loaded(floor), held.shape[1]
    gain = quadratic_form(precision.gain_lags, blocks.grid.doppler, blocks.grid.across).flatten(1)
    solved = precision(held)
    power = squared_magnitude(blocks.grid.correlate(solved)).flatten(2) / gain[:, None]
    peak, where = power.max(2)
    along_range = power.gather(2, where[:, None].expand(-1, length, -1))
    peak = peak * (peak > CONTRAST * along_range.sort(1).values[:, 2 * length // 3])
    index = torch.arange(length, device=held.device)
    beside = (along_range * ((index - index[:, None]).abs() == 1)).amax(1)
    return torch.stack(
        [peak / outputs(held, solved).real.clamp_min(1e-300), peak / gain.gather(1, where), where, beside]
    )

"""Finding the training cells that hold a target. A filter trained on one cancels every target like it."""

import math

import torch
from torch import Tensor

from torchstap.interference.amf import Grid, Normalisation, depth_of, output_power, whiten
from torchstap.interference.autoregression import Autoregression, rough_order, run_covariance
from torchstap.interference.snapshots import ENOUGH_PULSES, some_pulses
from torchstap.interference.training_cells import count_around
from torchstap.model import Array
from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.medians import true_median

# Cells that are searched together. One target then hardly moves the fit, and the clutter changes little.
BLOCK_CELLS = 32
# Each part of a block is tested against the other three. Each round uncovers targets that stronger ones masked.
FOLDS, ROUNDS = 4, 6
# A return extends along range if its neighbours have LASTING of its power, and RAISED times the usual output.
LASTING, RAISED = 0.01, 4.0
# A return where the filter keeps less than this share of the SNR is clutter, and its cell is wanted for training.
NOTCH = 0.1
# A cell's power is an outlier above RATIO · median + EXCESS. The excess covers chance at a low clutter rank.
OUTSTANDING_RATIO, OUTSTANDING_EXCESS = 1.5, 4
# A peak with this share of the strong level may pass it once it is normalised.
NEARLY = 0.8
# The highest of B exponential bins exceeds (ln B + this) times their mean in about one cell in a thousand.
CHANCE_EXCESS = 7.5
# That mean is only an estimate, so it is raised by the factor MEAN_MARGIN + FEW_CELLS_MARGIN / cells.
MEAN_MARGIN, FEW_CELLS_MARGIN = 1.1, 8


def search_cells(cells: Tensor, missing: tuple[int, ...], spacing: int, array: Array | None) -> tuple[Tensor, ...]:
    """Three masks (K,) of the `cells` (K, N, M), which have unit noise power.

    The first marks a strong return outside the clutter, which may be a ridge that moves along range. The second marks
    those of them that are confined in range, and the third any strong return. Cells are searched together with those
    a multiple of `spacing` away, which are independent of them.
    """
    pulses, missing = some_pulses(cells, ENOUGH_PULSES, missing)
    found = torch.zeros(3, len(cells), dtype=torch.bool, device=cells.device)
    for first in range(spacing):
        apart = cells[first::spacing, pulses]
        blocks = apart.tensor_split(max(1, len(apart) // BLOCK_CELLS))
        found[:, first::spacing] = torch.cat([_search(block, missing, array) for block in blocks], 1)
    return tuple(found)


def _search(cells: Tensor, missing: tuple[int, ...], array: Array | None) -> Tensor:
    """(3, K), as for `search_cells`.

    A strong target that is in the fit is cancelled so well that it passes for clutter, so no cell is tested against
    a fit that has seen it. Those found leave the fit and the search goes on, to half the cells at most.
    """
    count, pulses, elements = cells.shape
    index = torch.arange(len(cells), device=cells.device)
    found = torch.zeros_like(index, dtype=torch.bool)
    if count < FOLDS:
        return found.expand(3, -1)
    length = -(-count // FOLDS)
    tested = torch.arange(-(-count // length) * length, device=cells.device).clamp_max(count - 1).view(-1, length)
    guard = count // (4 * FOLDS)  # A target may reach into the next part.
    others = (index < tested[:, :1] - guard) | (index > tested[:, -1:] + guard)
    model = Autoregression(rough_order((count - length, pulses, elements), missing), missing)
    grid = Grid.covering(pulses, (cells != 0).any(0).any(0).to(torch.complex128), array)
    own = run_covariance(cells[:, None].to(torch.complex128), model.order + 1, missing)
    total = squared_magnitude(cells).sum((1, 2))
    for _ in range(ROUNDS):
        used = others & ~found
        covariance = ((used / used.sum(1, keepdim=True).clamp_min(1)).to(own) @ own.flatten(1)).view(-1, *own.shape[1:])
        whitened = whiten(model.of_runs(covariance, pulses, elements).without(missing), cells[tested], model.floor)
        strong = _is_strong(plain := output_power(whitened, grid, None, torch.complex64), count)
        if not found.any():  # Two like targets cancel each other, and show only by their power.
            strong = strong | _stands_out(whitened.clutter.flatten()[:count]) | _stands_out(total)
        if not (strong & ~found).any() or (strong | found).sum() > count // 2:
            break
        found = found | strong
    if not (outstanding := found & _is_strong(plain, count, NEARLY)).any():
        return outstanding.expand(3, -1)
    levelled = output_power(whitened, grid, Normalisation.of(whitened.clutter, count, pulses), torch.complex64)
    depth = depth_of(whitened, grid).flatten(1)
    where = levelled.flatten(0, 1)[:count].flatten(1).argmax(1)
    targets = found & _is_strong(levelled, count) & (depth[index // length, where] > NOTCH * depth.max())
    points = targets & ~_lasts(plain.flatten(0, 1)[:count].flatten(1))
    # The weak edge of a target that fills a few cells is like its neighbours, and yet must not train their filter.
    return torch.stack([targets, targets & (count_around(points, 1) > 0), outstanding])


def _lasts(power: Tensor) -> Tensor:
    """Whether most of each cell's four nearest have a like `power` (K, bins) in its highest bin."""
    peak, where = power.max(1)
    index = torch.arange(len(power), device=power.device)
    nearest = (index - index[:, None]).abs().argsort(dim=1, stable=True)[:, 1:5]
    usual = power[nearest, where[:, None]].sort(1).values[:, 1]
    return usual > torch.maximum(LASTING * peak, RAISED * power.median())


def _stands_out(power: Tensor) -> Tensor:
    """The cells of the highest eighth that have well over the usual `power` (K,)."""
    well_over = power > OUTSTANDING_RATIO * true_median(power, 0) + OUTSTANDING_EXCESS
    return well_over & (power > power.topk(len(power) // 8 + 1).values[-1])


def _is_strong(power: Tensor, count: int, share: float = 1.0) -> Tensor:
    """Whether each cell's highest output is beyond that `share` of chance, and among the higher half."""
    power = power.flatten(0, 1)[:count].flatten(1)
    peak = power.amax(1)
    mean = true_median(power.mean(1), 0) * (MEAN_MARGIN + FEW_CELLS_MARGIN / count)
    return (peak > share * (math.log(power.shape[1]) + CHANCE_EXCESS) * mean) & (
        peak >= peak.topk(count // 2).values[-1]
    )

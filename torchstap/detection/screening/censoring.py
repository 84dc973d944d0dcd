"""Finding the training cells that hold a target. A filter trained on one cancels every target like it."""

import math

import torch
from torch import Tensor

from torchstap.detection.covariance.autoregression import Autoregression, run_covariance, survey_order
from torchstap.detection.covariance.precision import quadratic_form
from torchstap.detection.statistic import Grid, Levelling, output_power, whiten
from torchstap.detection.windows import some_pulses, true_median
from torchstap.model import Array, squared_magnitude

# Cells that are searched together. One target then hardly moves the fit, and the clutter changes little.
BLOCK_CELLS = 32
# Each stretch is tested against the other three. Each round uncovers targets that those of the last one masked.
FOLDS, MOST_ROUNDS = 4, 6
# A target that so many samples do not show is too weak to move a filter. They come from so many pulses.
SEARCHED_SAMPLES, FEWEST_PULSES, MOST_PULSES = 256, 12, 24
# A return where the filter keeps less than this share of the SNR is clutter, and its cell is wanted for training.
NOTCH = 0.1
# A target may reach into the next stretch, so there is a guard cell for every so many cells.
CELLS_TO_A_GUARD = 16
# A cell's power stands out beyond the first times the usual plus the second, which covers chance at a low rank.
OUTSTANDING_RATIO, OUTSTANDING_EXCESS = 1.5, 4
# Chance takes about one cell in a thousand this far above the logarithm of its bins, in units of the mean output.
CHANCE_EXCESS = 7.5
# That mean is uncertain by the first, plus the second over the number of cells.
MEAN_MARGIN, FEW_CELLS_MARGIN = 1.1, 8
# Levelling may lift a peak from this share of what counts as strong. Below it, that work is spared.
NEARLY = 0.8
# A return lasts along range if its neighbours have the first share of it, and the second times the usual output.
LASTING, RAISED = 0.01, 4.0


def target_cells(cells: Tensor, missing: tuple[int, ...] = (), spacing: int = 1, array: Array | None = None) -> Tensor:
    """(K,), true for each of `cells` (K, N, M), of unit noise power, with a strong return outside the clutter.

    Cells are searched together with those a multiple of `spacing` away, which are independent of them.
    """
    return suspect_cells(cells, missing, spacing, array)[0]


def suspect_cells(
    cells: Tensor, missing: tuple[int, ...] = (), spacing: int = 1, array: Array | None = None
) -> tuple[Tensor, Tensor]:
    """`target_cells`, and those of them whose return is confined in range. The others may be a ridge that moves."""
    return search_cells(cells, missing, spacing, array)[:2]


def search_cells(
    cells: Tensor, missing: tuple[int, ...], spacing: int, array: Array | None
) -> tuple[Tensor, Tensor, Tensor]:
    """`suspect_cells`, and all cells with a strong return, also one that lies in a notch of their filter."""
    most = min(max(SEARCHED_SAMPLES // cells.shape[2], FEWEST_PULSES), MOST_PULSES)
    pulses, missing = some_pulses(cells, most, missing)
    found = torch.zeros(3, len(cells), dtype=torch.bool, device=cells.device)
    for first in range(spacing):
        apart = cells[first::spacing, pulses]
        blocks = apart.tensor_split(max(1, len(apart) // BLOCK_CELLS))
        found[:, first::spacing] = torch.cat([_search(block, missing, array) for block in blocks], 1)
    return found[0], found[1], found[2]


def _search(cells: Tensor, missing: tuple[int, ...], array: Array | None) -> Tensor:
    """(3, K), as for `search_cells`.

    Targets mask each other, so those found leave the fit and the search goes on, to half the cells at most.
    A strong target that is in the fit is cancelled so well that it passes for clutter. So the cells are cut
    into stretches, and each is tested against the others.
    """
    (count, pulses, elements), index = cells.shape, torch.arange(len(cells), device=cells.device)
    found = torch.zeros_like(index, dtype=torch.bool)
    if count < FOLDS:
        return found.expand(3, -1)
    length = -(-count // FOLDS)
    tested = torch.arange(-(-count // length) * length, device=cells.device).clamp_max(count - 1).view(-1, length)
    guard = count // CELLS_TO_A_GUARD
    others = (index < tested[:, :1] - guard) | (index > tested[:, -1:] + guard)
    model = Autoregression(survey_order((count - length, pulses, elements), missing), missing)
    grid = Grid.covering(pulses, (cells != 0).any(0).any(0).to(torch.complex128), array)
    own = run_covariance(cells[:, None].to(torch.complex128), model.order + 1, missing)
    for _ in range(MOST_ROUNDS):
        used = others & ~found
        covariance = ((used / used.sum(1, keepdim=True).clamp_min(1)).to(own) @ own.flatten(1)).view(-1, *own.shape[1:])
        whitened = whiten(model.of_runs(covariance, pulses, elements).without(missing), cells[tested], model.floor)
        strong, _ = _peaks(plain := output_power(whitened, grid, None, torch.complex64), count)
        if not found.any():  # Two like targets cancel each other, and show only by their power.
            strong = (
                strong
                | _stand_out(whitened.clutter.flatten()[:count])
                | _stand_out(squared_magnitude(cells).sum((1, 2)))
            )
        if not (strong & ~found).any() or (strong | found).sum() > count // 2:
            break
        found = found | strong
    if not (outstanding := found & _peaks(plain, count, NEARLY)[0]).any():
        return outstanding.expand(3, -1)
    strong, where = _peaks(
        output_power(whitened, grid, Levelling.of(whitened.clutter, count, pulses), torch.complex64), count
    )
    gain = quadratic_form(whitened.precision.gain_lags, grid.doppler, grid.across).flatten(1)
    found = found & strong & (gain[index // length, where] > NOTCH * gain.max())
    return torch.stack([found, found & ~_lasting(plain.flatten(0, 1)[:count].flatten(1), where), outstanding])


def _lasting(power: Tensor, where: Tensor) -> Tensor:
    """Whether most of each cell's four nearest have a like `power` (K, bins) in its bin `where` (K,)."""
    index = torch.arange(len(power), device=power.device)
    nearest = (index - index[:, None]).abs().argsort(dim=1, stable=True)[:, 1:5]
    usual = power[nearest, where[:, None]].sort(1).values[:, 1]
    return usual > torch.maximum(LASTING * power[index, where], RAISED * power.median())


def _stand_out(power: Tensor) -> Tensor:
    """Those of the highest eighth that are well over the usual."""
    well_over = power > OUTSTANDING_RATIO * true_median(power, 0) + OUTSTANDING_EXCESS
    return well_over & (power > power.topk(len(power) // 8 + 1).values[-1])


def _peaks(power: Tensor, count: int, share: float = 1.0) -> tuple[Tensor, Tensor]:
    """Whether each cell's highest output is strong, and among the higher half; and where in the grid it is."""
    power = power.flatten(0, 1)[:count].flatten(1)
    peak, where = power.max(1)
    mean = (MEAN_MARGIN + FEW_CELLS_MARGIN / count) * true_median(power.mean(1), 0)
    level = (math.log(power.shape[1]) + CHANCE_EXCESS) * mean
    return (peak > share * level) & (peak >= peak.topk(count // 2).values[-1]), where

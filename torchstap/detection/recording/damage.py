"""Tests for what goes wrong in recordings. None of them depends on the data's units."""

import math

import torch
from torch import Tensor

from torchstap.detection.interference.autoregression import Autoregression, run_starts, survey_order
from torchstap.detection.interference.precision import Precision, cholesky
from torchstap.detection.interference.pulse_phases import even_power
from torchstap.detection.windows import spread_out, true_median
from torchstap.model import squared_magnitude

# A pulse with less than this share of the power of its cell's other pulses holds no echo.
LOST_POWER = 1e-3
# A pulse holds another emitter if it departs from its neighbours this many times as far as chance would take it.
INTERFERENCE = 4.0
# These show any damage that matters, and bound the time.
MOST_CELLS, MOST_PULSES = 128, 16
# A correlation between range cells below this may be chance or terrain, and ends the sum.
LEAST_CORRELATION = 0.25


def find_holes(cube: Tensor) -> Tensor:
    """(range, N), true where a pulse of a cell is empty and its others are not, as when a packet is lost."""
    power = torch.linalg.vector_norm(torch.view_as_real(cube), dim=(2, 3), dtype=torch.float64).square()
    usual = power.sort(1).values[:, 3 * cube.shape[1] // 4, None]
    faint, empty = power < LOST_POWER * usual, (power == 0) & (usual > 0)
    # A coarse converter reads zero on every channel now and then, and with few channels clutter fades.
    chance = (cube[power > 0] == 0).double().mean() ** cube.shape[2]
    whole = faint.sum(0) > 0.5 * (usual > 0).sum()
    return whole & (usual > 0) | empty & (chance * power.numel() < 0.01)


def find_interfered_pulse(cells: Tensor, missing: tuple[int, ...]) -> int | None:
    """The pulse of `cells` (K, N, M), if any, that holds far more than its neighbours predict in many cells.

    The emitter may well be weaker than the clutter, so the test is on what an autoregression leaves.
    """
    cells = even_power(cells[spread_out(len(cells), MOST_CELLS)].to(torch.complex128))[None]
    (_, count, pulses, elements), order = cells.shape, survey_order(cells.shape[1:], missing)
    heard = [pulse for pulse in range(pulses) if pulse not in missing]
    if len(heard) < 4 or count * len(heard) < 4 * elements:
        return None
    errors = _errors(Autoregression(order, missing, 0)(cells), cells, heard)
    suspect = heard[int(_excess(errors, errors).argmax())]
    without, others = tuple(sorted((*missing, suspect))), [pulse for pulse in heard if pulse != suspect]
    order = survey_order(cells.shape[1:], without)
    if not run_starts(pulses, order + 1, without):
        return None
    fit = Autoregression(order, without, 0).over_all_pulses(cells)
    if suspect - 1 in heard and suspect + 1 in heard:
        reference = _errors(fit.without(without), cells, others)
    else:
        reference = _one_sided_errors(cells, order, without)
    excess = _excess(_errors(fit.without(missing), cells, [suspect]), reference)
    # The fit has seen the other pulses and not this one, which costs it as much as a sample matrix loses.
    unseen = 1 / max(0.25, 1 - (order + 1) * elements / (count * len(run_starts(pulses, order + 1, without)))) ** 2
    return suspect if excess > INTERFERENCE * unseen * (1 + math.sqrt(elements / count)) ** 2 else None


def _errors(precision: Precision, cells: Tensor, pulses: list[int]) -> Tensor:
    """(pulses, M, K): each pulse's whitened error of prediction from all the others."""
    index = torch.tensor(pulses, device=cells.device)
    solved = precision(cells)[0][:, index].permute(1, 2, 0)
    return torch.linalg.solve_triangular(cholesky(precision.blocks(index, index)[0]), solved, upper=False)


def _one_sided_errors(cells: Tensor, order: int, missing: tuple[int, ...]) -> Tensor:
    """(runs, M, K): the errors of prediction from earlier pulses alone. A discrete makes them far larger."""
    starts = run_starts(cells.shape[2], order + 1, missing)
    runs = cells.unfold(2, order + 1, 1)[:, :, starts].mT.flatten(1, 2)
    errors = _errors(Autoregression(order, (), 0)(runs), runs, [order])[0]
    return errors.unflatten(1, (-1, len(starts))).permute(2, 0, 1)


def _excess(errors: Tensor, reference: Tensor) -> Tensor:
    """(pulses,): the errors' power in their strongest direction, over each cell's usual. No one cell decides it."""
    errors = errors * true_median(squared_magnitude(reference).mean(1), 0).clamp_min(1e-300).rsqrt()
    most = max(40, 4 * errors.shape[1])
    errors = errors * (most / squared_magnitude(errors).sum(1, keepdim=True)).clamp_max(1).sqrt()
    return torch.linalg.eigvalsh(errors @ errors.mH / errors.shape[2])[:, -1]


def samples_per_cell(cells: Tensor, missing: tuple[int, ...] = ()) -> float:
    """How many range samples of `cells` (K, N, M) hold as much as one independent one: 1 + 2 Σ|ρ|² over the lags.

    Terrain is correlated for reasons of its own, so ρ is that of the whitened cells, which are mostly noise.
    """
    first = max(0, len(cells) // 2 - 2 * MOST_CELLS)
    cells = even_power(cells[first : first + 4 * MOST_CELLS, :MOST_PULSES].to(torch.complex128))[None]
    missing = tuple(pulse for pulse in missing if pulse < MOST_PULSES)
    count, pulses, elements = cells.shape[1:]
    if len(missing) == pulses:
        return 1.0
    precision = Autoregression(survey_order((count // 4, pulses, elements), missing), missing, 0)(cells)
    cells = precision(cells)[0].flatten(1)
    cells = cells * squared_magnitude(cells).sum(1, keepdim=True).clamp_min(1e-300).rsqrt()
    cells = cells - cells.mean(0)  # An offset in every cell is no resolution.
    total, energy = 1.0, squared_magnitude(cells).sum(1).mean().item()
    for lag in range(1, min(len(cells) // 4, 64)):
        correlation = torch.linalg.vecdot(cells[lag:], cells[:-lag]).mean().abs().item() / (energy + 1e-12)
        if correlation < LEAST_CORRELATION:
            break
        total += 2 * correlation**2
    return total

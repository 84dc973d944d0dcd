"""Tests for what goes wrong in recordings. None of them depends on the data's units."""

import torch
from torch import Tensor

from torchstap.detection.conditioning.emitters import interfered_pulses
from torchstap.detection.conditioning.pulse_phases import even_power
from torchstap.detection.covariance.autoregression import Autoregression, survey_order
from torchstap.model import squared_magnitude

# A pulse with less than this share of the power of its cell's other pulses holds no echo.
LOST_POWER = 1e-3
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
    """One of the `interfered_pulses` of `cells` (K, N, M), if there is any."""
    return next(iter(interfered_pulses(cells, missing)[0]), None)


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

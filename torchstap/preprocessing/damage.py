"""Tests for what goes wrong in recordings. None of them depends on the data's units."""

import torch
from torch import Tensor

from torchstap.interference.autoregression import Autoregression, rough_order
from torchstap.interference.snapshots import ENOUGH_PULSES
from torchstap.preprocessing.pulse_phases import even_power
from torchstap.support.arithmetic import squared_magnitude

# A pulse holds no echo under LOST_POWER of its cell's usual power, and under STEEPEST_FADE of its neighbour's.
LOST_POWER, STEEPEST_FADE = 1e-3, 3e-3
# So many range samples show how they are correlated.
SAMPLED_CELLS = 512
# A correlation between range cells below this may be chance or terrain, and ends the sum.
LEAST_CORRELATION = 0.25


def find_holes(cube: Tensor) -> Tensor:
    """(range, N), true where a pulse of a cell is empty and its others are not, as when a packet is lost."""
    power = torch.linalg.vector_norm(torch.view_as_real(cube), dim=(2, 3), dtype=torch.float64).square()
    usual = power.sort(1).values[:, 3 * cube.shape[1] // 4, None]
    faint, empty = power < LOST_POWER * usual, (power == 0) & (usual > 0)
    # A coarse converter reads zero on every channel now and then, and with few channels clutter fades.
    chance = (cube[power > 0] == 0).double().mean() ** cube.shape[2]
    whole, level = faint.sum(0) > 0.5 * (usual > 0).sum(), power.sum(0)
    for _ in range(int(whole.sum())):  # A taper fades by steps.
        beside = torch.nn.functional.max_pool1d((level * ~whole)[None], 3, 1, 1)[0]
        whole = whole & ~((beside > 0) & (level > STEEPEST_FADE * beside))
    return whole & (usual > 0) | empty & (chance * power.numel() < 0.01)


def samples_per_cell(cells: Tensor, missing: tuple[int, ...] = ()) -> float:
    """How many range samples of `cells` (K, N, M) hold as much as one independent one: 1 + 2 Σ|ρ|² over the lags.

    Terrain is correlated for reasons of its own, so ρ is that of the whitened cells, which are mostly noise.
    """
    first = max(0, (len(cells) - SAMPLED_CELLS) // 2)
    cells = even_power(cells[first : first + SAMPLED_CELLS, :ENOUGH_PULSES].to(torch.complex128))[None]
    missing = tuple(pulse for pulse in missing if pulse < ENOUGH_PULSES)
    count, pulses, elements = cells.shape[1:]
    if len(missing) == pulses:
        return 1.0
    precision = Autoregression(rough_order((count // 4, pulses, elements), missing), missing, 0)(cells)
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

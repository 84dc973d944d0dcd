"""The noise power of problems that come without one.

Clutter fills only part of the space of a few pulses in a row, whatever the array's errors, and the rest of that space
holds noise alone. Nothing here branches on the data, so it serves a batch on any device, under `vmap` and in an export.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.support.arithmetic import inverse_from, squared_magnitude

# More cells, pulses or elements than these would take longer, and tell little more.
MOST_CELLS, MOST_PULSES, MOST_ELEMENTS = 16, 24, 12
# A run has up to so many pulses. It has more than three only if that leaves `AMPLE_RUNS` for each of its dimensions.
LONGEST_RUN, AMPLE_RUNS = 8, 3.0
# With fewer runs than this for each dimension, elements are left out.
FEWEST_RUNS = 2.0
# Each step on the pulse phases takes about 10 dB off the clutter that they leak into the noise.
PHASE_STEPS = 3
# The floor is measured only if so many runs are left over.
FEWEST_SPARE_RUNS = 8
# It is good to BIAS_DB, and to SCATTER_DB over the root of those runs times its dimensions.
BIAS_DB, SCATTER_DB = 1.5, 40.0
# A floor of fewer dimensions than the second may be weak clutter. From the first down, the noise may lie LEAK_DB lower.
NARROW_FLOOR = (6, 10)
# That is so with ENOUGH_CELLS. Fewer leave shorter rows of elements, in which clutter hides the noise more often.
ENOUGH_CELLS, LEAK_DB, LEAK_DB_OF_FEW = 8, 6.0, 30.0
# Without a floor, the data's power may be this far over the noise, and is taken to be USUAL_CNR_DB over it.
CNR_DB, USUAL_CNR_DB = (-10.0, 85.0), 30.0
# Beside the data's power. It keeps the covariance of data without noise invertible.
LOADING = 1e-12


class Floor(NamedTuple):
    """The least power in the space of some runs of pulses. Each is (B,).

    Attributes:
        power: That of the noise, or more if clutter fills the whole space.
        dimensions: How many lie at that power.
        spare_runs: The runs beyond one for each dimension of the space.
    """

    power: Tensor
    dimensions: Tensor
    spare_runs: Tensor


def find_noise_power(x: Tensor) -> Tensor:
    """(B,) in float64, for problems `x` (B, L, N, M). It is exactly 1 wherever the data do not contradict that."""
    first = max(0, (x.shape[3] - MOST_ELEMENTS) // 2)
    some = x[:, :: -(-x.shape[1] // MOST_CELLS), :MOST_PULSES, first : first + MOST_ELEMENTS]
    some, level = normalised(some)
    # Each is in dB over the level.
    lowest, likeliest, highest = (torch.full_like(level, -cnr) for cnr in (CNR_DB[1], USUAL_CNR_DB, CNR_DB[0]))
    if x.shape[1] > 1 and x.shape[3] > 1:
        floor = noise_floor(some)
        floor_db = 10 * floor.power.log10()
        measured = (floor.spare_runs >= FEWEST_SPARE_RUNS) & (floor_db > lowest)
        doubt = BIAS_DB + SCATTER_DB * (floor.dimensions * floor.spare_runs).rsqrt()
        narrow = ((NARROW_FLOOR[1] - floor.dimensions) / (NARROW_FLOOR[1] - NARROW_FLOOR[0])).clamp(0, 1)
        leak = narrow * (LEAK_DB if x.shape[1] >= ENOUGH_CELLS else LEAK_DB_OF_FEW)
        lowest = torch.where(measured, floor_db - doubt - leak, lowest)
        likeliest = torch.where(measured, floor_db, likeliest)
        highest = torch.where(measured, floor_db + doubt, highest)
    one = -10 * level.log10()
    return torch.where((lowest <= one) & (one <= highest), 1, at_whole_db(level, likeliest))


def normalised(x: Tensor) -> tuple[Tensor, Tensor]:
    """Problems `x` (B, L, N, M) at unit power in complex128, without a gradient, and their power (B,).

    Zeros do not count. The power of a problem that has nothing else, or that is not finite, is 1.
    """
    x = x.to(torch.complex128)
    level = squared_magnitude(x).sum((1, 2, 3)) / (x != 0).sum((1, 2, 3)).clamp_min(1)
    level = torch.where((level > 0) & level.isfinite(), level, 1)
    return (x * level.rsqrt()[:, None, None, None]).detach(), level


def at_whole_db(level: Tensor, relative_db: Tensor) -> Tensor:
    """So many dB from the data's `level`. Rounded, they have no gradient, so none need pass through the estimate."""
    return level * 10 ** (relative_db.round() / 10)


def noise_floor(x: Tensor) -> Floor:
    """Of problems `x` (B, L, N, M) of unit power. Blank cells, lost pulses and silent channels are left out."""
    length = _run_length(*x.shape[1:])
    whole = (x != 0).any(3).unfold(2, length, 1).all(3)
    count = whole.sum((1, 2)).double()
    # A channel that is weak with all its noise would pass for the floor, so it is raised to the others.
    power = squared_magnitude(x).sum((1, 2))
    usual = power.sort(1).values[:, power.shape[1] // 2, None]
    used = (power > 0) & ((power > 0).cumsum(1) <= count[:, None] / (FEWEST_RUNS * length))
    x = x * torch.where(used, (usual / power).clamp_min(1).sqrt(), 0)[:, None, None]
    rows = used.tile(length)

    for step in range(PHASE_STEPS + 1):
        runs = (x.unfold(2, length, 1) * whole[..., None, None]).permute(0, 2, 1, 4, 3).flatten(3)
        inverse = _inverse_scatter(runs.flatten(1, 2), rows)
        if step < PHASE_STEPS:
            x = x * _pulse_turns(runs, inverse, length)[:, None, :, None]

    # The two traces of an inverse Wishart matrix give its size and its scale, and the clutter adds little to either.
    trace = inverse.diagonal(0, 1, 2).real.sum(1)
    spare = count - rows.sum(1)
    apparent = trace.square() / squared_magnitude(inverse).sum((1, 2))
    dimensions = torch.minimum(apparent * spare / (spare - apparent).clamp_min(1), rows.sum(1))
    return Floor(dimensions / (spare * trace), dimensions, spare)


def _run_length(cells: int, pulses: int, elements: int) -> int:
    def runs_per_pulse(length: int) -> float:
        return cells * (pulses - length + 1) / length

    def beside_clutter(length: int) -> float:
        """The dimensions that Brennan's rule leaves to the noise."""
        return (length - 1) * (min(elements, runs_per_pulse(length) // FEWEST_RUNS) - 1)

    lengths = range(2, min(LONGEST_RUN, pulses) + 1)
    allowed = [length for length in lengths if length <= 3 or runs_per_pulse(length) >= AMPLE_RUNS * elements]
    return max(allowed, key=beside_clutter, default=1)


def _inverse_scatter(runs: Tensor, rows: Tensor) -> Tensor:
    """The inverse of Σ zzᴴ over the `runs` z (B, K, P), on the `rows` (B, P) that are in use, and zero elsewhere."""
    scatter = runs.mT @ runs.conj() + (~rows + LOADING * runs.shape[1] * rows.double()).diag_embed()
    return inverse_from(torch.linalg.cholesky_ex(scatter).L) * rows[:, None]


def _pulse_turns(runs: Tensor, inverse: Tensor, length: int) -> Tensor:
    """(B, N) of unit modulus: a Gauss-Newton step on Σ zᴴ `inverse` z, over the `runs` z (B, starts, L, P)."""
    starts = runs.shape[1]
    forms = (runs.mH @ runs * inverse[:, None]).unflatten(3, (length, -1)).unflatten(2, (length, -1)).sum((3, 5))
    pulses = torch.eye(starts + length - 1, dtype=forms.dtype, device=forms.device).unfold(1, length, 1).transpose(0, 1)
    form = (pulses @ forms @ pulses.mT).sum(1)
    curvature = form.real + 1e-6 * torch.eye(form.shape[1], dtype=torch.float64, device=form.device)
    phase = inverse_from(torch.linalg.cholesky_ex(curvature).L) @ form.sum(2, keepdim=True).imag
    return (-1j * phase[..., 0]).exp()

"""Estimating the noise power under clutter."""

import torch
from torch import Tensor

from torchstap.model import steering
from torchstap.support.checks import InputError, check_complex, check_finite

# Limits on the covariance's size and on the samples behind it, which bound time and memory.
LARGEST_DIMENSION, MOST_SAMPLES = 256, 4096
# On fewer elements than this, clutter leaves too little of a run to the noise.
NARROWEST_PART = 6
# A direction with less than this share of a channel's power holds only rounding errors.
ROUNDING = 1e-12
# A covariance needs this many samples for each of its rows.
SAMPLES_PER_ROW = 4
# The noise is coloured if it has COLOURED times its lowest level at most Dopplers. So many pulses resolve those.
COLOURED, SPECTRUM_PULSES = 4.0, 64
# From a quarter of the PRF to half, the gain of a canceller of two or three pulses rises by a factor in this range.
RISE = (1.5, 7.0)
# Snapshots and spectra are taken of up to so many cells, pulses and elements.
SNAPSHOTS, SNAPSHOT_PULSES, SNAPSHOT_ELEMENTS = 100, 16, 12


def estimate_noise_power(cube: Tensor, fallback: float | None = None) -> float:
    """The noise power per element and pulse of `cube` (range, N, M), from the small eigenvalues.

    Clutter and jammers fill only part of the space of a run of pulses on all elements, whatever the
    array's errors. Eigenvalues are counted as interference, from the top, until the rest lie within the
    spread that noise alone would give (Marchenko and Pastur). Blanked cells, lost pulses and silent channels are
    ignored. Behind a pulse canceller, a long CPI gives the median level over Doppler.
    A `fallback` is returned for a cube that cannot be trusted to show its noise.
    """
    check_finite("cube", check_complex("cube", cube, "(range, pulse, element)", (None, None, None)))
    cube = cube.reshape(-1, *cube.shape[-2:])
    if fallback is None:
        return _estimate(cube)
    if _widest_part(cube) < min(cube.shape[2], NARROWEST_PART):
        return fallback  # Only single pulses could be used, and their clutter would pass for noise.
    try:
        return _estimate(cube)
    except InputError:
        return fallback


def _widest_part(cube: Tensor) -> int:
    """The most elements for which `cube` has enough runs of two pulses."""
    return min(len(cube) * (cube.shape[1] - 1) // (2 * SAMPLES_PER_ROW), LARGEST_DIMENSION // 2)


def _estimate(cube: Tensor) -> float:
    cells = torch.linalg.vector_norm(torch.view_as_real(cube.resolve_conj()), dim=(1, 2, 3), dtype=torch.float64)
    if not cells.any():
        raise InputError("the cube is all zero, so it has no noise power to estimate; give data.noise_power")
    kept = (cells > 1e-4 * cells[cells > 0].median()).nonzero().flatten()
    cube = cube[kept[:: -(-len(kept) // 1024)]]
    channels = torch.view_as_real(cube.resolve_conj()).flatten(0, 1).double().square().sum(0).sum(1).sqrt()
    heard = (channels > 0.1 * channels[channels > 0].median()) & ~redundant_channels(cube)
    cube = cube if heard.all() else cube[..., heard]

    whole, width = _runs(cube), _widest_part(cube)
    sets = [whole]
    # Clutter fills the whole space of single pulses. Part of the array may have samples enough for longer runs.
    single_pulses = whole is not None and whole.shape[1] == cube.shape[2]
    if (whole is None and width >= NARROWEST_PART) or (single_pulses and width >= 2):
        sets.append(_runs(cube[..., :width]))
    estimates = [_floor(runs) for runs in sets if runs is not None]
    if not estimates:
        raise InputError(f"a cube of {tuple(cube.shape)} is too small to estimate the noise; give data.noise_power")
    lowest, usual = min(estimates), _behind_canceller(cube)
    return usual if usual > COLOURED * lowest and snapshot_noise(cube) > COLOURED * lowest else lowest


def redundant_channels(cube: Tensor) -> Tensor:
    """(M,), true for the last channel that follows from the others, as a copy does. It has no noise of its own."""
    rows = cube[:: -(-len(cube) // SNAPSHOTS), :SNAPSHOT_PULSES].flatten(0, 1).to(torch.complex128)
    size = torch.linalg.vector_norm(rows, dim=0)
    rows = rows / size.where(size > 0, 1)
    values, vectors = torch.linalg.eigh(rows.mH @ rows + (size == 0).diag())
    # More such directions show data without noise, or too few of them.
    part = (vectors[:, 0].abs() > 0.01) & ((values < ROUNDING).sum() == 1) & (size.count_nonzero() > 2)
    return part & (part.cumsum(0) == part.sum())


def _behind_canceller(cube: Tensor) -> float:
    """The noise power at a quarter of the PRF, if it rises from zero Doppler to half the PRF; otherwise 0.

    The smallest eigenvalues then give only its level in the notch. At one Doppler it is still white across the
    elements, so it shows where half of their eigenvalues are alike. Clutter that passes for it falls instead.
    """
    some = cube[:: max(1, len(cube) // SNAPSHOTS), :SPECTRUM_PULSES]
    some = some[..., : min(SNAPSHOT_ELEMENTS, len(some) // SAMPLES_PER_ROW)].to(torch.complex128)
    count, pulses, elements = some.shape
    if elements < 4 or pulses <= SNAPSHOT_PULSES or not some.any(2).any(0).all():
        return 0.0
    taper = torch.kaiser_window(pulses, False, 6.0, dtype=torch.float64)
    tones = steering(torch.tensor([0.25, -0.25, 0.5], dtype=torch.float64), pulses) * taper / taper.norm()
    bins = (tones.to(some) @ some).transpose(0, 1)
    values = torch.linalg.eigvalsh(bins.mH @ bins / count)[:, : elements // 2]
    spread = (elements // 2 / count) ** 0.5
    alike = values[:, -1] * (1 - spread) ** 2 < 1.5 * values[:, 0] * (1 + spread) ** 2
    *quarter, half = values.mean(1).tolist()
    return min(quarter) if alike.all() and RISE[0] < half / min(quarter) < RISE[1] else 0.0


def _runs(cube: Tensor) -> Tensor | None:
    """(samples, dimension): the longest runs of pulses that have samples enough, if any have."""
    cells, pulses, elements = cube.shape
    lengths = range(1, max(1, min((pulses + 1) // 2 + 1, pulses, LARGEST_DIMENSION // elements)) + 1)
    heard = (cube != 0).any(2).any(0).cpu()
    whole = {n: heard.unfold(0, n, 1).all(1) for n in lengths}
    length = max((n for n in lengths if cells * int(whole[n].sum()) >= SAMPLES_PER_ROW * n * elements), default=0)
    if length * elements < 2:
        return None
    starts = whole[length].nonzero().flatten().to(cube.device)
    return cube.unfold(1, length, 1)[:, starts[:: -(-cells * len(starts) // MOST_SAMPLES)]].flatten(2).flatten(0, 1)


def _floor(runs: Tensor) -> float:
    runs = runs.to(torch.complex128)
    values = torch.linalg.eigvalsh(runs.mH @ runs / len(runs)).cpu()

    count = torch.arange(1, len(values) + 1)
    freedom = len(runs) - (len(values) - count)
    mean = values.cumsum(0) / count
    # The tenth on top is for overlapping runs, and for measured noise, which is never quite white.
    within = values <= 1.1 * mean * (1 + (count / freedom).sqrt()) ** 2
    last = int(within.nonzero().max()) if within.any() else 0
    noise = (mean[last] * len(runs) / freedom[last]).item()
    if not noise > 1e-14 * values[-1]:
        raise InputError("the cube seems to hold no noise; give data.noise_power")
    return noise


def snapshot_noise(cube: Tensor) -> float:
    """The noise power of `cube` (range, N, M) at most, whatever was done to the order and the spacing of its pulses.

    The clutter of whole snapshots fills few dimensions, stationary or not. So the smallest singular values of the
    cells are set against those of noise. With too few cells they hold clutter too, and the result is too high.
    """
    rows = cube[:: -(-len(cube) // SNAPSHOTS), :SNAPSHOT_PULSES, :SNAPSHOT_ELEMENTS].flatten(1).to(torch.complex128)
    rows = rows[:, rows.any(0)]
    if not rows.numel():
        return 0.0
    noise = torch.randn(rows.shape, dtype=rows.dtype, generator=torch.Generator().manual_seed(0))
    smaller = (part.mT if len(part) > part.shape[1] else part for part in (rows, noise))
    found, usual = (torch.linalg.eigvalsh(part @ part.mH)[min(rows.shape) // 3].item() for part in smaller)
    return found / usual

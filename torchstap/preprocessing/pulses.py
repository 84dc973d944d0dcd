"""What a recording shows of how its pulses were processed. No test depends on the data's units."""

import torch
from torch import Tensor

from torchstap.model import steering
from torchstap.support.arithmetic import squared_magnitude

# More cells than these hardly show more, and take longer.
MOST_CELLS = 128
# A direction with less than this share of a pulse's power holds only rounding errors.
ROUNDING = 1e-10
# A removed bin has lost at least this share. A repeated pulse leaves an empty direction too, but no such bin.
LOST = 0.3
# The rims of a hole in the spectrum have HOLE or DEEP_HOLE times its power, and lie within 1 / WIDEST_HOLE of zero.
HOLE, DEEP_HOLE, WIDEST_HOLE = 3.0, 30.0, 8
# Two pulses are compared on up to so many channels, with so many cells for each.
MOST_CHANNELS, CELLS_PER_CHANNEL = 8, 6
# So many of the cells count. The others may hold a spike or a target.
COUNTED = 7 / 8
# At a break, pulses share less than usual: by LEAST_BREAK nepers, plus BESIDE times what their neighbours lack.
LEAST_BREAK, BESIDE = 3.0, 2.0
# Covariances are ALIKE from this correlation. A pair with an emitter is LOUD from so many times the usual power.
ALIKE, LOUD = 0.6, 1.2


def pulse_levels(cells: Tensor) -> Tensor:
    """(N,), each pulse's usual amplitude in `cells` (K, N, M) over that of them all. It is 1 for a pulse of zeros."""
    power = squared_magnitude(_some(cells)).sum(2)
    level = (power / power.mean(1, keepdim=True).clamp_min(1e-300)).sort(0).values[len(power) // 2].sqrt()
    return level.where(level > 0, 1).to(cells.real)


def removed_directions(cells: Tensor) -> Tensor:
    """(N, ·), orthonormal: the sequences of pulses that none of the `cells` (K, N, M) has anything of.

    Subtracting the mean leaves one, and so does each Doppler bin that was set to zero. Pulses of zeros do not count.
    """
    rows = _some(cells, max(MOST_CELLS, 4 * cells.shape[1] // cells.shape[2])).mT.flatten(0, 1)
    rows = torch.nn.functional.normalize(rows, dim=1, eps=1e-300)
    size = torch.linalg.vector_norm(rows, dim=0)
    scaled = rows / size.where(size > 0, 1)
    values, vectors = torch.linalg.eigh(scaled.mT @ scaled.conj() + (size == 0).diag())
    count, heard = int((values < ROUNDING).sum()), int((size > 0).sum())
    if len(rows) < 2 * heard or 2 * count > heard:  # Too few cells, or data without noise.
        count = 0
    if (not count or heard < len(size)) and (hole := _hole(cells)) is not None:
        return hole
    return torch.linalg.qr(vectors[:, :count] / size.where(size > 0, 1)[:, None]).Q


def _hole(cells: Tensor) -> Tensor | None:
    """The `removed_directions` around zero Doppler that are no longer empty, but still make a sharp hole.

    Rounding fills it a little. Pulses that were set to zero afterwards, as by a Hann taper, fill it much more.
    """
    cells, heard = _some(cells), (cells != 0).any(2).any(0)
    weights, pulses = heard / pulse_levels(cells), len(heard)
    power = squared_magnitude(torch.fft.fft(cells * weights[:, None], dim=1)).sum(2)
    power = (power / power.mean(1, keepdim=True).clamp_min(1e-300)).sort(0).values[len(power) // 2]
    for edge in range(1, min(max(3, pulses // WIDEST_HOLE), (int(heard.sum()) + 5) // 4)):
        bins = torch.arange(1 - edge, edge, device=cells.device)
        if power[[-edge, edge]].min() > (DEEP_HOLE if heard.all() else HOLE) * power[bins].max():
            return torch.linalg.qr(_tones(bins, pulses) * weights[:, None]).Q
    return None


def without_gains(directions: Tensor, gain: Tensor) -> Tensor:
    """The removed `directions` (N, ·) as they lie in data that were divided by their pulses' `gain` (N, 1)."""
    # Tones were removed after any taper, or else before it.
    return torch.linalg.qr(directions / gain if are_tones(directions) else directions * gain.conj()).Q


def removed_bins(directions: Tensor, gain: Tensor | None = None) -> list[int]:
    """The Doppler bins, counted from zero Doppler, that have lost most to the removed `directions` (N, ·)."""
    directions = directions if gain is None or are_tones(directions) else without_gains(directions, gain)
    bins = torch.arange(len(directions), device=directions.device) - len(directions) // 2
    lost = squared_magnitude(directions.mH @ _tones(bins, len(bins))).sum(0) / len(bins)
    return bins[lost > (lost.max() / 2).clamp_min(LOST)].tolist()


def _tones(bins: Tensor, pulses: int) -> Tensor:
    return steering(bins.double() / pulses, pulses).T


def are_tones(directions: Tensor) -> bool:
    """Whether orthonormal `directions` (N, ·) span the same after a shift by one pulse, as tones and polynomials do."""
    earlier, later = torch.linalg.qr(directions[:-1]).Q, directions[1:]
    return bool(torch.linalg.matrix_norm(later - earlier @ (earlier.mH @ later)) < 1e-3)


def find_breaks(cells: Tensor) -> tuple[int, ...]:
    """The pulses of `cells` (K, N, M) that do not follow the one before, as after a pause or a dropped pulse.

    It goes by the information that the clutter of two pulses shares, which their gains and phases do not change. A bad
    pulse lowers that on both its sides, and a break on one. The first and the last pulse have only one side, but an
    emitter there is either loud, or leaves their covariance with the next pulse as it was.
    """
    cells = _some(cells)
    cells, heard = cells[..., : min(MOST_CHANNELS, len(cells) // CELLS_PER_CHANNEL)], (cells != 0).any(2).any(0)
    later = (heard[1:] & heard[:-1]).nonzero()[:, 0] + 1
    if len(later) < 3 or not cells.numel():
        return ()
    cells = torch.nn.functional.normalize(cells, dim=(1, 2), eps=1e-300)  # type: ignore[arg-type]
    pairs = torch.cat([cells[:, later - 1], cells[:, later]], 2).transpose(0, 1)
    leverage = squared_magnitude(torch.linalg.qr(pairs).Q).sum(2)
    pairs = pairs.take_along_dim(leverage.argsort(1)[:, : int(COUNTED * len(cells)), None], 1)
    shared = sum(map(_log_determinant, pairs.chunk(2, 2))) - _log_determinant(pairs)
    lack = torch.nn.functional.pad(shared.median() - shared, (1, 1)).clamp_min(0)
    found = lack[1:-1] > LEAST_BREAK + BESIDE * lack[2:].maximum(lack[:-2])
    first, second = pairs.chunk(2, 2)
    lagged = torch.nn.functional.normalize((first.mH @ second).flatten(1))
    power = squared_magnitude(pairs).sum((1, 2))
    for end, inner in ((0, 1), (-1, -2)):
        found[end] &= (torch.vdot(lagged[end], lagged[inner]).abs() < ALIKE) & (power[end] < LOUD * power[inner])
    return tuple(later[found].tolist())


def _log_determinant(rows: Tensor) -> Tensor:
    """Of the scatter matrices of `rows` (..., K, n)."""
    return 2 * torch.linalg.qr(rows, mode="r").R.diagonal(0, -2, -1).abs().clamp_min(1e-300).log().sum(-1)


def _some(cells: Tensor, most: int = MOST_CELLS) -> Tensor:
    return cells[:: -(-len(cells) // most)].to(torch.complex128)

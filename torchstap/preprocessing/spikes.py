"""Samples that the other pulses of their cell do not predict: another radar's pulse, a blade flash or a glitch."""

import math

import torch
from torch import Tensor

from torchstap.interference.amf import Grid, output_power, whiten
from torchstap.interference.autoregression import Autoregression, rough_order
from torchstap.interference.precision import Precision, solve_definite
from torchstap.interference.snapshots import ENOUGH_CELLS, spread_out
from torchstap.preprocessing.pulse_phases import even_power
from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.chunks import chunk_size
from torchstap.support.medians import true_median

# The autoregression's runs have up to ROWS rows. Only the FITTED share of the cells, the least spiky, fit it.
ROWS, FITTED = 48, 0.7
# A cell may lose half its pulses, up to LONGEST_FLASH; or one in so many of a long CPI.
LONGEST_FLASH, PULSES_PER_SPIKE = 6, 8
# They lie in no more separate places than one for so many pulses.
PULSES_PER_PLACE = 2.6
# A spike is well over chance, and has OVER_REST times what each other pulse holds beyond the usual. A target has not.
OVER_CHANCE, OVER_REST = 1.25, 10.0
# A return of which one wave explains more than 1 / FOR_WAVE is a target. It explains half of a flash in a short CPI.
FOR_WAVE = 1.5
# A return lasts if one wave explains more of it than of TWO_SPIKES in phase. Beside a spike, the share LASTING counts.
TWO_SPIKES, LASTING = 4.5, 0.15
# A spike is beyond doubt if the next pulse to go has less than this share of it.
CLEAN = 0.05
# A pulse is far over the clutter at so many times the usual amplitude.
LOUD = 4.0
# In an even train no pulse is as surprising in most cells as UNEVEN times its neighbours, or twice that times the
# usual. CHANCE over the root of a pulse's samples is added.
UNEVEN, CHANCE = 1.35, 5.0


def without_spikes(cells: Tensor, cleaner: Tensor, missing: tuple[int, ...], spacing: int) -> tuple[Tensor, list[int]]:
    """Stationary `cells` (K, N, M) with each spike set to what the rest predicts, by a fit to the `cleaner` ones.

    Also the pulses that are badly predicted in most cells.
    """
    count, pulses, elements = cells.shape
    heard = cells.shape[1] - len(missing)
    some = even_power(cleaner[spread_out(count, ENOUGH_CELLS)].to(torch.complex128))
    fitted = math.ceil(FITTED * len(some))
    model = Autoregression(rough_order((fitted // 2, pulses, elements), missing, ROWS), missing, 0)
    if not model.order or heard < LONGEST_FLASH:
        return cells, []
    quiet = _surprises(some, model.over_all_pulses(some[None]), missing).amax(1).argsort(stable=True)[:fitted]
    precision = model.over_all_pulses(some[None, quiet])
    surprise = torch.cat(
        [_surprises(part, precision, missing) for part in cells.split(chunk_size(8 * cells[0].numel()))]
    )
    usual, total = true_median(surprise, 0), surprise.sum(1)
    level = true_median(total, 0) / heard
    margin = CHANCE / math.sqrt(elements * count / spacing)
    around = torch.nn.functional.pad(usual.clamp_min(0.8 * level), (2, 2), value=math.inf)
    uneven = (usual > (UNEVEN + margin) * around[4:].maximum(around[:-4]).clamp_max(2 * level)).nonzero()[:, 0].tolist()
    # Noise passes this once in 10⁸. What an uneven train leaves of the clutter varies more.
    chance = (4 * usual.max() if uneven else level) * (1 + 6 / math.sqrt(elements) + 14 / elements)
    if not len(suspects := (surprise.amax(1) > (1.5 * total / heard).clamp_min(chance)).nonzero()[:, 0]):
        return cells, uneven

    x = cells[suspects].to(some)
    most = max(heard // PULSES_PER_SPIKE, min(LONGEST_FLASH, heard // 2))
    order, energy, tone = _pursuit(x, precision, missing, most, chance / 2)
    drops = -energy.diff()
    steps = torch.arange(energy.shape[1], device=x.device)
    picks = order[:, len(missing) :]
    rest = (energy / (heard - steps) - level).clamp_min(0)[:, 1:]
    # Taking out enough pulses would explain a target too, so what a wave explains counts for more.
    taken = (FOR_WAVE * (tone - chance).clamp_min(0) - energy - 0.7 * chance * steps).argmax(1)
    chosen = picks.where(steps[:-1] < taken[:, None], -2)
    places = taken - (chosen[..., None] - chosen[:, None] == 1).sum((1, 2))
    stands = (energy[:, :1] - energy[:, 1:]) / steps[1:] > OVER_CHANCE * chance + OVER_REST * rest
    taken = taken * (stands.any(1) & (places <= heard / PULSES_PER_PLACE))
    # A target that crosses cells lasts a few pulses in each, and in the next cell those are other pulses.
    lasts = tone[:, 0] > TWO_SPIKES * drops[:, 0] / heard
    beside = ((suspects[:, None] - suspects).abs() <= spacing) & (picks[:, :1] != picks[:, 0])
    clean = drops[:, 1:2].sum(1) < CLEAN * drops[:, 0]
    taken = taken * (clean | ~(beside & lasts & (drops[:, 0] > LASTING * drops[:, :1])).any(1))
    # Its range sidelobes last too, and lie near a cell that holds more.
    after = energy.gather(1, taken[:, None])[:, 0]
    left = total.index_copy(0, suspects, after) - heard * level
    nearby = torch.nn.functional.max_pool1d(left[None], 6 * spacing + 1, 1, 3 * spacing)[0, suspects]
    taken = taken * (
        (nearby < energy[:, 0] - after)
        | (taken == 1) & (picks[:, 0] % (pulses - 1) > 0) & (left[suspects] < LASTING * drops[:, 0])
    )
    # One far over the clutter may be cancelled in the fit, but its power still shows it.
    peak, when = torch.linalg.vector_norm(cells, dim=2).max(1)
    loud = peak > LOUD * peak.median()
    distance = (torch.arange(count, device=x.device) - suspects[:, None]).abs()
    moves = loud[suspects] & (loud & (distance <= spacing) & (when != when[suspects, None])).any(1)
    mended, taken = cells.clone(), taken * ((taken == 1) | ~moves)
    for number in set(taken.tolist()) - {0}:
        which = taken == number
        mended[suspects[which]] = _predicted(x[which], precision, order[which, : len(missing) + number]).to(cells)
    return mended.where(cells.any(2, keepdim=True), 0), uneven


def _surprises(cells: Tensor, precision: Precision, missing: tuple[int, ...] = ()) -> Tensor:
    """(K, N), the whitened power of each pulse's error of prediction from all the others."""
    return squared_magnitude(precision.errors(cells, range(cells.shape[1]), missing)).sum(1).T


def _pursuit(
    cells: Tensor, precision: Precision, missing: tuple[int, ...], most: int, least: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Take out pulses in turn: the `missing`, and then up to `most` others while that gains the `least` in any cell.

    It also ends where the gains are too small to explain the rest, as in a cell that holds residue in every pulse.

    It gives their order, and for each step from the missing on, xᴴQx and the part that one wave explains: all (K, ·).
    """

    def left(x: Tensor) -> Tensor:
        return torch.linalg.vecdot(x.flatten(1), precision(x[None])[0].flatten(1)).real

    order = torch.tensor(missing, device=cells.device, dtype=torch.long).expand(len(cells), -1)
    rests = [_predicted(cells, precision, order)]
    each = torch.arange(len(cells), device=cells.device)
    energy = [left(rests[0])]
    while len(rests) <= most and (len(rests) < 2 or (energy[-2] - energy[-1] > least + energy[-1] / 2 / most).any()):
        tried = [_surprises(rests[-1], precision).scatter(1, order, -1).argmax(1, keepdim=True)]
        for step in (-1, 1) if rests[1:] else ():  # Beside what has gone the surprise shows too little.
            tried.append(order[:, len(missing), None])
            for _ in order.T:
                tried[-1] = (tried[-1] + step * (tried[-1] == order).any(1, keepdim=True)) % cells.shape[1]
        trials = torch.stack([_predicted(cells, precision, torch.cat([order, pulse], 1)) for pulse in tried])
        lowest, best = left(trials.flatten(0, 1)).view(len(tried), -1).min(0)
        order = torch.cat([order, torch.stack(tried)[best, each]], 1)
        rests, energy = [*rests, trials[best, each]], [*energy, lowest]
    grid = Grid.covering(cells.shape[1], torch.ones_like(cells[0, 0]))
    tones = [output_power(whiten(precision, x[None], 0), grid, None, torch.complex64)[0].amax((1, 2)) for x in rests]
    return order, torch.stack(energy, 1), torch.stack(tones, 1)


def _predicted(cells: Tensor, precision: Precision, pulses: Tensor) -> Tensor:
    """`cells` (K, N, M), with their own `pulses` (K, ·) set to what the others predict."""
    cells = cells.scatter(1, index := pulses[..., None].expand(-1, -1, cells.shape[2]), 0)
    blocks = precision.blocks(pulses[:, :, None], pulses[:, None])[0].transpose(2, 3).flatten(1, 2).flatten(2)
    pull = precision(cells[None])[0].gather(1, index).flatten(1)[..., None]
    return cells.scatter(1, index, -solve_definite(blocks, pull).view(index.shape))

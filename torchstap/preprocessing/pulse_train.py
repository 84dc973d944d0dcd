"""Undoing what was done to the pulses, as every model of the interference takes them to be a stationary train."""

import math

import torch
from torch import Tensor

from torchstap.interference.snapshots import blanked
from torchstap.preprocessing.continuation import refilled, rejoined
from torchstap.preprocessing.emitters import interfered_pulses
from torchstap.preprocessing.findings import Repairs
from torchstap.preprocessing.pulse_phases import estimate_pulse_gains
from torchstap.preprocessing.pulses import find_breaks, pulse_levels, removed_directions
from torchstap.preprocessing.spikes import without_spikes

# The pulses are equally strong if they differ by less than EVEN_DB, plus CHANCE_DB over the root of the cells' number.
EVEN_DB, CHANCE_DB = 1.0, 20.0
# Nothing but a taper makes one pulse's amplitude so many times another's.
PLAIN_TAPER = 2.0
# The gains and what was removed each need the other, and a strong spike hides weaker ones. So each takes rounds.
ROUNDS = 4
# A pulse with spikes in more than this share of the cells holds an emitter.
CROWDED = 0.15


def restored(cells: Tensor, lost: tuple[int, ...], spacing: int) -> tuple[Tensor, Tensor, tuple[int, ...], Repairs]:
    """The `cells` (K, N, M) made stationary but for their phases (N,); those; the interfered pulses; and the repairs.

    The cells have only live channels, and zeros in the `lost` pulses. Every `spacing`-th is independent.
    """
    removed = removed_directions(cells)
    breaks = find_breaks(cells[::spacing])
    renewed = 0
    if breaks:
        gain = _gains(cells[::spacing], gaps := (*lost, *(pulse - 0.5 for pulse in breaks)))
        cells, renewed = rejoined(cells / gain, gaps, spacing)
        cells = blanked(cells * gain, lost)
    for number in range(ROUNDS if removed.numel() else 0):
        # What is missing would pass for gains at first, so only a plain taper is taken from the start.
        tapered = (level := pulse_levels(cells)).max() > PLAIN_TAPER * level.min()
        gain = _gains(cells[::spacing], lost) if number or tapered else torch.ones_like(cells[0, :, :1])
        cells = blanked(refilled(cells, gain, removed, lost, spacing, number == ROUNDS - 1), lost)
    given = cells
    spikes = torch.zeros_like(cells[..., 0], dtype=torch.bool)
    for number in range(ROUNDS):
        interfered, gain = _without_emitters(cells[::spacing], lost)
        if doubted := bool(interfered) and not number:  # A spike can make its pulse look like an emitter's.
            interfered = ()
            gain = estimate_pulse_gains(cells[::spacing], lost)[:, None].to(cells)
        steady = blanked(given / gain, missing := tuple(sorted(lost + interfered)))
        mended, uneven = without_spikes(steady, steady if cells is given else cells / gain, missing, spacing)
        where = torch.zeros_like(spikes) if mended is steady else (mended != steady).any(2)
        where &= ~(doubted & (where.sum(0) > CROWDED * len(where)))
        if torch.equal(where, spikes) and not doubted:
            break
        cells = torch.where(where[..., None], mended * gain, given)
        spikes = where
    level = gain.abs() / gain[[n for n in range(len(gain)) if n not in missing]].abs().max()
    level = level.where(blanked((level < 0.9999)[None], missing)[0], 1)
    repairs = Repairs(level[:, 0], removed, breaks, renewed, spikes, tuple(uneven))
    return cells / level if (level != 1).any() else cells, gain.sgn()[:, 0], interfered, repairs


def _uneven(highest: Tensor, lowest: Tensor, cells: int) -> bool:
    return bool(20 * (highest.max() / lowest.min()).log10() > EVEN_DB + CHANCE_DB / math.sqrt(cells))


def _gains(cells: Tensor, missing: tuple[float, ...]) -> Tensor:
    """(N, 1). The power gives a taper roughly, which the likelihood needs to start from."""
    level = pulse_levels(cells)
    heard = [n for n in range(cells.shape[1]) if n not in missing]
    start = level if _uneven(level[heard], level[heard], len(cells)) else torch.ones_like(level)
    return (start * estimate_pulse_gains(cells / start[:, None], missing))[:, None].to(cells)


def _without_emitters(cells: Tensor, lost: tuple[int, ...]) -> tuple[tuple[int, ...], Tensor]:
    """The `interfered_pulses`, and the gains (N, 1). An emitter only adds power, and leaves the other pulses even."""
    interfered, gain = interfered_pulses(cells, lost)
    level = pulse_levels(cells)
    others = [n for n in range(len(level)) if n not in lost + interfered]
    if _uneven(level[others], level[[*others, *interfered]], len(cells)):
        interfered, gain = interfered_pulses(cells / (level := _gains(cells, lost).abs()), lost)
        gain = gain * level[:, 0]
    return interfered, gain[:, None].to(cells)

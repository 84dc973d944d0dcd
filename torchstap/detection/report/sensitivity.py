"""The SNR that a target needs, through the filters and thresholds that were really used."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.detection.cfar.rule import Threshold
from torchstap.detection.detectors.bank import FilterBank
from torchstap.detection.inspection import Inspection
from torchstap.detection.statistic import Statistic
from torchstap.interference.amf import Grid
from torchstap.interference.snapshots import blanked
from torchstap.model import steering
from torchstap.preprocessing.noise import snapshot_noise
from torchstap.preprocessing.pulses import without_gains
from torchstap.support.arithmetic import decibels, squared_magnitude
from torchstap.support.chunks import chunk_size

# A target's phase jumps at a break, which costs about so many dB each time that the number of bursts doubles.
JUMP_DB = 1.2
# A detector that is no filter gets up to so many targets in each of so many cells, in one stretch for each of the
# STEPS. The SNR then moves by that share of what they lack.
MOST_PLANTED, PLANTED_CELLS, STEPS = 6, 4, (1.0, 0.6, 0.35)
# They lie so many resolution cells apart in Doppler, and where a target needs at most so many dB more than usual.
APART, CLEAR_DB = 2.5, 3.0
MEDIAN_SAMPLES = 10_000


class Sensitivity(NamedTuple):
    """The SNR per element and pulse with which a steady target is detected half the time. 2 dB more give a Pd of 0.9.

    Attributes:
        snr_db: (range, Nd, S), like `Detections.statistic_db`; +inf in a blanked cell.
        typical_db: Its median.
        best_db: What noise alone would allow at the detector's `pfa`, with every pulse and channel that holds data.
    """

    snr_db: Tensor
    typical_db: float
    best_db: float


def sensitivity_of(
    inspection: Inspection, filters: FilterBank, statistic: Statistic, threshold: Threshold
) -> Sensitivity:
    """The minimum detectable SNR in each cell with data, from the statistic before range normalisation."""
    cpi, pulses, response = inspection.cpi, inspection.cpi.samples.shape[1], statistic.response
    if response is None:
        grid = Grid(statistic.doppler, statistic.looks, statistic.gain_phase, True, cpi.array)
        response = filters.background.output_and_response(grid)[1]
    snr_db = response.log10().mul_(-10).sub_(10 * math.log10(cpi.noise_power))

    def level_db(cells: slice) -> Tensor:
        """What the statistic had to pass before it was normalised along range. Its zeros do not show that."""
        lowered = statistic.statistic_db[cells] - threshold.statistic_db[cells]
        if not lowered.sum().isfinite():
            lowered = lowered.where(lowered.isfinite(), lowered.nanmean((1, 2), True))
        return lowered.nan_to_num_(0, 0, 0).add_(threshold.level_db)

    for first in range(0, len(snr_db), size := chunk_size(16 * snr_db[0].numel())):
        snr_db[first : first + size] += level_db(slice(first, first + size))
    if not statistic.exact_response:
        snr_db += _planted(filters, statistic, snr_db, level_db(slice(None)))
    for _ in range(statistic.doppler_reach):  # Of the bins that a target raises, the one that asks least decides.
        snr_db = snr_db.minimum(snr_db.roll(1, 1)).minimum(snr_db.roll(-1, 1))
    if (repairs := inspection.repairs) and (repairs.removed.numel() or repairs.breaks):
        tones = steering(statistic.doppler, pulses)
        removed = without_gains(repairs.removed, repairs.level[:, None])
        lost = (squared_magnitude(tones @ removed.conj().to(tones)).sum(1) + repairs.renewed) / pulses
        snr_db += (JUMP_DB * math.log2(1 + len(repairs.breaks)) - 2 * decibels((1 - lost).clamp_min(0)))[:, None]
    # What breaks the filter may pass for noise in the usual estimate.
    given = cpi.noise_power * (1e-6 if cpi.noise_power == cpi.measured_noise else 1)
    noise = max(given, min(cpi.noise_floor, snapshot_noise(cpi.samples[:: cpi.spacing])))
    samples = int(cpi.pulse_mask.sum() * cpi.channel_mask.sum())
    best_db = 10 * math.log10(-math.log(threshold.pfa) * noise / cpi.noise_power / max(samples, 1))
    return Sensitivity(snr_db.nan_to_num_(math.inf, math.inf), _typical(snr_db), best_db)


def _typical(snr_db: Tensor) -> float:
    """The median of a sample, whose stride meets every Doppler bin and look."""
    stride = 1 + snr_db.numel() // MEDIAN_SAMPLES
    while math.gcd(stride, snr_db[0].numel()) > 1:
        stride += 1
    return snr_db.flatten()[::stride].median().item()


def _planted(filters: FilterBank, statistic: Statistic, guess_db: Tensor, level_db: Tensor) -> float:
    """How many dB more than `guess_db` (K, D, S) targets need that are added to the cube."""
    cpi, (count, pulses, _) = filters.cpi, filters.cpi.samples.shape
    length, more = min(count, filters.window + PLANTED_CELLS), 0.0
    sharing = min(PLANTED_CELLS, filters.detector.guard_cells // 2 + 1)  # They do not train each other.
    number = torch.arange(sharing * max(1, min(MOST_PLANTED, int(pulses / APART))))
    row = number * len(statistic.doppler) // len(number)
    look = number * 5 % len(statistic.looks)
    along = blanked((steering(statistic.doppler[row], pulses) * cpi.pulse_phase)[..., None], cpi.missing)
    waves = along * (statistic.gain_phase * filters.solver.dictionary.array.response(statistic.looks[look]))[:, None]
    for turn, step in enumerate(STEPS):
        first = (count - length) * (2 * turn + 1) // (2 * len(STEPS))
        cell = (length - sharing) // 2 + number % sharing
        guess = guess_db[first + cell, row, look].nan_to_num(100, 100)
        clear = guess <= guess.median() + CLEAR_DB
        size = (clear * cpi.noise_power * 10 ** ((guess + more).clamp_max(100) / 10)).sqrt()[:, None, None]
        cube = cpi.samples[first : first + length].index_add(0, cell, (size * waves).to(cpi.samples))
        scores = torch.cat(list(filters.rescan(cube, cpi.gain_phase))).cpu()
        lack = level_db[first + cell, row, look] - scores[cell, row, look]
        more += step * lack[clear].nan_to_num(0).clamp(-20, 20).quantile(0.5).item()
    return more

"""The SNR that a target needs, through the filters and thresholds that were really used."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.detection.cfar.thresholding import Threshold
from torchstap.detection.detectors.base import Detector
from torchstap.detection.detectors.median_cfar import MedianCFAR
from torchstap.detection.inspection import Inspection
from torchstap.detection.scoring import StatisticMap
from torchstap.interference.amf import Grid
from torchstap.interference.background import Background
from torchstap.interference.snapshots import blanked
from torchstap.model import squared_magnitude, steering
from torchstap.preprocessing.noise import snapshot_noise
from torchstap.preprocessing.pulses import without_gains
from torchstap.solvers import Solver
from torchstap.support.arithmetic import decibels
from torchstap.support.chunks import at_once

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
    inspection: Inspection,
    background: Background,
    survey: StatisticMap,
    limit: Threshold,
    solver: Solver,
    detector: Detector,
) -> Sensitivity:
    """That of the cells with data. The `limit` is not yet applied to the `survey`, whose `response` is used up."""
    cube, pulses, response = inspection.cube, inspection.cube.shape[1], survey.response
    if response is None:
        grid = Grid(survey.doppler, survey.looks, survey.gain_phase, True, background.array)
        response = background.output_and_response(grid)[1]
    snr_db = response.log10_().mul_(-10).sub_(10 * math.log10(inspection.noise_power))

    def level_db(cells: slice) -> Tensor:
        """What the statistic had to pass before it was normalised along range. Its zeros do not show that."""
        lowered = survey.statistic_db[cells] - limit.applied_to(survey).statistic_db[cells]
        lowered = lowered if detector.linear else lowered.where(lowered.isfinite(), lowered.nanmean((1, 2), True))
        return lowered.nan_to_num_(0, 0, 0).add_(limit.level_db)

    for first in range(0, len(cube), size := at_once(16 * snr_db[0].numel())):
        snr_db[first : first + size] += level_db(slice(first, first + size))
    if (survey.response is None or not detector.linear) and not detector.clairvoyant:
        snr_db += _planted(inspection, survey, snr_db, level_db(slice(None)), solver, detector)
    # A sum over a resolution cell holds a target in each of its bins, so the one that asks least decides.
    for _ in range((len(survey.doppler) - 1) // (2 * pulses) * isinstance(detector, MedianCFAR)):
        snr_db = snr_db.minimum(snr_db.roll(1, 1)).minimum(snr_db.roll(-1, 1))
    if (repairs := inspection.repairs) and (repairs.removed.numel() or repairs.breaks):
        tones, removed = steering(survey.doppler, pulses), without_gains(repairs.removed, repairs.level[:, None])
        lost = (squared_magnitude(tones @ removed.conj().to(tones)).sum(1) + repairs.renewed) / pulses
        snr_db += (JUMP_DB * math.log2(1 + len(repairs.breaks)) - 2 * decibels((1 - lost).clamp_min(0)))[:, None]
    # What breaks the filter may pass for noise in the usual estimate.
    given = inspection.noise_power * (1e-6 if inspection.noise_power == inspection.measured_noise else 1)
    noise = max(given, min(inspection.noise_floor, snapshot_noise(cube[:: inspection.neighbours.spacing])))
    samples = (pulses - len(inspection.missing)) * int((inspection.gain_phase != 0).sum())
    best_db = 10 * math.log10(-math.log(detector.pfa) * noise / inspection.noise_power / max(samples, 1))
    return Sensitivity(snr_db.nan_to_num_(math.inf, math.inf), _typical(snr_db), best_db)


def _typical(snr_db: Tensor) -> float:
    """The median of a sample, whose stride meets every Doppler bin and look."""
    stride = 1 + snr_db.numel() // MEDIAN_SAMPLES
    while math.gcd(stride, snr_db[0].numel()) > 1:
        stride += 1
    return snr_db.flatten()[::stride].median().item()


def _planted(
    inspection: Inspection, survey: StatisticMap, guess_db: Tensor, level_db: Tensor, solver: Solver, detector: Detector
) -> float:
    """How many dB more than `guess_db` (K, D, S) targets need that are added to the cube."""
    (count, pulses, _), device = inspection.cube.shape, guess_db.device
    length, more = min(count, detector.training_cells + detector.guard_cells + PLANTED_CELLS), 0.0
    sharing = min(PLANTED_CELLS, detector.guard_cells // 2 + 1)  # They do not train each other.
    number = torch.arange(sharing * max(1, min(MOST_PLANTED, int(pulses / APART))), device=device)
    row, look = number * len(survey.doppler) // len(number), number * 5 % len(survey.looks)
    along = blanked((steering(survey.doppler[row], pulses) * inspection.pulse_phase)[..., None], inspection.missing)
    waves = along * (survey.gain_phase * solver.dictionary.array.response(survey.looks[look]))[:, None]
    for turn, step in enumerate(STEPS):
        first, cell = (count - length) * (2 * turn + 1) // (2 * len(STEPS)), (length - sharing) // 2 + number % sharing
        guess = guess_db[first + cell, row, look].nan_to_num(100, 100)
        clear = guess <= guess.median() + CLEAR_DB
        size = (clear * inspection.noise_power * 10 ** ((guess + more).clamp_max(100) / 10)).sqrt()[:, None, None]
        cube = inspection.cube[first : first + length].index_add(0, cell, (size * waves).to(inspection.cube))
        blocks = detector.scan(solver, *inspection.sent((cube, inspection.gain_phase)))
        scores = inspection.fetched(torch.cat([one.statistic_db[:, 0] for one in blocks]))
        lack = level_db[first + cell, row, look] - scores[cell, row, look]
        more += step * lack[clear].nan_to_num(0).clamp(-20, 20).quantile(0.5).item()
    return more

"""From a cube to detections."""

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torchstap.detection.detector import Detector
from torchstap.detection.median_cfar import MedianCFAR
from torchstap.detection.peaks import find_peaks
from torchstap.detection.thresholds import simulated_thresholds
from torchstap.detection.windows import training_indices
from torchstap.io import estimate_noise_power
from torchstap.model import DataWarning, Dictionary, InputError, Radar, remove_ramp, squared_magnitude
from torchstap.model.checks import check_complex, check_finite
from torchstap.simulation import Scene, Simulation, seeded_generator
from torchstap.solvers import JIEADM, Solver
from torchstap.solvers.channels import find_dead_channels

# A simulated threshold rests on at least this many false alarms, and one in each Doppler bin.
FALSE_ALARMS, MOST_RANGE_CELLS = 50, 200_000
# A range cell with less than this share of the noise power holds no measurement.
BLANK_POWER = 1e-3
# The half-axes, in radians and nepers RMS, of the ellipse of estimates within which the calibration is reliable.
# Gain counts too, because a failure on large phase errors can show as uneven gains with modest phases.
RELIABLE_PHASE, RELIABLE_GAIN = 0.6, 0.22


class Detection(NamedTuple):
    """One peak. `range_cell` counts from 0, and the frequencies are normalised."""

    range_cell: int
    doppler: float
    spatial: float
    statistic_db: float
    threshold_db: float


@dataclass(frozen=True)
class Detections:
    """What `detect` found.

    Attributes:
        peaks: Strongest first.
        statistic_db: (range, Nd, S); −inf in a blanked cell.
        threshold_db: (Nd, S).
        threshold_source: How the threshold was set, in words.
        doppler: (Nd,).
        spatial: (S,), the look directions.
        gain_phase: (M,), the mean calibration over range; zero on a dead channel.
    """

    peaks: list[Detection]
    statistic_db: Tensor
    threshold_db: Tensor
    threshold_source: str
    doppler: Tensor
    spatial: Tensor
    gain_phase: Tensor


@torch.no_grad()
def detect(
    cube: Tensor,
    solver: Solver | None = None,
    detector: Detector | None = None,
    *,
    gain_phase: Tensor | None = None,
    scene: Scene | None = None,
    truth: Simulation | None = None,
    generator: torch.Generator | None = None,
    progress: bool = False,
) -> Detections:
    """Test every range cell, Doppler bin and look direction of `cube`.

    Args:
        cube: (range, pulse, element), complex and pulse-compressed.
        solver: It carries the grid and the noise power. By default `JIEADM`, with the noise power estimated.
        detector: `MedianCFAR` by default.
        gain_phase: A known calibration (M,), for the solver to start from or to keep.
        scene: The scene from which to simulate a threshold; by default the paper's, at the cube's size.
        truth: The simulation that made `cube`, for a clairvoyant solver or detector.
        generator: For a simulated threshold; by default seeded with 0.
        progress: Show progress bars.
    """
    check_complex("cube", cube, "(range, pulse, element)", (None, None, None))
    if cube.ndim != 3:
        raise InputError(f"cube has shape {tuple(cube.shape)}; expected (range, pulse, element), one CPI at a time")
    default = JIEADM(Dictionary(*cube.shape[1:]))
    solver, detector = solver or default, detector or MedianCFAR()
    dictionary = solver.dictionary
    check_complex("cube", cube, "(range, pulse, element)", (None, dictionary.pulses, dictionary.elements))
    check_finite("cube", cube)
    detector.check(solver)
    training_indices(len(cube), detector.training_cells, detector.guard_cells)
    if solver is default and cube.any():
        solver.noise_power = estimate_noise_power(cube)
    if truth is not None and (solver.clairvoyant or detector.clairvoyant):
        gain_phase = truth.gain_phase

    kept = _cells_with_data(cube, solver.noise_power)
    measured = cube if kept.all() else cube[kept]
    known = _without_dead_channels(measured, solver.noise_power, gain_phase, solver.clairvoyant)
    truth = truth and replace(truth, levels=truth.levels[kept])
    doppler, looks = dictionary.doppler.to(cube.device), detector.looks.to(cube.device)
    statistic = cube.real.new_full((len(cube), len(doppler), len(looks)), -torch.inf)
    position = torch.cartesian_prod(doppler, looks).view(len(doppler), -1, 2).repeat(len(cube), 1, 1, 1)
    gains, remaining = [], kept.nonzero().flatten()
    with tqdm(total=len(measured), desc="range cells", disable=not progress, leave=False) as bar:
        for scores in detector.scan(solver, measured, known, truth):
            cells, remaining = remaining[: len(scores.gain_phase)], remaining[len(scores.gain_phase) :]
            statistic[cells] = scores.statistic_db[:, 0]
            if scores.position is not None:
                position[cells] = scores.position[:, 0].to(position)
            gains.append(scores.gain_phase)
            bar.update(len(cells))
    estimate = torch.cat(gains).mean(0)
    _check_phases(estimate, known)

    threshold, source = _threshold(statistic[kept], solver, detector, scene, generator, progress)
    peaks = []
    for cell, row, look in find_peaks(statistic, threshold, dictionary, looks).tolist():
        at_doppler, at_spatial = position[cell, row, look].tolist()
        levels = statistic[cell, row, look].item(), threshold[row, look].item()
        peaks.append(Detection(cell, at_doppler, at_spatial, *levels))
    return Detections(peaks, statistic, threshold, source, doppler, looks, estimate)


def _cells_with_data(cube: Tensor, noise_power: float) -> Tensor:
    """Blanked cells would pass for quiet training cells and raise false alarms beside them."""
    power = squared_magnitude(cube / math.sqrt(noise_power)).mean((1, 2))
    if not power.any():
        warnings.warn("the cube is all zero", DataWarning, stacklevel=4)
        return power == 0
    typical = power[power > 0].median().item()
    _check_noise_power(cube, noise_power, typical)
    kept = power > BLANK_POWER * min(1.0, typical)
    if not kept.all():
        blank = (~kept).nonzero().flatten().tolist()
        message = f"{len(blank)} blanked range cells, between {blank[0]} and {blank[-1]}, are skipped"
        warnings.warn(message, DataWarning, stacklevel=4)
    return kept


def _check_noise_power(cube: Tensor, noise_power: float, typical: float) -> None:
    """Warn if `noise_power` is plainly in other units. `typical` is a cell's power over it."""
    advice = f"times noise_power ({noise_power:g}), so %s; give the noise power in the data's units"
    if typical < 0.25:
        warnings.warn(
            f"the data's power is only {typical:.1e} {advice % 'targets are missed'}", DataWarning, stacklevel=5
        )
        return
    with suppress(InputError):  # Some cubes are too small to tell.
        if (floor := estimate_noise_power(cube) / noise_power) > 10:
            message = f"the data's noise floor is {floor:.1e} {advice % 'noise is taken for targets'}"
            warnings.warn(message, DataWarning, stacklevel=5)


def _without_dead_channels(cube: Tensor, noise_power: float, gain_phase: Tensor | None, needed: bool) -> Tensor | None:
    """The known calibration with zeros on dead channels, which the whole cube shows better than a window does."""
    known = torch.ones_like(cube[0, 0])
    if gain_phase is not None:
        check_finite("gain_phase", check_complex("gain_phase", gain_phase, "(element,)", (cube.shape[-1],)))
        if gain_phase.ndim != 1:
            raise InputError(f"gain_phase has shape {tuple(gain_phase.shape)}; expected {tuple(known.shape)}")
        known = gain_phase.to(cube)
    elif needed:
        return None
    dead = find_dead_channels(cube / (math.sqrt(noise_power) * torch.where(known == 0, 1, known))) & (known != 0)
    if dead.any():
        message = f"dead or very weak channels {dead.nonzero().flatten().tolist()} (counted from 0) are left out"
        warnings.warn(message, DataWarning, stacklevel=4)
    return known * ~dead


def _check_phases(estimate: Tensor, known: Tensor | None) -> None:
    change = estimate if known is None else estimate / torch.where(known == 0, 1, known)
    logarithm = remove_ramp(change)[change != 0].log()
    phase, gain = (part.std(correction=0).item() for part in (logarithm.imag, logarithm.real))
    if math.hypot(phase / RELIABLE_PHASE, gain / RELIABLE_GAIN) > 1:
        warnings.warn(
            f"the array's phase or gain errors (estimated: {math.degrees(phase):.0f}° and {8.686 * gain:.1f} dB RMS) "
            "are too large to calibrate reliably, and angles may be wrong; start from a known calibration, "
            "and check the order of the axes",
            DataWarning,
            stacklevel=4,
        )


def _threshold(
    statistic: Tensor,
    solver: Solver,
    detector: Detector,
    scene: Scene | None,
    generator: torch.Generator | None,
    progress: bool,
) -> tuple[Tensor, str]:
    if detector.threshold_db is not None:
        return torch.full_like(statistic[0], detector.threshold_db), f"{detector.threshold_db:g} dB, as given"
    thresholds = detector.thresholds_from(statistic)
    if thresholds is not None:
        return (thresholds, f"for Pfa {detector.pfa:g}, from each Doppler bin's level along range, without simulation")
    null = torch.cat(list(_null_statistics(statistic, solver, detector, scene, generator, progress)))
    thresholds, raised = simulated_thresholds(null, detector.pfa)
    if thresholds.min() == math.inf:
        share = null.isposinf().float().mean().item()
        raise InputError(f"Pfa {detector.pfa:g} is out of reach: {share:.1%} of the medians are zero; raise floor")
    source = f"{thresholds.min():.1f} dB for Pfa {detector.pfa:g}, from {null.numel():,} simulated target-free cells"
    if raised.any():
        edge = solver.dictionary.doppler[raised.any(1).to(solver.dictionary.doppler.device)]
        source += f", raised at the simulated ridge in {len(edge)} Doppler bins from {edge[0]:.2f} to {edge[-1]:.2f}"
    return thresholds, f"{source}; on measured clutter a simulated threshold is only a guide"


def _null_statistics(
    like: Tensor,
    solver: Solver,
    detector: Detector,
    scene: Scene | None,
    generator: torch.Generator | None,
    progress: bool,
) -> Iterator[Tensor]:
    """The statistic on simulated cubes of the same size without targets, (cells, D, S) at a time."""
    wanted = math.ceil(max(1, FALSE_ALARMS / like[0].numel()) / detector.pfa)
    if wanted > MOST_RANGE_CELLS:
        raise InputError(
            f"Pfa {detector.pfa:g} would take {wanted:,} simulated range cells, and the limit is "
            f"{MOST_RANGE_CELLS:,}; give threshold_db, or use detector=amf"
        )
    scene = scene or Scene(Radar(solver.dictionary.pulses, solver.dictionary.elements))
    scene = replace(scene, targets=(), traffic=replace(scene.traffic, rate=0), noise_power=solver.noise_power)
    generator = generator or seeded_generator(0, device=like.device)
    with tqdm(total=wanted, desc="threshold", disable=not progress, leave=False) as bar:
        while wanted > 0:
            drawn = scene.simulate(len(like), generator=generator, dtype=like.dtype.to_complex())
            known = drawn.gain_phase.to(like.device) if solver.clairvoyant else None
            for scores in detector.scan(solver, drawn.cube.to(like.device), known):
                yield scores.statistic_db[:, 0]
                bar.update(min(wanted, len(scores.statistic_db)))
                wanted -= len(scores.statistic_db)
                if wanted <= 0:
                    return

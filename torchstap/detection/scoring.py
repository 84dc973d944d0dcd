"""The statistic of every range cell, Doppler bin and look direction."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchstap.detection.detectors.base import Detector, Scores, Windows
from torchstap.detection.inspection import Inspection
from torchstap.interference.background import Background
from torchstap.interference.snapshots import spread_out
from torchstap.interference.training_cells import training_indices
from torchstap.model import squared_magnitude
from torchstap.simulation import Simulation
from torchstap.simulation.knots import power_at
from torchstap.solvers import Solver
from torchstap.support.arithmetic import decibels
from torchstap.support.progress import progress_bar

# The filters of so many cells and looks are kept, which is enough to check the model behind them.
SAMPLE_CELLS, SAMPLE_LOOKS = 4, 4


@dataclass(frozen=True)
class StatisticMap:
    """A detector's output over the cells that hold data.

    Attributes:
        statistic_db: (K, D, S).
        doppler: (D,).
        looks: S of them.
        gain_phase: (M,), the mean calibration over range.
        position: (K, D, S, 2), from a detector that knows better than the tested frequencies.
        samples: The scores of the `sample_cells`, at a few looks, from a filter with a whole covariance.
        noise_db: (D, S), from a filter that is not levelled cell by cell: the most that noise alone gives in any cell.
        unit_mean: Whether the statistic is meant to have unit mean wherever there is no target.
        changes: Whether the clutter's ridge or its strength changes along range.
        followed: Whether the ridge does.
        response: (K, D, S), the power that a target of unit power adds to the statistic, if the detector tells.
    """

    statistic_db: Tensor
    doppler: Tensor
    looks: Tensor
    gain_phase: Tensor
    position: Tensor | None = None
    samples: Scores | None = None
    noise_db: Tensor | None = None
    unit_mean: bool = False
    changes: bool = False
    followed: bool = False
    response: Tensor | None = None


def statistic_map(
    inspection: Inspection,
    background: Background,
    solver: Solver,
    detector: Detector,
    truth: Simulation | None = None,
    progress: bool = False,
) -> StatisticMap:
    cube = inspection.sent(inspection.cube)
    doppler, looks = detector.tested_by(solver, cube.device)
    statistic = cube.real.new_empty(len(cube), len(doppler), len(looks))
    gains, positions, samples, noise_gains, responses, done = [], [], [], [], [], 0
    sampled, beams = sample_cells(len(cube)), spread_out(len(looks), SAMPLE_LOOKS)
    noise_power = inspection.measured_noise or inspection.noise_power
    with progress_bar(progress, total=len(cube), desc="range cells") as bar:
        for scores in _scan(cube, inspection, background, solver, detector, truth):
            if len(scores.gain_phase) == len(cube):
                statistic = scores.statistic_db[:, 0].to(statistic)
            else:
                statistic[done : done + len(scores.gain_phase)] = scores.statistic_db[:, 0]
            gains.append(scores.gain_phase)
            positions += [] if scores.position is None else [scores.position[:, 0]]
            noise_gains += [] if scores.noise_gain is None else [scores.noise_gain]
            responses += [] if (one := _response(scores, solver, doppler, looks)) is None else [one.to(statistic)]
            if scores.weights is not None and detector.dense:
                here = [cell - done for cell in sampled if 0 <= cell - done < len(scores.weights)]
                parts = scores.statistic_db[..., beams], scores.gain_phase, scores.weights[:, :, beams]
                noise_gains.append(squared_magnitude(scores.weights).sum((3, 4)).amax(0))
                samples.append([part[here] for part in parts])
            done += len(scores.gain_phase)
            bar.update(len(scores.gain_phase))
    position = torch.cat(positions) if positions else None
    kept = Scores(*map(torch.cat, zip(*samples, strict=True))) if samples else None
    noise_db = decibels(noise_power * torch.stack(noise_gains).amax(0)).to(statistic) if noise_gains else None
    # The sensitivity takes the response's place in memory, so another detector's tensor is copied.
    response = responses[0] if background.own and len(responses) == 1 else torch.cat(responses) if responses else None
    facts = background.own, background.changes, bool(background.stretches)
    found = StatisticMap(
        statistic, doppler, looks, torch.cat(gains).mean(0), position, kept, noise_db, *facts, response
    )
    return inspection.fetched(found)


def _response(scores: Scores, solver: Solver, doppler: Tensor, looks: Tensor) -> Tensor | None:
    if scores.response is not None or scores.weights is None:
        return scores.response
    steer = partial(solver.held.flaws.steering, solver.dictionary) if solver.held else solver.dictionary.steering
    gains = (scores.weights.conj() * steer(doppler, looks).to(scores.weights)).sum(3) * scores.gain_phase[:, None, None]
    return squared_magnitude(gains.sum(3))


def sample_cells(count: int) -> range:
    """A few of so many cells, spread over the range."""
    return range(count)[spread_out(count, SAMPLE_CELLS)]


def _scan(
    cube: Tensor,
    inspection: Inspection,
    background: Background,
    solver: Solver,
    detector: Detector,
    truth: Simulation | None,
) -> Iterator[Scores]:
    if background.own:
        return detector.scan_background(inspection.sent(background), solver.dictionary.doppler)
    gain_phase, neighbours = inspection.sent((inspection.gain_phase, inspection.neighbours))
    return detector.scan(solver, cube, gain_phase, truth and _as_inspected(truth, inspection), neighbours)


def _as_inspected(truth: Simulation, inspection: Inspection) -> Simulation:
    """The truth of the cells that were kept, at the gain that the inspection left them with."""
    kept, scene = inspection.kept.to(truth.levels.device), truth.scene
    places = kept.nonzero().flatten() if truth.places is None else truth.places[kept.to(truth.places.device)]
    if inspection.noise_levels is not None:
        gain_db = decibels(power_at(scene.receiver_gain_db, places) / inspection.noise_levels.to(places.device))
        scene = replace(scene, receiver_gain_db=list(zip(places.tolist(), gain_db.tolist(), strict=True)))
    return replace(truth, scene=scene, levels=truth.levels[kept], places=places)


def windows_at(inspection: Inspection, detector: Detector, cells: Tensor) -> Windows:
    """The windows with which `detector` scores the `cells` (B,)."""
    cube = inspection.cube
    indices = training_indices(len(cube), detector.training_cells, detector.guard_cells, inspection.neighbours)
    return Windows.of(cube, cells, indices.to(cube.device)[cells], inspection.gain_phase, inspection.neighbours)


def scores_of(
    scorer: Detector, solver: Solver, inspection: Inspection, windows: Windows, doppler: Tensor, looks: Tensor
) -> Scores:
    """`Detector.score` of some `windows` of the inspection's cube, on the device that scores its cells."""
    return inspection.fetched(scorer.score(solver, *inspection.sent((windows, doppler, looks))))

"""The figures of `torchstap detect`."""

import warnings
from pathlib import Path

import torch
from torch import Tensor

from torchstap import plots
from torchstap.detection import Detections
from torchstap.detection.targets.rows import looks_of
from torchstap.io import Cube
from torchstap.model import Dictionary, LearnedDictionary
from torchstap.solvers import ADM, JIEADM, Solver
from torchstap.support.checks import DataWarning


def draw(found: Detections, cube: Cube, solver: Solver, folder: Path, suffix: str, overview: bool) -> None:
    cell = found.peaks[0].range_cell if found.peaks else len(cube.samples) // 2
    with warnings.catch_warnings():  # The inspection has said it all.
        warnings.simplefilter("ignore", DataWarning)
        profiles = _profiles(found, cube.samples, cell, solver)
    marks = [peak for peak in found.peaks if peak.range_cell == cell]
    dictionary = solver.dictionary
    # A learned dictionary holds the true gains itself, and leaves the solver only the rest.
    truth = cube.gain_phase if dictionary.array.mixing is None else None
    figures = {
        "profile": plots.profile_figure(profiles, found.noise_power, marks, dictionary),
        "range_doppler": plots.statistic_figure(found),
        "sensitivity": plots.sensitivity_figure(found),
        "gain_phase": plots.gain_phase_figure(found.gain_phase, truth, found.array),
    }
    if overview:
        before, after = profiles.values()
        figures["overview"] = plots.overview_figure(found, cell, before, after, dictionary, truth)
    if not dictionary.uniform:
        figures["directions"] = plots.direction_figure(found)
    if (adapted := found.filter) is not None:
        title = f"Cell {adapted.range_cell}"
        cut = (found.array, looks_of(marks)[0] if marks else None)
        figures["pattern"] = plots.pattern_figure(adapted.weights, found.gain_phase, adapted.target, title, *cut)
        figures["sinr_loss"] = plots.sinr_loss_figure(adapted.doppler, adapted.sinr_loss_db, cube.radar, title)
    for name, figure in figures.items():
        plots.save(figure, folder / f"{name}{suffix}", ["png"])


def _profiles(found: Detections, samples: Tensor, cell: int, solver: Solver) -> dict[str, Tensor]:
    """Of one cell, recovered by ADM with and without the calibration."""
    gain_phase, source, dictionary = found.gain_phase, "", solver.dictionary
    if isinstance(dictionary, LearnedDictionary):  # The pulse phases here are this CPI's own.
        dictionary = Dictionary(*dictionary.sizes, array=dictionary.array)
    live = (gain_phase != 0).to(gain_phase)
    phase = found.pulse_phase[:, None]
    if torch.equal(gain_phase, live):  # Nothing was calibrated, so show what that would have changed.
        nearby = samples[max(0, cell - 5) : cell + 6] * phase.conj()
        source = " by JIE-ADM"
        gain_phase = JIEADM(dictionary, noise_power=found.noise_power)(nearby, live).gain_phase
    recover = ADM(dictionary, noise_power=found.noise_power)
    snapshot = samples[cell, None]
    return {
        f"Cell {cell}, not calibrated": recover(snapshot * (phase != 0), live).profile[0],
        f"Cell {cell}, calibrated{source}": recover(snapshot * phase.conj(), gain_phase).profile[0],
    }

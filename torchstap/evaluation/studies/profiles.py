"""Recovered profiles of a cell with several targets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from torchstap.detection import Detector
from torchstap.evaluation import intervals
from torchstap.evaluation.study import Arrays, Block, Case, Rows, Study, as_arrays
from torchstap.model import frequency_grid, space_time_steering
from torchstap.model.steering import wrap
from torchstap.solvers import Solver
from torchstap.support.checks import InputError

# Weaker grid points are left out of the picture, in dB over the noise.
FAINTEST_DB = -25


@dataclass(kw_only=True)
class ProfileStudy(Study):
    """The first trial's profile, and over all trials the highest peak away from the ridge and the targets.

    Args:
        targets: (doppler, snr_db) of each, at boresight.
    """

    targets: Sequence[Sequence[float]] = ((-0.13, 0.2), (0.11, -3.8), (0.41, -3.8))

    kind: ClassVar[str] = "profiles"
    objective: ClassVar[str] = "false_peak_db"
    joins_blocks: ClassVar[bool] = True
    ignores: ClassVar[tuple[str, ...]] = ("pfa", "threshold_db")
    of_the_solver: ClassVar[bool] = True

    def adapt(self, case: Case) -> Case:
        if not case.scene.radar.antenna.uniform:
            raise InputError(
                "the profile study is the paper's, and needs a uniform line; torchstap detect draws any array's"
            )
        return case

    def measure(self, case: Case, solver: Solver, detector: Detector, block: Block) -> Arrays:
        windows, gain_phase, amplitudes, _ = self.draw(case, solver, detector, block)
        radar, unit = case.scene.radar, case.scene.noise_power**0.5
        doppler, snr_db = torch.tensor(self.targets, dtype=torch.float64).T
        echo = (10 ** (snr_db / 20))[:, None, None] * space_time_steering(doppler, 0.0, radar.pulses, radar.elements)
        cell = windows.cells + (unit * amplitudes[:, :1] * gain_phase)[:, None, None] * echo.sum(0).to(gain_phase)
        x = cell if solver.separable else torch.cat([cell, windows.training], 1)
        return as_arrays(magnitude=solver(x, windows.gain_phase).profile[:, 0].abs() / unit)

    def summarise(self, case: Case, results: Mapping[str, Arrays]) -> Rows:
        level = 20 * np.log10(results["test"]["magnitude"] + 1e-6)
        doppler, spatial = frequency_grid(level.shape[1]), frequency_grid(level.shape[2])
        radar = case.scene.radar
        ridge = case.scene.clutter.ring(case.scene.radar, case.scene.flight, case.tested_cell)

        def near(dopplers: torch.Tensor, spatials: torch.Tensor, cells: float) -> np.ndarray:
            along = wrap(doppler - dopplers[:, None]).abs() <= cells / radar.pulses
            across = wrap(spatial - spatials[:, None]).abs() <= cells / radar.elements
            return (along.T.float() @ across.float() > 0).numpy()

        targets = torch.tensor(self.targets, dtype=torch.float64)[:, 0]
        empty = ~near(*ridge[:2], 1) & ~near(targets, 0 * targets, 1)
        row = {
            "trials": len(level),
            **intervals.median(level[:, empty].max(1, initial=-np.inf)).columns("false_peak_db"),
        }
        for target in targets[:, None]:
            row[f"target_at_{target.item():g}_db"] = np.median(level[:, near(target, 0 * target, 0.5)].max(1))
        yield "summary", row
        for i, j in np.argwhere(level[0] > FAINTEST_DB):
            point = {
                "doppler": doppler[i].item(),
                "spatial": spatial[j].item(),
                "level_db": round(float(level[0, i, j]), 1),
            }
            yield "profile", point | {"doppler_bins": len(doppler), "spatial_bins": len(spatial)}
        for target in targets.tolist():
            yield "targets", {"doppler": target}

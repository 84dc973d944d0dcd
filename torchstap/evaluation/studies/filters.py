"""The adaptive filter itself: SINR loss against Doppler, the adapted pattern and the eigenspectrum."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from torchstap.detection import Detector, adapted_pattern, adaptive_weights
from torchstap.detection.detectors.amf import flaws_of
from torchstap.evaluation import intervals
from torchstap.evaluation.study import Arrays, Block, Case, Rows, Study, as_arrays
from torchstap.interference.metrics import sinr_loss
from torchstap.model import Dictionary, frequency_grid
from torchstap.solvers import Solver

DOPPLER_POINTS, PATTERN_POINTS = 100, 64


@dataclass(kw_only=True)
class FilterStudy(Study):
    """Measures a filter's SINR loss, adapted pattern and eigenspectrum.

    For methods whose detector is an AMF. The pattern is the first trial's, through its true errors.

    On any array but a uniform line, its spatial frequency is half the cosine along the longest axis.

    Args:
        doppler: Where the pattern is steered.
    """

    doppler: float = 0.25

    kind: ClassVar[str] = "filters"
    objective: ClassVar[str] = "-sinr_loss_db"
    joins_blocks: ClassVar[bool] = True
    ignores: ClassVar[tuple[str, ...]] = ("pfa", "threshold_db")

    def measure(self, case: Case, solver: Solver, detector: Detector, block: Block) -> Arrays:
        windows, gain_phase, *_ = trials = self.draw(case, solver, detector, block)
        radar, look = case.scene.radar, detector.looks[:1].to(self.device)
        covariance, estimate = found = detector.interference(solver, windows)
        assert windows.covariance is not None, "a study gives every filter the true covariance"
        doppler = torch.cat([frequency_grid(DOPPLER_POINTS), torch.tensor([self.doppler])]).to(self.device)
        weights = adaptive_weights(covariance, estimate, doppler, look, None, solver.dictionary, flaws_of(found))
        weights = weights[:, :, 0]
        steering = trials.steering(radar, doppler, look)
        grid = Dictionary(radar.pulses, radar.elements, *(max(PATTERN_POINTS, n) for n in weights.shape[2:]))
        response = grid.adjoint(weights[:, -1] * gain_phase[:, None].conj()).abs()
        if not solver.dictionary.uniform:
            response = adapted_pattern(weights[:, -1], gain_phase, *grid.sizes[2:], radar.array, look[0]).sqrt()
        return as_arrays(
            sinr_loss=sinr_loss(weights, steering, windows.covariance)[:, :-1],
            pattern=(response / response.amax((1, 2), keepdim=True)).float(),
            eigenvalues=torch.linalg.eigvalsh(covariance).flip(1) / case.scene.noise_power,
        )

    def summarise(self, case: Case, results: Mapping[str, Arrays]) -> Rows:
        test = results["test"]
        for doppler, loss in zip(frequency_grid(DOPPLER_POINTS).tolist(), test["sinr_loss"].T, strict=True):
            yield "sinr_loss", {"doppler": doppler, **intervals.mean(loss).decibels().columns("sinr_loss_db")}
        for number, value in enumerate(np.median(test["eigenvalues"], 0), 1):
            yield "eigenspectrum", {"number": number, "eigenvalue_db": 10 * np.log10(value)}
        pattern = 20 * np.log10(test["pattern"][0] + 1e-6)
        doppler_grid, spatial_grid = (frequency_grid(bins).tolist() for bins in pattern.shape)
        for (i, j), level in np.ndenumerate(pattern):
            point = {"doppler": doppler_grid[i], "spatial": spatial_grid[j], "level_db": round(float(level), 1)}
            yield "pattern", point | {"doppler_bins": len(doppler_grid), "spatial_bins": len(spatial_grid)}

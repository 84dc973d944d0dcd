"""The adaptive filter itself: what it keeps at each Doppler, its pattern, and the spectra behind it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchstap.detection import Detector, adapted_pattern, adaptive_weights
from torchstap.detection.detectors.amf import flaws_of
from torchstap.evaluation import intervals
from torchstap.evaluation.study import Arrays, Block, Case, Rows, Study, Trials, as_arrays
from torchstap.interference.metrics import optimum_sinr, output_sinr
from torchstap.interference.snapshots import recover
from torchstap.model import Dictionary, frequency_grid, lags
from torchstap.solvers import Solver
from torchstap.support.arithmetic import squared_magnitude

DOPPLER_POINTS, PATTERN_POINTS = 100, 64
# The arrays that become curves, with their columns. Releases up to 0.3.0 stored only the first.
CURVES = {"sinr_loss": "sinr_loss_db", "over_snr": "sinr_over_snr_db", "improvement": "improvement_db"}
SPECTRA = ("true", "recovered", "estimated")


@dataclass(kw_only=True)
class FilterStudy(Study):
    """Measures a filter's SINR loss, improvement factor, adapted pattern, spectrum and eigenspectrum.

    For methods whose detector is an AMF. The SINR loss is given against the clairvoyant filter, and against the SNR
    that there would be with noise alone. The improvement factor is the output SINR over that of one sample.

    The pattern and the spectra are the first trial's. Capon's spectrum of the true covariance stands beside the profile
    that a solver recovers, or else beside Capon's of the method's own covariance.

    On any array but a uniform line there are no spectra, and the pattern's spatial frequency is half the cosine along
    the longest axis.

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
        sinr = output_sinr(weights, steering, windows.covariance)[:, :-1]
        signal = squared_magnitude(steering).sum((2, 3))[:, :-1]
        interference = windows.covariance.diagonal(0, 1, 2).real.sum(1, keepdim=True)
        spectra = _spectra(solver, detector, trials, found) if solver.dictionary.uniform else {}
        return as_arrays(
            **{name: (power / case.scene.noise_power).float() for name, power in spectra.items()},
            over_snr=sinr * case.scene.noise_power / signal,
            improvement=sinr * interference / signal,
            sinr_loss=sinr / optimum_sinr(steering, windows.covariance)[:, :-1],
            pattern=(response / response.amax((1, 2), keepdim=True)).float(),
            eigenvalues=torch.linalg.eigvalsh(covariance).flip(1) / case.scene.noise_power,
        )

    def summarise(self, case: Case, results: Mapping[str, Arrays]) -> Rows:
        test = results["test"]
        curves = {column: test[name] for name, column in CURVES.items() if name in test}
        for place, doppler in enumerate(frequency_grid(DOPPLER_POINTS).tolist()):
            row = {"doppler": doppler}
            for column, curve in curves.items():
                row |= intervals.mean(curve[:, place]).decibels().columns(column)
            yield "sinr_loss", row
        for number, value in enumerate(np.median(test["eigenvalues"], 0), 1):
            yield "eigenspectrum", {"number": number, "eigenvalue_db": 10 * np.log10(value)}
        yield from (("pattern", point) for point in _points(20 * np.log10(test["pattern"][0] + 1e-6)))
        for name in (name for name in SPECTRA if name in test):
            points = _points(10 * np.log10(test[name][0] + 1e-12))
            yield from (("spectrum", {"spectrum": name} | point) for point in points)


def _spectra(solver: Solver, detector: Detector, trials: Trials, estimate: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
    """(B, Nd, Ns) on the solver's grid. Each is the power that a lone point there would have."""
    windows, grid = trials.windows, solver.dictionary
    assert windows.covariance is not None
    spectra = {"true": _capon(grid, windows.covariance, trials.gain_phase)}
    if not detector.uses_solver:
        return spectra | {"estimated": _capon(grid, *estimate)}
    return spectra | {"recovered": recover(solver, windows.training, windows.gain_phase).power}


def _capon(grid: Dictionary, covariance: Tensor, gain_phase: Tensor) -> Tensor:
    """1 / sᴴR⁻¹s, with the steering vectors s through `gain_phase`."""
    gain = gain_phase.to(covariance).tile(grid.pulses)
    return lags.quadratic_forms(grid, gain.conj()[:, :, None] * covariance.inverse() * gain[:, None]).reciprocal()


def _points(level_db: NDArray) -> Iterator[dict[str, float]]:
    """A row for each point of an angle-Doppler map."""
    doppler_grid, spatial_grid = (frequency_grid(bins).tolist() for bins in level_db.shape)
    for (i, j), level in np.ndenumerate(level_db):
        point = {"doppler": doppler_grid[i], "spatial": spatial_grid[j], "level_db": round(float(level), 1)}
        yield point | {"doppler_bins": len(doppler_grid), "spatial_bins": len(spatial_grid)}

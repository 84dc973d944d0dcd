"""How good a filter is."""

import torch
from torch import Tensor

from torchstap.model import Array, frequency_grid
from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.checks import check_complex


def sinr_loss(weights: Tensor, steering: Tensor, covariance: Tensor) -> Tensor:
    """The output SINR of a filter over that of the clairvoyant one, (..., D), from 0 to 1.

    Args:
        weights: w, (..., D, N, M).
        steering: The target's true steering vectors c ⊙ v, (..., D, N, M).
        covariance: The true interference, (..., NM, NM).
    """
    return output_sinr(weights, steering, covariance) / optimum_sinr(steering, covariance)


def output_sinr(weights: Tensor, steering: Tensor, covariance: Tensor) -> Tensor:
    """|wᴴs|² / wᴴRw, with the shapes of `sinr_loss`."""
    w, s = (vectors.flatten(-2).mT.to(covariance) for vectors in (weights, steering))
    return squared_magnitude(torch.linalg.vecdot(w, s, dim=-2)) / output_power(weights, covariance)


def output_power(weights: Tensor, covariance: Tensor) -> Tensor:
    """wᴴRw, with the shapes of `sinr_loss`."""
    w = weights.flatten(-2).to(covariance)
    return torch.linalg.vecdot(w, w @ covariance.mT).real


def optimum_sinr(steering: Tensor, covariance: Tensor) -> Tensor:
    """sᴴR⁻¹s, with the shapes of `sinr_loss`."""
    s = steering.flatten(-2).mT.to(covariance)
    return torch.linalg.vecdot(s, torch.linalg.solve(covariance, s), dim=-2).real


def adapted_pattern(
    weights: Tensor,
    gain_phase: Tensor | None = None,
    doppler_bins: int = 128,
    spatial_bins: int = 128,
    array: Array | None = None,
    through: Tensor | None = None,
) -> Tensor:
    """|wᴴs|² (..., doppler_bins, spatial_bins) of any linear filter (..., N, M), over its peak.

    The axes are `frequency_grid`s, of at least four bins for each pulse and element. `gain_phase` (..., M) is the
    calibration of the steering vectors s.

    On an `array` that is no uniform line, the second axis is half the cosine along its longest axis. The cut passes
    `through` a direction (3,), by default boresight, and is zero where it leaves the real directions.
    """
    pulses, elements = check_complex("weights", weights, "(..., pulse, element)", (None, None)).shape[-2:]
    seen = weights if gain_phase is None else weights * gain_phase.to(weights)[..., None, :].conj()
    bins = (max(doppler_bins, 4 * pulses), max(spatial_bins, 4 * elements))
    if array is None or array.uniform:
        pattern = squared_magnitude(torch.fft.fftshift(torch.fft.fft2(seen, bins), (-2, -1)))
    else:
        sky = array.geometry
        through = sky.at(torch.zeros(())) if through is None else through.cpu()
        cut = sky.cut(through, 2 * frequency_grid(bins[1]))
        beams = (array.answer(cut) * (cut.norm(dim=1, keepdim=True) < 1 + 1e-6)).to(seen)
        pattern = squared_magnitude(torch.fft.fftshift(torch.fft.fft(seen @ beams.mH, bins[0], -2), -2))
    return pattern / pattern.amax((-2, -1), keepdim=True)


def estimated_sinr_loss(weights: Tensor, steering: Tensor, cells: Tensor, noise_power: float = 1.0) -> Tensor:
    """The output SINR of any linear filter over the SNR that there would be without interference, (D,), from 0 to 1.

    Args:
        weights: w, (D, N, M), one filter for each Doppler.
        steering: The target's steering vectors, (D, N, M).
        cells: (K, N, M), free of targets. If the filter was trained on them, the estimate is optimistic.
        noise_power: Per element and pulse. The output is taken to be no less than this noise alone gives.
    """
    w, s, x = (part.flatten(-2).to(torch.complex128) for part in (weights, steering, cells))
    passed = torch.maximum(squared_magnitude(x @ w.mH).mean(0) / noise_power, squared_magnitude(w).sum(1))
    return squared_magnitude(torch.linalg.vecdot(w, s)) / (passed * squared_magnitude(s).sum(1))


def minimum_detectable_doppler(doppler: Tensor, loss_db: Tensor, limit_db: float = -5.0) -> float:
    """Half the width of the deepest notch in `loss_db` (D,), where it is below `limit_db`.

    `doppler` (D,) rises and covers one PRF. The result is 0 without a notch and 0.5 if nothing is outside it.
    `Radar.velocity` turns it into the minimum detectable velocity, relative to the clutter.
    """
    frequency, loss = doppler.tolist(), loss_db.nan_to_num(-300, 300, -300).tolist()
    deepest, count = loss.index(min(loss)), len(loss)
    if loss[deepest] >= limit_db or max(loss) < limit_db:
        return 0.0 if loss[deepest] >= limit_db else 0.5

    def edge(direction: int) -> float:
        outside = next(i for i in range(deepest, deepest + direction * count, direction) if loss[i % count] >= limit_db)
        inner, outer = ((frequency[i % count] + i // count, loss[i % count]) for i in (outside - direction, outside))
        return inner[0] + (outer[0] - inner[0]) * (limit_db - inner[1]) / (outer[1] - inner[1])

    return (edge(1) - edge(-1)) / 2

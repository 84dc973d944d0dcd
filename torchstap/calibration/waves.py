"""Whether interference is made of waves as an array would answer them."""

import torch
from torch import Tensor

from torchstap.interference.snapshots import ENOUGH_CELLS, ENOUGH_PULSES, fullest_run, spread_out
from torchstap.model import Array
from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.medians import true_median

# An array does not fit beyond this share. Coupling at −20 dB, or the paper's errors uncalibrated, leave about half.
UNEXPLAINED = 0.14
# Fewer cells cannot tell a misfit from chance.
FEWEST_CELLS = 8
# A Doppler bin counts if it lies this many times over the noise.
OVER_NOISE = 10.0
# Waves are tried at so many directions to a beamwidth, and their powers are fitted in so many steps.
PER_BEAM, STEPS = 3, 40
# One standard error is put down to chance. That of a single bin is at least this over the number of cells.
CHANCE = 2.0


def unexplained_share(cells: Tensor, array: Array, gain_phase: Tensor) -> float:
    """How much of the channels' covariance no set of independent waves can give, as a mean over the Doppler bins.

    Chance leaves some too, but not the same in two halves of the cells. So the halves are fitted apart, and only
    the product of what they leave counts.

    Args:
        cells: (K, N, M), of unit noise power.
        array: What should answer the waves.
        gain_phase: (M,), zero on a dead channel.
    """
    live = (gain_phase != 0) & (cells != 0).any(0).any(0)
    if len(cells) < FEWEST_CELLS or live.sum() < 3:
        return 0.0
    cells = cells[spread_out(len(cells), ENOUGH_CELLS), fullest_run(cells, ENOUGH_PULSES)][..., live]
    taper = torch.hann_window(cells.shape[1] + 1, device=cells.device)[1:]
    spectra = torch.fft.fft(cells[: len(cells) // 2 * 2] * (taper / taper.norm())[:, None], dim=1).transpose(0, 1)
    power = squared_magnitude(spectra).mean(2, keepdim=True)
    usual = true_median(power, 1)[:, None]
    if not (strong := usual.flatten() > OVER_NOISE).any():
        return 0.0
    halves = (spectra * torch.maximum(power, usual).rsqrt())[strong].unflatten(1, (-1, 2)).transpose(1, 2)
    covariance = (halves.mT @ halves.conj()).to(torch.complex64)
    waves = (gain_phase * array.response(array.sky.covering(PER_BEAM).to(cells.device)))[:, live].to(covariance)
    left = covariance - _nearest_sum(covariance, torch.nn.functional.normalize(waves, dim=1))
    missed, whole = (torch.linalg.vecdot(*parts.flatten(2).unbind(1)).real for parts in (left, covariance))
    share = missed.sum() / whole.sum()
    variance = ((missed - whole * share) / whole.sum()).square().sum() + (CHANCE / len(cells)) ** 2 / len(whole)
    # In the few bins where a sub-array has its nulls, only the errors of its elements are left.
    return (share.minimum(true_median(missed / whole, 0)) - variance.sqrt()).item()


def _nearest_sum(covariance: Tensor, waves: Tensor) -> Tensor:
    """The Σ p a aᴴ with p ≥ 0 that is nearest each `covariance` (..., M, M), for unit `waves` (S, M), by FISTA."""
    overlap = squared_magnitude(waves @ waves.mH)
    wanted = ((waves.conj() @ covariance) * waves).real.sum(-1)
    step, power = 1 / overlap.sum(1), torch.zeros_like(wanted)
    ahead = power
    for count in range(STEPS):
        power, last = (ahead + step * (wanted - ahead @ overlap)).clamp_min(0), power
        ahead = power + count / (count + 3) * (power - last)
    return (waves.T * power[..., None, :]) @ waves.conj()

"""The adaptive matched filter's weights and statistic, as pure functions that gradients pass through."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.interference.precision import Precision, quadratic_form, sliding, solve_definite
from torchstap.model import Array, ArrayFlaws, Dictionary, frequency_grid, space_time_steering, steering
from torchstap.model.array import uniform_line
from torchstap.solvers.channels import restrict
from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.medians import true_median

# No one could tell a target from a discrete where the filter keeps less than this share of the SNR.
RIDGE = 0.04
# This much of a bin's own output always counts towards its cell's clutter, as a false alarm there would.
OWN_ALLOWANCE = 10.0
# Some of a target's output passes for clutter: at most SLOPE times the clutter's share of the gain, plus ANYWAY.
MISTAKEN_SLOPE, MISTAKEN_ANYWAY = 2, 0.3
# A point leaks unevenly, and far more into some bins than its share, so its clutter counts this many times.
POINT_WEIGHT = 3
# Clutter at one Doppler is a discrete above DISCRETE times its even share, and above LEAST_DISCRETE at any rank.
DISCRETE, LEAST_DISCRETE = 4.0, 8.0
# A CPI of so many runs' length is long: its first run no longer matters.
LONG = 8


class Grid(NamedTuple):
    """Where to test.

    Attributes:
        doppler: (D,).
        spatial: S looks.
        gain_phase: (M,), the calibration of the steering vectors.
        uniform: Whether `doppler` is a `frequency_grid` of at least N bins, which an FFT then serves.
        array: None is a uniform line.
    """

    doppler: Tensor
    spatial: Tensor
    gain_phase: Tensor
    uniform: bool = False
    array: Array | None = None

    @classmethod
    def covering(cls, pulses: int, gain_phase: Tensor, array: Array | None = None) -> "Grid":
        """Every Doppler and direction, at two points to a resolution cell."""
        looks = (array or uniform_line(len(gain_phase))).sky.covering()
        return cls(
            frequency_grid(2 * pulses).to(gain_phase.device), looks.to(gain_phase.device), gain_phase, True, array
        )

    @property
    def antenna(self) -> Array:
        return self.array or uniform_line(len(self.gain_phase))

    @property
    def across(self) -> Tensor:
        """(S, M) in complex128, the array's response to each look."""
        return self.gain_phase * self.antenna.response(self.spatial)

    def noise_only_gain(self, pulses: int, floor: float) -> Tensor:
        """sᴴQs of a filter with this `floor` where it cancels nothing."""
        return squared_magnitude(self.gain_phase).sum() * pulses / floor

    def spectrum(self, y: Tensor) -> Tensor:
        """The Doppler spectra (..., D, ·) of `y` (..., N, ·), in its precision."""
        if not self.uniform:
            return steering(self.doppler, y.shape[-2]).conj().to(y) @ y
        # Starting at the lowest frequency leaves the bins in order.
        return torch.fft.fft(y.mT * steering(-self.doppler[0], y.shape[-2]).to(y), len(self.doppler)).mT

    def correlate(self, y: Tensor) -> Tensor:
        """sᴴy (..., D, S) for snapshots (..., N, M), in their precision."""
        beams = self.across.mH.to(y)
        return self.spectrum(y @ beams) if beams.shape[1] <= beams.shape[0] else self.spectrum(y) @ beams


class Whitened(NamedTuple):
    """G groups of T cells of unit noise power, each group with its filter.

    Attributes:
        precision: Q.
        solved: Qx, (G, T, N, M).
        interference: The part y of each cell that Q takes for interference.
        solved_interference: Qy; or in a long CPI, y's whitened errors of prediction (G, T, N − p, M), which cost less.
        floor: The eigenvalue of the covariance up to which all is noise.
    """

    precision: Precision
    solved: Tensor
    interference: Tensor
    solved_interference: Tensor
    floor: float

    @property
    def clutter(self) -> Tensor:
        """(G, T), yᴴQy: how much clutter each cell holds. On average that is the clutter's rank."""
        if _is_long(self.precision):
            return squared_magnitude(self.solved_interference).sum((2, 3))
        return torch.linalg.vecdot(self.interference.flatten(2), self.solved_interference.flatten(2)).real


class Normalisation(NamedTuple):
    """What `output_power` needs to know of a filter.

    Attributes:
        typical: The usual `Whitened.clutter`.
        leakage: Its output of clutter that it does not predict, being an estimate, over that of noise.
        ridge: A bin lies on the ridge if the filter keeps less than this share of the SNR there.
    """

    typical: float
    leakage: float
    ridge: float = RIDGE

    @classmethod
    def of(cls, clutter: Tensor, training_cells: int, pulses: int) -> "Normalisation":
        """From the `Whitened.clutter` of some cells. The leakage is a sample matrix's, with N / 2 samples a cell."""
        typical = max(true_median(clutter.flatten(), 0).item(), 1.0)
        return cls(typical, min(2 * typical / (training_cells * pulses), 1.0))


def whiten(precision: Precision, cells: Tensor, floor: float) -> Whitened:
    solved = precision(cells)
    interference = cells - floor * solved
    if precision.predictor is not None and _is_long(precision):
        return Whitened(precision, solved, interference, sliding(precision.predictor, interference), floor)
    return Whitened(precision, solved, interference, precision(interference), floor)


def depth_of(whitened: Whitened, grid: Grid) -> Tensor:
    """(G, D, S), the share of a target's SNR that each filter expects to keep: 1 far from the clutter."""
    precision = whitened.precision
    noise_only_gain = grid.noise_only_gain(precision.pulses, whitened.floor)
    return (quadratic_form(precision.gain_lags, grid.doppler, grid.across) / noise_only_gain).float()


def output_power(whitened: Whitened, grid: Grid, levelling: Normalisation | None, dtype: torch.dtype) -> Tensor:
    """|sᴴQx|² (G, T, D, S) over what interference gives, in the precision of the complex `dtype`.

    Without `levelling` that is sᴴQs. With it, it is the filter's output of noise and of this cell's clutter, which
    may be r times that of the cells that trained the filter. A discrete raises r at its own Doppler alone.
    What a target in the tested bin would add to r is not counted, unless the bin lies on the clutter ridge itself,
    where no one could tell it from a discrete.
    """
    power, level, _ = output_parts(whitened, grid, levelling, dtype)
    return power / level


def output_parts(
    whitened: Whitened, grid: Grid, levelling: Normalisation | None, dtype: torch.dtype
) -> tuple[Tensor, ...]:
    """The numerator and the denominator of `output_power`, and sᴴQs (G, 1, D, S)."""
    precision, real = whitened.precision, dtype.to_real()
    gain = quadratic_form(precision.gain_lags, grid.doppler, grid.across)
    power = squared_magnitude(grid.correlate(whitened.solved.to(dtype)))
    passed = gain.to(real)[:, None]
    if levelling is None:
        return power, passed, passed
    noise = quadratic_form(precision.noise_lags, grid.doppler, grid.across)
    predicted = (gain - whitened.floor * noise).clamp_min(0)
    clutter = predicted + levelling.leakage * noise
    off_ridge = gain > levelling.ridge * grid.noise_only_gain(precision.pulses, whitened.floor)
    mistaken = (MISTAKEN_SLOPE * predicted / gain + MISTAKEN_ANYWAY).clamp_max(1) * off_ridge
    by_target, usual, by_ratio = (part.to(real)[:, None] for part in (mistaken / gain, noise + clutter, clutter))
    own = (power * by_target).sub_(OWN_ALLOWANCE).clamp_min_(0)
    even = max(LEAST_DISCRETE, DISCRETE * levelling.typical / precision.pulses)
    discrete = (_clutter_by_doppler(whitened, grid) - even).to(real)[..., None]
    excess = (whitened.clutter - levelling.typical).to(real)[..., None, None]
    excess = excess + (POINT_WEIGHT - 1) * discrete.amax(2, keepdim=True).clamp_min(0)
    ratio = torch.sub(excess, own, alpha=POINT_WEIGHT).clamp_min_(0) / levelling.typical
    return power, torch.addcmul(usual, ratio + (discrete - own).clamp_min_(0), by_ratio), passed


def _clutter_by_doppler(whitened: Whitened, grid: Grid) -> Tensor:
    """(G, T, D): the whitened power of the interference at each Doppler, in whatever direction."""
    coarse = Grid.covering(whitened.precision.pulses, grid.gain_phase)
    used = grid if len(grid.doppler) <= len(coarse.doppler) else coarse
    power = (_by_prediction if _is_long(whitened.precision) else _by_projection)(whitened, used)
    bins = len(coarse.doppler)
    return power if used is grid else power[..., ((grid.doppler * bins).round().long() + bins // 2) % bins]


def _by_prediction(whitened: Whitened, grid: Grid) -> Tensor:
    """In a long CPI the errors of prediction are the whitened cell, but for its first few pulses."""
    errors = whitened.solved_interference.to(torch.complex64)
    return squared_magnitude(grid.spectrum(errors)).sum(3) / errors.shape[2]


def _by_projection(whitened: Whitened, grid: Grid) -> Tensor:
    lags = whitened.precision.gain_lags
    turns = steering(grid.doppler, lags.shape[1]) / 2
    gain = (torch.cat([turns, turns.conj()], 1) @ torch.cat([lags, lags.mH], 1).flatten(2)).unflatten(2, lags.shape[2:])
    gain.diagonal(0, 2, 3).add_(1e-12 * lags.real.max())
    spectra = grid.spectrum(whitened.solved_interference).permute(0, 2, 3, 1)
    power = squared_magnitude(torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gain).L, spectra, upper=False))
    return power.sum(2).mT.nan_to_num(0, 0, 0)


def _is_long(precision: Precision) -> bool:
    if precision.predictor is None or precision.missing or not precision.banded:
        return False
    return precision.pulses >= LONG * precision.predictor.shape[2] // precision.predictor.shape[1]


def filter_weights(
    precision: Precision, gain_phase: Tensor, doppler: Tensor, spatial: Tensor, array: Array | None = None
) -> Tensor:
    """Qs / √(sᴴQs), (D, S, N, M), for one Q."""
    across = Grid(doppler, spatial, gain_phase, array=array).across
    steer = (steering(doppler, precision.pulses)[:, None, :, None] * across[:, None]).flatten(0, 1)[None]
    return unit_output(steer.flatten(2), precision(steer).flatten(2), 2).view(len(doppler), -1, *steer.shape[2:])


def unit_output(steer: Tensor, solved: Tensor, dim: int) -> Tensor:
    """The weights R⁻¹s / √(sᴴR⁻¹s) from s and R⁻¹s along `dim`. They pass interference R at unit power."""
    tiny = torch.finfo(solved.dtype).tiny
    return solved * torch.linalg.vecdot(steer, solved, dim=dim).real.clamp_min(tiny).rsqrt().unsqueeze(dim)


def adaptive_weights(
    covariance: Tensor,
    gain_phase: Tensor,
    doppler: Tensor,
    spatial: Tensor,
    pulse_mask: Tensor | None = None,
    dictionary: Dictionary | None = None,
    flaws: ArrayFlaws | None = None,
) -> Tensor:
    """w = R⁻¹s / √(sᴴR⁻¹s) with s = c ⊙ v, so that interference of covariance R comes out at unit power.

    Args:
        covariance: R, (..., NM, NM).
        gain_phase: c, (..., M).
        doppler: (D,).
        spatial: (S,), or with a `dictionary` S looks.
        pulse_mask: (..., N), false for a pulse to give no weight.
        dictionary: What v is steered through. None is an ideal uniform line.
        flaws: Those that a solver found beyond its `dictionary`, which v is steered through too.

    Returns:
        (..., D, S, N, M). The filter's output is `(w.conj() * x).sum((-2, -1))`.
    """
    elements = gain_phase.shape[-1]
    if dictionary is None:
        vectors = space_time_steering(doppler[:, None], spatial, covariance.shape[-1] // elements, elements)
    else:
        vectors = (
            dictionary.steering(doppler, spatial) if flaws is None else flaws.steering(dictionary, doppler, spatial)
        )
    steer = gain_phase.to(covariance)[..., None, None, None, :] * vectors.to(covariance)
    if pulse_mask is not None:
        live = pulse_mask.repeat_interleave(elements, -1)
        covariance = restrict(covariance, live) + torch.diag_embed(~live)
        steer = steer * pulse_mask[..., None, None, :, None]
    columns = steer.flatten(-2).flatten(-3, -2).mT
    return unit_output(columns, solve_definite(covariance, columns), -2).mT.reshape(steer.shape)

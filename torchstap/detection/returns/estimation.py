"""Where a return lies between the grid points, how strong it is, and what is left of its cell without it."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.interference.amf import Grid, Normalisation, output_power, whiten
from torchstap.interference.precision import Precision, quadratic_form
from torchstap.model import Array, steering
from torchstap.model.steering import wrap
from torchstap.support.arithmetic import squared_magnitude

# The spacing of the 3 × 3 points of each round of the search, in resolution cells.
STEPS = (0.25, 0.2, 0.06, 0.01)
# The same for directions, where the view may end, so that each round just takes its highest point.
DIRECTION_STEPS = tuple(0.25 * 0.65**turn for turn in range(12))
# In beamwidths, for the slope of an array's response.
SLOPE_STEP = 1e-3
# Each costs a search of the whole cell, and a cell with more is no set of points.
MOST_RETURNS = 12
# So many of them that share a Doppler are refined in turn, so many times.
MOST_DISENTANGLED, DISENTANGLING_ROUNDS = 4, 6
# Each keeps at least this share of its gain beside the others, so that two cannot merge.
LEAST_LEFT = 0.1
# A return this far below another at its Doppler is taken for an error of the array's response.
MISMATCH = 10 ** (-12 / 10)
# No pulses are steady enough to tell a return this far below the strongest of its cell in the same beam.
RANGE_IN_BEAM = 1e-5


class Returns(NamedTuple):
    """Point returns, each field (P,).

    Attributes:
        doppler: Normalised.
        spatial: Their looks.
        power: The filter's output, over that of the interference.
        snr: Per element and pulse.
    """

    doppler: Tensor
    spatial: Tensor
    power: Tensor
    snr: Tensor


def refine(
    solved: Tensor, gain_lags: Tensor, gain_phase: Tensor, doppler: Tensor, spatial: Tensor, array: Array | None = None
) -> Returns:
    """Climb to the maximum of the likelihood, |sᴴQx|² / sᴴQs, from each of P starting points.

    Args:
        solved: Qx, (P, N, M).
        gain_lags: Of each Q, (P, n, M, M).
        gain_phase: c, (M,).
        doppler: (P,).
        spatial: P looks.
        array: None is a uniform line.
    """
    if array is not None and not array.uniform:
        return _refine_direction(solved, gain_lags, gain_phase, doppler.double(), spatial, array)
    pulses, elements = solved.shape[1:]
    offsets, each = torch.arange(-1.0, 2, device=solved.device), torch.arange(len(solved), device=solved.device)
    centre = torch.stack([doppler, spatial], 1).double()
    # A single pulse or element says nothing about its frequency.
    cell = centre.new_tensor([(size > 1) / size for size in (pulses, elements)])
    best = centre.new_full((len(solved), 4), -1.0)
    for step in (*STEPS, 0):
        dopplers, spatials = (centre[..., None] + step * cell[:, None] * offsets).unbind(1)
        across = gain_phase * steering(spatials, elements)
        gain = quadratic_form(gain_lags, dopplers, across)
        power = squared_magnitude(steering(dopplers, pulses).conj() @ solved @ across.mH) / gain
        highest = power.flatten(1).argmax(1)
        row, column = highest // 3, highest % 3
        peak = power[each, row, column]
        found = torch.stack([dopplers[each, row], spatials[each, column], peak, peak / gain[each, row, column]], 1)
        best = torch.where((peak > best[:, 2])[:, None], found, best)
        move, concave = _newton(power.clamp_min(1e-300).log())
        centre = torch.where(concave[:, None], centre + step * cell * move.clamp(-1, 1), best[:, :2])
    return Returns(wrap(best[:, 0]), wrap(best[:, 1]), best[:, 2], best[:, 3])


def _refine_direction(
    solved: Tensor,
    gain_lags: Tensor,
    gain_phase: Tensor,
    doppler: Tensor,
    looks: Tensor,
    array: Array,
    taken: Tensor | None = None,
) -> Returns:
    """`refine` on any array. What is `taken` (·, N, M) by other returns, each times its adjoint, leaves Q."""
    pulses = solved.shape[1]
    sky = array.geometry
    each = torch.arange(len(solved), device=solved.device)
    offsets = torch.tensor([0.0, -1.0, 1.0], dtype=torch.float64, device=solved.device)
    around = torch.cartesian_prod(*[offsets] * sky.rank).view(-1, sky.rank)
    for step in DIRECTION_STEPS:
        dopplers = doppler[:, None] + step * (pulses > 1) / pulses * offsets
        candidates = sky.moved(looks[:, None], step * around)
        across = gain_phase * array.response(candidates)
        gain = quadratic_form(gain_lags, dopplers, across)
        along = steering(dopplers, pulses).conj()
        if taken is not None:
            gain = torch.maximum(gain - squared_magnitude(along @ taken[:, None] @ across.mH).sum(0), LEAST_LEFT * gain)
        power = squared_magnitude(along @ solved @ across.mH) / gain
        highest = power.flatten(1).argmax(1)
        row, column = highest // len(around), highest % len(around)
        doppler, looks, peak = dopplers[each, row], candidates[each, column], power[each, row, column]
    return Returns(wrap(doppler), looks, peak, peak / gain[each, row, column])


def _newton(values: Tensor) -> tuple[Tensor, Tensor]:
    """The top (P, 2) of the paraboloid through `values` (P, 3, 3), in steps from the middle, and whether it has one."""
    down, along = (values[:, 2, 1] - values[:, 0, 1]) / 2, (values[:, 1, 2] - values[:, 1, 0]) / 2
    first = 2 * values[:, 1, 1] - values[:, 0, 1] - values[:, 2, 1]
    second = 2 * values[:, 1, 1] - values[:, 1, 0] - values[:, 1, 2]
    mixed = (values[:, 0, 2] + values[:, 2, 0] - values[:, 0, 0] - values[:, 2, 2]) / 4
    determinant = first * second - mixed.square()
    move = torch.stack([second * down - mixed * along, first * along - mixed * down], 1) / determinant[:, None]
    return move, (first > 0) & (determinant > 0)


def separate(
    cell: Tensor, precision: Precision, floor: float, levelling: Normalisation, grid: Grid, level: float
) -> Iterator[Returns]:
    """The returns of `cell` (N, M) with an output above `level`, one at a time and strongest first.

    Each is fitted and taken out before the next is sought, and its sidelobes go with it. Its true steering
    vector is never quite the assumed one. What that leaves at its Doppler is taken out on all elements.

    Args:
        cell: Of unit noise power.
        precision: One Q.
        floor: As for `whiten`.
        levelling: As for `output_power`.
        grid: One that covers every Doppler and angle.
        level: A power.
    """
    pulses, elements = cell.shape
    residual, basis, spoilt = cell[None, None], [], []
    found: list[Returns] = []
    for _ in range(MOST_RETURNS):
        whitened = whiten(precision, residual, floor)
        power = output_power(whitened, grid, levelling, torch.complex128)[0, 0]
        row, column = divmod(int(power.argmax()), len(grid.spatial))
        start = grid.doppler[row, None], grid.spatial[column, None]
        one = refine(whitened.solved[0], precision.gain_lags, grid.gain_phase, *start, grid.array)
        plain = squared_magnitude(grid.correlate(whitened.solved)[0, 0, row, column])
        plain = plain / quadratic_form(precision.gain_lags, start[0], grid.across[column, None])[0, 0]
        one = one._replace(power=one.power * power[row, column] / plain)
        if not one.power > level:
            return
        in_beam = found and grid.antenna.sky.apart(one.spatial, found[0].spatial) < 0.5
        if in_beam and one.power < RANGE_IN_BEAM * found[0].power:
            return
        near = [i for i, other in enumerate(found) if wrap(other.doppler - one.doppler).abs() < 1 / pulses]
        parent = next((i for i in near if _error_of(one, found[i])), None)
        if parent is None or parent in spoilt:
            basis.append(neighbourhood(one.doppler, one.spatial, pulses, grid))
        else:
            spoilt.append(parent)
            each_element = torch.eye(elements, dtype=basis[0].dtype, device=cell.device)
            basis.append(
                (_with_slope(found[parent].doppler, pulses)[:, None, :, None] * each_element[:, None]).flatten(0, 1)
            )
        if parent is None:
            found.append(one)
            yield one
        residual = _without(cell, torch.cat(basis), precision)[None, None]


def disentangled(found: list[Returns], cell: Tensor, precision: Precision, grid: Grid) -> list[Returns]:
    """The returns of `separate`, each refined again without the others.

    Two at one Doppler pull each other aside, and far on an array that is only a few elements high.
    """
    pulses, found = len(cell), list(found)
    doppler = torch.cat([one.doppler for one in found]) if found else cell.real[0, :0]
    sharing = ((wrap(doppler - doppler[:, None]).abs() < 1 / pulses).sum(1) > 1).nonzero().flatten().tolist()
    for index in sharing[:MOST_DISENTANGLED] * DISENTANGLING_ROUNDS:
        others = torch.stack(
            [neighbourhood(one.doppler, one.spatial, pulses, grid)[0] for i, one in enumerate(found) if i != index]
        )
        solved = precision(others[None])[0].flatten(1)
        values, vectors = torch.linalg.eigh(solved.conj() @ others.flatten(1).T)
        taken = ((vectors * values.clamp_min(1e-12 * values[-1]).rsqrt()).T @ solved).view(others.shape)
        rest = precision(_without(cell, others, precision)[None, None])[0]
        start = found[index]
        again = _refine_direction(
            rest, precision.gain_lags, grid.gain_phase, start.doppler, start.spatial, grid.antenna, taken
        )
        found[index] = again._replace(power=start.power)
    return found


def _error_of(one: Returns, other: Returns) -> bool:
    """Beside the notch the filter weakens a return and not its errors, so their SNRs are compared as well."""
    return bool((one.power < MISMATCH * other.power) | (one.snr < MISMATCH * other.snr))


def _with_slope(frequency: Tensor, length: int) -> Tensor:
    """(2, length): a steering vector, and the direction in which it moves with its frequency."""
    vector = steering(frequency, length)
    return torch.cat([vector, vector * torch.linspace(-1, 1, length, device=vector.device)])


def neighbourhood(doppler: Tensor, look: Tensor, pulses: int, grid: Grid) -> Tensor:
    """(·, N, M): a steering vector and its slopes, so that a small error of position leaves nothing."""
    along, array = _with_slope(doppler, pulses), grid.antenna
    if array.uniform:
        across = _with_slope(look, array.elements)
    else:
        steps = (SLOPE_STEP * array.geometry.axes / array.geometry.extents[:, None]).to(look)
        slopes = (array.answer(look + steps) - array.answer(look - steps)) / SLOPE_STEP
        across = torch.cat([array.answer(look), slopes])
    across = grid.gain_phase * across
    return torch.cat([along[:, :, None] * across[0], along[0, :, None] * across[1:, None]])


def _without(cell: Tensor, basis: Tensor, precision: Precision) -> Tensor:
    """`cell` less its best fit by the `basis` (P, N, M), which may be redundant."""
    vectors, solved = basis.flatten(1), precision(basis[None])[0].flatten(1)
    inverse = torch.linalg.pinv(solved.conj() @ vectors.T, rtol=1e-12, hermitian=True)
    return cell - ((inverse @ (solved.conj() @ cell.flatten().to(solved))) @ vectors).view(cell.shape)

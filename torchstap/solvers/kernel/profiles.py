"""The half of an iteration that works on profiles: Φᴴ, shrinkage and Φ, one cached tile at a time."""

import math
from typing import Any

from numpy.typing import NDArray

from torchstap.solvers.kernel import transforms
from torchstap.solvers.kernel.simd import (
    compiled,
    inlined,
    inverse_root,
    lanes,
    load,
    positive_part,
    store,
    total,
    zeros,
)
from torchstap.solvers.kernel.workspace import Factors, Profiles
from torchstap.solvers.step import TINY_POWER

# The rows of `Profiles.norms`.
SIZE, CHANGE = range(2)


@compiled
def reset_profiles(work: Profiles) -> None:
    for array in (work.profile, work.last_profile, work.origin):
        for strip in range(len(array)):
            for tile in range(array.shape[1]):
                for pair in range(array.shape[3]):
                    _store_pair(array[strip, tile], pair, (zeros(array), zeros(array), zeros(array), zeros(array)))


@inlined
def _load_pair(tile: NDArray, pair: int) -> tuple:
    """The real and imaginary parts of a pair's half sum, then of its half difference."""
    return (
        load(tile, (0, pair, 0, 0)),
        load(tile, (0, pair, 1, 0)),
        load(tile, (1, pair, 0, 0)),
        load(tile, (1, pair, 1, 0)),
    )


@inlined
def _store_pair(tile: NDArray, pair: int, value: tuple) -> None:
    store(tile, (0, pair, 0, 0), value[0])
    store(tile, (0, pair, 1, 0), value[1])
    store(tile, (1, pair, 0, 0), value[2])
    store(tile, (1, pair, 1, 0), value[3])


@inlined
def _butterfly(value: tuple) -> tuple:
    """From half sum and half difference to the pair's two bins; applied again, back to twice the halves."""
    return value[0] + value[2], value[1] + value[3], value[0] - value[2], value[1] - value[3]


@inlined
def _minus(left: tuple, right: tuple) -> tuple:
    return left[0] - right[0], left[1] - right[1], left[2] - right[2], left[3] - right[3]


@inlined
def _towards(start: tuple, end: tuple, share: Any) -> tuple:
    step = _minus(end, start)
    return (
        start[0] + step[0] * share,
        start[1] + step[1] * share,
        start[2] + step[2] * share,
        start[3] + step[3] * share,
    )


@inlined
def _add_power(bins: tuple, sums: tuple) -> tuple:
    return sums[0] + bins[0] * bins[0] + bins[1] * bins[1], sums[1] + bins[2] * bins[2] + bins[3] * bins[3]


@inlined
def _half_factor(power: Any, half_threshold: Any) -> Any:
    """Half of max(1 − threshold / √power, 0)."""
    return positive_part(0.5 - half_threshold * inverse_root(power))


@inlined
def _shrunk(bins: tuple, upper: Any, lower: Any) -> tuple:
    return _butterfly((bins[0] * upper, bins[1] * upper, bins[2] * lower, bins[3] * lower))


@inlined
def _lanes_of(work: Profiles, factors: Factors, strip: int, snapshot: int) -> Any:
    """1 in the lanes of `strip` that belong to `snapshot`."""
    return load(factors.inside, ((strip + 1) * lanes(work.trial) - snapshot * work.stride,))


@inlined
def _theta(work: Profiles, factors: Factors, strip: int) -> Any:
    theta = zeros(work.trial)
    for snapshot in range(work.owners[strip, 0], work.owners[strip, 1]):
        theta += _lanes_of(work, factors, strip, snapshot) * work.theta[snapshot]
    return theta


@inlined
def _move_origin(work: Profiles, factors: Factors, strip: int, tile: int, momentum: float) -> None:
    """To where this step starts: the end of the last one, as capped, and then the momentum."""
    if not len(work.origin):
        return
    profile, origin, theta = work.profile[strip, tile], work.origin[strip, tile], _theta(work, factors, strip)
    for pair in range(profile.shape[1]):
        value = _towards(_load_pair(origin, pair), _load_pair(profile, pair), theta)
        if len(work.last_profile):
            last = _load_pair(work.last_profile[strip, tile], pair)
            _store_pair(work.last_profile[strip, tile], pair, value)
            value = _towards(value, last, -momentum)
        _store_pair(origin, pair, value)


@inlined
def _add_norm(work: Profiles, factors: Factors, strip: int, which: int, columns: Any) -> None:
    for snapshot in range(work.owners[strip, 0], work.owners[strip, 1]):
        work.norms[which, snapshot] += total(columns * _lanes_of(work, factors, strip, snapshot))


@inlined
def _shrink(
    work: Profiles, factors: Factors, strip: int, tile: int, threshold: float, origin: NDArray, norms: tuple
) -> None:
    """Shrink the trial into its tile, and measure its size and its change from `origin`, as the flags `norms` ask."""
    trial, profile, zero = work.trial, work.profile[strip, tile], zeros(work.trial)
    size = change = (zero, zero)
    tiny, half_threshold = (zero + TINY_POWER, zero + TINY_POWER), zero + threshold / 2
    for pair in range(trial.shape[1]):
        bins = _butterfly(_load_pair(trial, pair))
        power = _add_power(bins, tiny)
        new = _shrunk(bins, _half_factor(power[0], half_threshold), _half_factor(power[1], half_threshold))
        if norms[SIZE]:
            size = _add_power(new, size)
        if norms[CHANGE]:
            difference = _minus(new, _load_pair(origin, pair))
            change = _add_power(difference, change)
            _store_pair(trial, pair, difference)
        _store_pair(profile, pair, new)
    if norms[SIZE]:
        _add_norm(work, factors, strip, SIZE, _over_bins(size, profile, factors))
    if norms[CHANGE]:
        _add_norm(work, factors, strip, CHANGE, _over_bins(change, trial, factors))


@inlined
def _over_bins(sums: tuple, tile: NDArray, factors: Factors) -> Any:
    """The power of the bins of `tile`, from the `sums` of its squared halves."""
    once = (zeros(tile), zeros(tile))
    for pair in factors.single:
        once = _add_power(_load_pair(tile, pair), once)
    return (sums[0] + sums[1]) * 2 - once[0] - once[1]


@compiled
def clear_norms(work: Profiles) -> None:
    for snapshot in range(work.snapshots):
        work.norms[SIZE, snapshot] = work.norms[CHANGE, snapshot] = 0


@compiled
def update_profiles(
    work: Profiles, factors: Factors, mirrored: NDArray, parameters: NDArray, norms: tuple, enough: float
) -> bool:
    """α ← soft(α + Φᴴ mirrored, τ/β), then mirrored ← Φα.

    It fills the `norms` that are flagged, but gives up on the change once Σ_l ‖Δα_l‖ has passed `enough`.
    It returns whether the change is unknown.
    """
    finished, change = 0, 0.0
    origins = work.origin if len(work.origin) else work.profile
    for strip in range(len(work.profile)):
        transforms.spatial_adjoint(work, factors, mirrored, strip)
        for tile in range(work.profile.shape[1]):
            _move_origin(work, factors, strip, tile, parameters[5])
            origin = origins[strip, tile]
            transforms.temporal_adjoint(work, factors, tile, origin, work.trial)
            _shrink(work, factors, strip, tile, parameters[2] / parameters[0], origin, norms)
            transforms.temporal_synthesis(work, factors, tile, work.profile[strip, tile])
        transforms.spatial_synthesis(work, factors, strip)
        if norms[CHANGE] and enough < math.inf:
            while finished < work.owners[strip, 1] - 1:
                finished, change = finished + 1, change + math.sqrt(work.norms[CHANGE, finished])
            norms = (norms[SIZE], change + math.sqrt(work.norms[CHANGE, finished]) <= enough)
    transforms.collect(work, mirrored)
    return not norms[CHANGE]


@compiled
def propose_jointly(work: Profiles, factors: Factors, mirrored: NDArray, momentum: float, power: NDArray) -> None:
    """α ← α + Φᴴ mirrored, with its `power` over these snapshots in the layout of `Profiles.shrinkage`."""
    width, origins = lanes(power), work.origin if len(work.origin) else work.profile
    for first in range(0, power.size, width):
        store(power, (0, 0, 0, first), zeros(power))
    for strip in range(len(work.profile)):
        transforms.spatial_adjoint(work, factors, mirrored, strip)
        first = strip * width % work.stride
        for tile in range(work.profile.shape[1]):
            profile, sums = work.profile[strip, tile], power[tile]
            _move_origin(work, factors, strip, tile, momentum)
            transforms.temporal_adjoint(work, factors, tile, origins[strip, tile], profile)
            for pair in range(profile.shape[1]):
                before = load(sums, (0, pair, first)), load(sums, (1, pair, first))
                upper, lower = _add_power(_butterfly(_load_pair(profile, pair)), before)
                store(sums, (0, pair, first), upper)
                store(sums, (1, pair, first), lower)
    # What overhangs one snapshot belongs to the first bins of the next.
    for row in range(0, power.size, power.shape[3]):
        for first in range(work.stride, work.stride + width, work.stride):
            overhang = load(power, (0, 0, 0, row + first)) * load(factors.inside, (width,))
            store(power, (0, 0, 0, row), load(power, (0, 0, 0, row)) + overhang)


@compiled
def shrink_jointly(work: Profiles, factors: Factors, mirrored: NDArray, threshold: float, powers: NDArray) -> None:
    """Shrink α by the root of the whole team's `powers`, measure its change, then mirrored ← Φα."""
    width, zero = lanes(powers), zeros(powers)
    for tile in range(len(work.shrinkage)):
        for half in range(2):
            for pair in range(work.shrinkage.shape[2]):
                row = work.shrinkage[tile, half, pair]
                for first in range(0, work.stride, width):
                    power = zero + TINY_POWER
                    for rank in range(len(powers)):
                        power += load(powers, (rank, tile, half, pair, first))
                    store(row, (first,), _half_factor(power, zero + threshold / 2))
                for first in range(work.stride, work.stride + width, work.stride):
                    store(row, (first,), load(row, (0,)))
    for strip in range(len(work.profile)):
        first = strip * width % work.stride
        for tile in range(work.profile.shape[1]):
            profile, left, change = work.profile[strip, tile], work.shrinkage[tile], (zero, zero)
            origin = work.origin[strip, tile] if len(work.origin) else profile
            for pair in range(profile.shape[1]):
                bins = _butterfly(_load_pair(profile, pair))
                new = _shrunk(bins, load(left, (0, pair, first)), load(left, (1, pair, first)))
                difference = _minus(new, _load_pair(origin, pair))
                change = _add_power(difference, change)
                _store_pair(work.trial, pair, difference)
                _store_pair(profile, pair, new)
            _add_norm(work, factors, strip, CHANGE, _over_bins(change, work.trial, factors))
            transforms.temporal_synthesis(work, factors, tile, profile)
        transforms.spatial_synthesis(work, factors, strip)
    transforms.collect(work, mirrored)


@compiled
def sum_norms(work: Profiles, which: int) -> float:
    """Σ_l ‖α_l‖ or Σ_l ‖Δα_l‖."""
    result = 0.0
    for snapshot in range(work.snapshots):
        result += math.sqrt(work.norms[which, snapshot])
    return result


@compiled
def write_profiles(work: Profiles, factors: Factors, out: NDArray) -> None:
    """Unpair α into `out` (snapshots, Nd, Ns), turned by `Factors.phase`."""
    width, origins = lanes(work.profile), work.origin if len(work.origin) else work.profile
    for strip in range(len(work.profile)):
        for tile in range(work.profile.shape[1]):
            _move_origin(work, factors, strip, tile, 0.0)
            profile = origins[strip, tile]
            for pair in range(profile.shape[1]):
                _store_pair(work.trial, pair, _butterfly(_load_pair(profile, pair)))
            for snapshot in range(work.owners[strip, 0], work.owners[strip, 1]):
                offset = snapshot * work.stride - strip * width
                first, last = max(-offset, 0), min(width - offset, work.stride)
                for half in range(2):
                    for pair in range(profile.shape[1]):
                        row, parts = factors.rows[tile, half, pair], work.trial[half, pair]
                        real, imag = parts[0, first + offset :], parts[1, first + offset :]
                        turn, values = factors.phase[row, first:last], out[snapshot, row, first:last]
                        for i in range(len(values)):
                            values[i] = turn[i] * complex(real[i], imag[i])

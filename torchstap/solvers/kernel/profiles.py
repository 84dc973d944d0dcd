"""The half of an iteration that works on profiles: Φᴴ, shrinkage and Φ, one cached strip at a time."""

import math
from typing import Any

from numpy.typing import NDArray

from torchstap.solvers.kernel.products import times, transposed_times, transposed_times_planes
from torchstap.solvers.kernel.simd import compiled, inlined, inverse_root, lanes, load, positive_part, store, zeros
from torchstap.solvers.kernel.workspace import Factors, Profiles
from torchstap.solvers.step import TINY_POWER


@compiled
def reset_profiles(work: Profiles) -> None:
    for array in (work.profile, work.last_profile):
        for strip in range(len(array)):
            for pair in range(array.shape[2]):
                nothing = (zeros(array), zeros(array), zeros(array), zeros(array))
                _store_pair(array[strip], pair, nothing)


@inlined
def _load_pair(strip: NDArray, pair: int) -> tuple:
    """The real and imaginary parts of a pair's half sum, then of its half difference."""
    return (
        load(strip, (0, pair, 0, 0)),
        load(strip, (0, pair, 1, 0)),
        load(strip, (1, pair, 0, 0)),
        load(strip, (1, pair, 1, 0)),
    )


@inlined
def _store_pair(strip: NDArray, pair: int, value: tuple) -> None:
    store(strip, (0, pair, 0, 0), value[0])
    store(strip, (0, pair, 1, 0), value[1])
    store(strip, (1, pair, 0, 0), value[2])
    store(strip, (1, pair, 1, 0), value[3])


@inlined
def _butterfly(value: tuple) -> tuple:
    """From half sum and half difference to the bins at +f and −f; applied again, back to twice the halves."""
    return value[0] + value[2], value[1] + value[3], value[0] - value[2], value[1] - value[3]


@inlined
def _add_power(bins: tuple, upper: Any, lower: Any) -> tuple:
    return upper + bins[0] * bins[0] + bins[1] * bins[1], lower + bins[2] * bins[2] + bins[3] * bins[3]


@inlined
def _half_factors(power: tuple, half_threshold: Any) -> tuple:
    """Half of max(1 − threshold / √power, 0), at +f and at −f."""
    return (
        positive_part(0.5 - half_threshold * inverse_root(power[0])),
        positive_part(0.5 - half_threshold * inverse_root(power[1])),
    )


@inlined
def _shrunk(bins: tuple, factors: tuple) -> tuple:
    upper, lower = factors
    return _butterfly((bins[0] * upper, bins[1] * upper, bins[2] * lower, bins[3] * lower))


@inlined
def _squared(value: tuple) -> Any:
    return value[0] * value[0] + value[1] * value[1] + value[2] * value[2] + value[3] * value[3]


@inlined
def _shrink(work: Profiles, factors: Factors, strip: int, threshold: float, measure: bool) -> None:
    """Shrink the trial into `strip`, and if asked `measure` its size and change."""
    trial, profile = work.trial[0], work.profile[strip]
    size = change = zeros(trial)
    tiny, half_threshold = size + TINY_POWER, size + threshold / 2
    for pair in range(trial.shape[1]):
        bins = _butterfly(_load_pair(trial, pair))
        new = _shrunk(bins, _half_factors(_add_power(bins, tiny, tiny), half_threshold))
        if measure:
            old, weight = _load_pair(profile, pair), factors.bins_in_pair[pair]
            size += _squared(new) * weight
            change += _squared((new[0] - old[0], new[1] - old[1], new[2] - old[2], new[3] - old[3])) * weight
        _store_pair(profile, pair, new)
    store(work.norms, (0, strip * lanes(trial)), size)
    store(work.norms, (1, strip * lanes(trial)), change)


@inlined
def _shrink_jointly(work: Profiles, first: int, spacing: int, threshold: float) -> None:
    """Shrink every snapshot's trial by their RMS, into the strips from `first` on, `spacing` apart."""
    zero = zeros(work.trial)
    tiny, half_threshold = zero + TINY_POWER * work.snapshots, zero + threshold * math.sqrt(work.snapshots) / 2
    for pair in range(work.trial.shape[2]):
        power = (tiny, tiny)
        for snapshot in range(work.snapshots):
            power = _add_power(_butterfly(_load_pair(work.trial[snapshot], pair)), power[0], power[1])
        factors = _half_factors(power, half_threshold)
        for snapshot in range(work.snapshots):
            bins = _butterfly(_load_pair(work.trial[snapshot], pair))
            _store_pair(work.profile[first + snapshot * spacing], pair, _shrunk(bins, factors))


@inlined
def _extrapolate(profile: NDArray, last: NDArray, momentum: float, out: NDArray) -> None:
    for half in range(2):
        for pair in range(profile.shape[1]):
            for part in range(2):
                index = (half, pair, part, 0)
                value = load(profile, index)
                store(out, index, value + (value - load(last, index)) * momentum)
                store(last, index, value)


@inlined
def _descend(work: Profiles, factors: Factors, strip: int, momentum: float, trial: NDArray) -> None:
    """trial = α + the temporal adjoint of the strip's rows."""
    start = work.profile[strip]
    if len(work.last_profile):
        _extrapolate(start, work.last_profile[strip], momentum, trial)
        start = trial
    cosines, column = (len(work.rows) + 1) // 2, strip * lanes(trial)
    transposed_times_planes(factors.to_pairs[:cosines], work.rows[:cosines, :, column:], start[0], trial[0])
    transposed_times_planes(factors.to_pairs[cosines:], work.rows[cosines:, :, column:], start[1], trial[1])


@inlined
def _synthesise(work: Profiles, factors: Factors, strip: int) -> None:
    """The strip's rows = the temporal factor times α."""
    cosines, column, profile = (len(work.rows) + 1) // 2, strip * lanes(work.rows), work.profile[strip]
    transposed_times_planes(factors.from_pairs[:, :cosines], profile[0], None, work.rows[:cosines, :, column:])
    transposed_times_planes(factors.from_pairs[:, cosines:], profile[1], None, work.rows[cosines:, :, column:])


@inlined
def _elements_to_bins(work: Profiles, factors: Factors, mirrored: NDArray, snapshot: int) -> None:
    """The spatial adjoint. Its last vector overhangs with zeros, which the next snapshot overwrites."""
    samples = mirrored[:, snapshot * len(work.flat_rows) :]
    for first in range(0, factors.to_bins.shape[1], lanes(mirrored)):
        out = work.flat_rows[:, snapshot * work.stride + first :]
        transposed_times(samples, factors.to_bins[:, first:], None, out)


@inlined
def _bins_to_elements(work: Profiles, factors: Factors, mirrored: NDArray, snapshot: int) -> None:
    """The spatial factor."""
    rows = work.flat_rows[:, snapshot * work.stride :]
    for first in range(0, factors.from_bins.shape[1], lanes(mirrored)):
        times(rows, factors.from_bins[:, first:], None, work.elements[:, first:])
    for m in range(len(mirrored)):
        out = mirrored[m, snapshot * len(rows) :]
        for i in range(0, len(rows), 2):
            out[i], out[i + 1] = work.elements[i, m], work.elements[i + 1, m]


@compiled
def update_profiles(work: Profiles, factors: Factors, mirrored: NDArray, parameters: NDArray, measure: bool) -> None:
    """α ← soft(α + Φᴴ mirrored, τ/β), then mirrored ← Φα. Each snapshot is done while its rows are cached."""
    threshold, momentum = parameters[2] / parameters[0], parameters[5]
    entered = left = 0
    for strip in range(len(work.profile)):
        end = (strip + 1) * lanes(mirrored)
        while entered < work.snapshots and entered * work.stride < end:
            _elements_to_bins(work, factors, mirrored, entered)
            entered += 1
        _descend(work, factors, strip, momentum, work.trial[0])
        _shrink(work, factors, strip, threshold, measure)
        _synthesise(work, factors, strip)
        while left < work.snapshots and (left + 1) * work.stride <= end:
            _bins_to_elements(work, factors, mirrored, left)
            left += 1


@compiled
def update_profiles_jointly(work: Profiles, factors: Factors, mirrored: NDArray, parameters: NDArray) -> None:
    """`update_profiles` with joint shrinkage, which needs the same strip of every snapshot at once."""
    spacing = work.stride // lanes(mirrored)
    for snapshot in range(work.snapshots):
        _elements_to_bins(work, factors, mirrored, snapshot)
    for first in range(spacing):
        for snapshot in range(work.snapshots):
            _descend(work, factors, first + snapshot * spacing, parameters[5], work.trial[snapshot])
        _shrink_jointly(work, first, spacing, parameters[2] / parameters[0])
        for snapshot in range(work.snapshots):
            _synthesise(work, factors, first + snapshot * spacing)
    for snapshot in range(work.snapshots):
        _bins_to_elements(work, factors, mirrored, snapshot)


@compiled
def sum_norms(work: Profiles, which: int) -> float:
    """Σ_l ‖α_l‖ if `which` is 0, and Σ_l ‖Δα_l‖ if it is 1."""
    result = 0.0
    for snapshot in range(work.snapshots):
        columns = work.norms[which, snapshot * work.stride : (snapshot + 1) * work.stride]
        squared = 0.0
        for column in range(len(columns)):
            squared += columns[column]
        result += math.sqrt(squared)
    return result


@compiled
def write_profiles(work: Profiles, phase: NDArray, out: NDArray) -> None:
    """Unpair α into `out` (snapshots, Nd, Ns), turned by `phase`."""
    width, (snapshots, doppler_bins, spatial_bins) = lanes(work.profile), out.shape
    for strip in range(len(work.profile)):
        for pair in range(work.trial.shape[2]):
            _store_pair(work.trial[0], pair, _butterfly(_load_pair(work.profile[strip], pair)))
        column = strip * width
        for snapshot in range(column // work.stride, min((column + width - 1) // work.stride + 1, snapshots)):
            offset = snapshot * work.stride - column
            first, last = max(-offset, 0), min(width - offset, spatial_bins)
            for row in range(doppler_bins):
                pair = row - doppler_bins // 2
                parts = work.trial[0, int(pair < 0), abs(pair)]
                real, imag = parts[0, first + offset :], parts[1, first + offset :]
                turn, values = phase[row, first:last], out[snapshot, row, first:last]
                for i in range(len(values)):
                    values[i] = turn[i] * complex(real[i], imag[i])

"""The half of an iteration that works on profiles: Φᴴ, shrinkage and Φ, one cached strip at a time."""

import math
from typing import Any

import numpy as np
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
    tiny, half_threshold = (zero + TINY_POWER * work.snapshots, zero + threshold * math.sqrt(work.snapshots) / 2)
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
def _temporal_adjoint(work: Profiles, factors: Factors, strip: int, momentum: float, trial: NDArray) -> None:
    """trial = α + the temporal adjoint of the strip's rows."""
    start = work.profile[strip]
    if len(work.last_profile):
        _extrapolate(start, work.last_profile[strip], momentum, trial)
        start = trial
    cosines = (len(work.rows) + 1) // 2
    transposed_times_planes(factors.to_pairs[:cosines], work.rows[:cosines], start[0], trial[0], 0)
    transposed_times_planes(factors.to_pairs[cosines:], work.rows[cosines:], start[1], trial[1], 0)


@inlined
def _spatial_adjoint(work: Profiles, factors: Factors, mirrored: NDArray, strip: int) -> None:
    """Fill the rows of `strip` from its snapshots."""
    rows, first = work.flat_rows, work.owners[strip, 0]
    for snapshot in range(first, work.owners[strip, 1]):
        samples = mirrored[:, snapshot * len(rows) :]
        steering = factors.to_bins[:, (strip + 1) * lanes(rows) - snapshot * work.stride :]
        if snapshot == first:
            transposed_times(samples, steering, None, rows, 0)
        else:
            transposed_times(samples, steering, rows, rows, 0)


@inlined
def _trial(work: Profiles, factors: Factors, mirrored: NDArray, strip: int, momentum: float, slot: int) -> None:
    """trial[slot] = α + Φᴴ mirrored, on one strip."""
    _spatial_adjoint(work, factors, mirrored, strip)
    _temporal_adjoint(work, factors, strip, momentum, work.trial[slot])


@inlined
def _synthesise(work: Profiles, factors: Factors, strip: int) -> None:
    """Add the strip's part of Φα to the elements of its snapshots."""
    cosines, profile, rows = (len(work.rows) + 1) // 2, work.profile[strip], work.flat_rows
    transposed_times_planes(factors.from_pairs[:, :cosines], profile[0], None, work.rows[:cosines], 0)
    transposed_times_planes(factors.from_pairs[:, cosines:], profile[1], None, work.rows[cosines:], 0)
    for snapshot in range(work.owners[strip, 0], work.owners[strip, 1]):
        first_bin = strip * lanes(rows) - snapshot * work.stride
        for vector in range(len(factors.from_bins)):
            steering = factors.from_bins[vector][max(first_bin, 0) : first_bin + lanes(rows)]
            elements = work.elements[snapshot, vector]
            if first_bin <= 0:
                times(rows, steering, None, elements, -first_bin)
            else:
                times(rows, steering, elements, elements, 0)


@compiled
def _collect(work: Profiles, mirrored: NDArray) -> None:
    """Transpose the elements into `mirrored`."""
    width, samples = lanes(mirrored), len(work.flat_rows)
    for snapshot in range(work.snapshots):
        for m in range(len(mirrored)):
            source, out = work.elements[snapshot, m // width, :, m % width], mirrored[m, snapshot * samples :]
            for i in range(samples // 2):
                out[2 * i], out[2 * i + 1] = source[2 * i], source[2 * i + 1]


@compiled
def update_profiles(work: Profiles, factors: Factors, mirrored: NDArray, parameters: NDArray, measure: bool) -> None:
    """α ← soft(α + Φᴴ mirrored, τ/β), then mirrored ← Φα."""
    for strip in range(len(work.profile)):
        _trial(work, factors, mirrored, strip, parameters[5], np.intp(0))
        _shrink(work, factors, strip, parameters[2] / parameters[0], measure)
        _synthesise(work, factors, strip)
    _collect(work, mirrored)


@compiled
def update_profiles_jointly(work: Profiles, factors: Factors, mirrored: NDArray, parameters: NDArray) -> None:
    """`update_profiles` with joint shrinkage, which needs the same strip of every snapshot at once."""
    spacing = work.stride // lanes(mirrored)
    for first in range(spacing):
        for snapshot in range(work.snapshots):
            _trial(work, factors, mirrored, first + snapshot * spacing, parameters[5], snapshot)
        _shrink_jointly(work, first, spacing, parameters[2] / parameters[0])
        for snapshot in range(work.snapshots):
            _synthesise(work, factors, first + snapshot * spacing)
    _collect(work, mirrored)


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
    width, (_, doppler_bins, spatial_bins) = lanes(work.profile), out.shape
    for strip in range(len(work.profile)):
        for pair in range(work.trial.shape[2]):
            _store_pair(work.trial[0], pair, _butterfly(_load_pair(work.profile[strip], pair)))
        for snapshot in range(work.owners[strip, 0], work.owners[strip, 1]):
            offset = snapshot * work.stride - strip * width
            first, last = max(-offset, 0), min(width - offset, spatial_bins)
            for row in range(doppler_bins):
                pair = row - doppler_bins // 2
                parts = work.trial[0, int(pair < 0), abs(pair)]
                real, imag = parts[0, first + offset :], parts[1, first + offset :]
                turn, values = phase[row, first:last], out[snapshot, row, first:last]
                for i in range(len(values)):
                    values[i] = turn[i] * complex(real[i], imag[i])

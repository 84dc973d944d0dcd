"""Φᴴ and Φ on one strip, factor by factor."""

from numpy.typing import NDArray

from torchstap.solvers.kernel import fourier
from torchstap.solvers.kernel.products import times, transposed_times, transposed_times_planes
from torchstap.solvers.kernel.simd import compiled, inlined, lanes
from torchstap.solvers.kernel.workspace import Factors, Profiles

# The three sets of `Profiles.rows`.
INWARD, OUTWARD, SCRATCH = range(3)


@inlined
def spatial_adjoint(work: Profiles, factors: Factors, mirrored: NDArray, strip: int) -> None:
    """Fill the inward rows of `strip` from its snapshots."""
    rows, first = work.flat_rows[INWARD][: 2 * work.pulses], work.owners[strip, 0]
    for snapshot in range(first, work.owners[strip, 1]):
        samples = mirrored[:, snapshot * len(rows) :]
        steering = factors.to_bins[:, (strip + 1) * lanes(rows) - snapshot * work.stride :]
        if snapshot == first:
            transposed_times(samples, steering, None, rows, 0)
        else:
            transposed_times(samples, steering, rows, rows, 0)


@inlined
def temporal_adjoint(work: Profiles, factors: Factors, tile: int, start: NDArray, out: NDArray) -> None:
    """out = start + one tile of the temporal adjoint of the inward rows."""
    rows, cosines = work.rows[INWARD], (work.pulses + 1) // 2
    if len(factors.radices):
        fourier.add_spectrum(rows, factors.radices, factors.twiddles[tile], work.rows[SCRATCH], start, out)
    else:
        transposed_times_planes(factors.to_pairs[:cosines], rows[:cosines], start[0], out[0], 0)
        transposed_times_planes(factors.to_pairs[cosines:], rows[cosines:], start[1], out[1], 0)


@inlined
def temporal_synthesis(work: Profiles, factors: Factors, tile: int, profile: NDArray) -> None:
    """Add one tile's pulses to the outward rows, which the first tile clears."""
    rows, cosines = work.rows[OUTWARD], (work.pulses + 1) // 2
    if len(factors.radices):
        fourier.synthesise(profile, factors.radices, factors.twiddles[tile], work.rows[SCRATCH], rows, tile > 0)
    else:
        transposed_times_planes(factors.from_pairs[:, :cosines], profile[0], None, rows[:cosines], 0)
        transposed_times_planes(factors.from_pairs[:, cosines:], profile[1], None, rows[cosines:], 0)


@inlined
def spatial_synthesis(work: Profiles, factors: Factors, strip: int) -> None:
    """Add the outward rows of `strip` to the elements of its snapshots."""
    rows = work.flat_rows[OUTWARD]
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
def collect(work: Profiles, mirrored: NDArray) -> None:
    """Transpose the elements into `mirrored`."""
    width, samples = lanes(mirrored), 2 * work.pulses
    for snapshot in range(work.snapshots):
        for m in range(len(mirrored)):
            source, out = work.elements[snapshot, m // width, :, m % width], mirrored[m, snapshot * samples :]
            for i in range(samples // 2):
                out[2 * i], out[2 * i + 1] = source[2 * i], source[2 * i + 1]

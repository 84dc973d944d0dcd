"""The half of an iteration that works on one snapshot's profile: the temporal adjoint and the shrinkage.

A `profile` points at its layers, each (Nd, real or imaginary, Ns). The first is the newest α. With `STEPPED` that
is only proposed, and the second is where its step starts; θ is applied when they are next read. With `MOMENTUM`
the last is α one iteration earlier.
"""

import triton
import triton.language as tl

from torchstap.solvers import step
from torchstap.solvers.gpu.products import load_complex, product_tile, store_complex

TINY_POWER = tl.constexpr(step.TINY_POWER)


@triton.jit
def _remainder(power: tl.tensor, threshold: tl.tensor) -> tl.tensor:
    return tl.maximum(1 - threshold / tl.sqrt(power + TINY_POWER), 0.0)


@triton.jit
def _origin(
    place: tl.tensor,
    layer: tl.tensor,
    inside: tl.tensor,
    theta: tl.tensor,
    momentum: tl.tensor,
    STEPPED: tl.constexpr,
    MOMENTUM: tl.constexpr,
) -> tl.tensor:
    """One part of α where this step starts: the end of the last one, as capped, and then the momentum."""
    value = tl.load(place, inside, 0.0)
    if STEPPED:
        start = tl.load(place + layer, inside, 0.0)
        value = start + theta * (value - start)
    if MOMENTUM:
        earlier = place + layer * (2 if STEPPED else 1)
        last = tl.load(earlier, inside, 0.0)
        tl.debug_barrier()
        tl.store(earlier, value, inside)
        value += momentum * (value - last)
    tl.debug_barrier()  # Several threads may read one entry, and all must have done so before it is replaced.
    if STEPPED:
        tl.store(place + layer, value, inside)
    return value


@triton.jit
def descend(
    profile: tl.tensor,
    rows: tl.tensor,
    temporal_adjoint: tl.tensor,
    powers: tl.tensor,
    snapshot: tl.tensor,
    threshold: tl.tensor,
    theta: tl.tensor,
    momentum: tl.tensor,
    pulses: tl.tensor,
    doppler_bins: tl.tensor,
    bins: tl.tensor,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
    STEPPED: tl.constexpr,
    MOMENTUM: tl.constexpr,
    JOINT: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """α ← soft(α + the temporal adjoint of `rows`). Returns ‖α‖² and ‖Δα‖².

    With `JOINT` it shrinks nothing yet, and adds to the `powers` (Nd, Ns), which `snapshot` 0 starts afresh.
    """
    layer, size, change = 2 * doppler_bins * bins, 0.0, 0.0
    for side in range(0, bins, WIDTH):
        for top in range(0, doppler_bins, HEIGHT):
            row, column = top + tl.arange(0, HEIGHT)[:, None], side + tl.arange(0, WIDTH)[None, :]
            place, inside = profile + (2 * bins * row + column), (row < doppler_bins) & (column < bins)
            real = product_tile(temporal_adjoint, rows, row, column, doppler_bins, bins, pulses, 2 * bins)
            imag = product_tile(temporal_adjoint, rows + bins, row, column, doppler_bins, bins, pulses, 2 * bins)
            origin_real = _origin(place, layer, inside, theta, momentum, STEPPED, MOMENTUM)
            origin_imag = _origin(place + bins, layer, inside, theta, momentum, STEPPED, MOMENTUM)
            real, imag = real + origin_real, imag + origin_imag
            power = real * real + imag * imag
            if JOINT:
                pooled = powers + (bins * row + column)
                tl.store(pooled, power + tl.load(pooled, inside & (snapshot > 0), 0.0), inside)
            else:
                left = _remainder(power, threshold)
                real, imag = real * left, imag * left
                moved_real, moved_imag = real - origin_real, imag - origin_imag
                size += tl.sum(power * left * left)
                change += tl.sum(moved_real * moved_real + moved_imag * moved_imag)
            store_complex(place, bins, inside, real, imag)
    return size, change


@triton.jit
def shrink_jointly(
    profile: tl.tensor,
    powers: tl.tensor,
    threshold: tl.tensor,
    doppler_bins: tl.tensor,
    bins: tl.tensor,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Shrink α by the root of all snapshots' `powers`. Returns ‖α‖² and ‖Δα‖²."""
    layer, size, change = 2 * doppler_bins * bins, 0.0, 0.0
    for side in range(0, bins, WIDTH):
        for top in range(0, doppler_bins, HEIGHT):
            row, column = top + tl.arange(0, HEIGHT)[:, None], side + tl.arange(0, WIDTH)[None, :]
            place, inside = profile + (2 * bins * row + column), (row < doppler_bins) & (column < bins)
            left = _remainder(tl.load(powers + (bins * row + column), inside, 0.0), threshold)
            real, imag = load_complex(place, bins, inside)
            origin_real, origin_imag = load_complex(place + layer, bins, inside)
            real, imag = real * left, imag * left
            moved_real, moved_imag = real - origin_real, imag - origin_imag
            size += tl.sum(real * real + imag * imag)
            change += tl.sum(moved_real * moved_real + moved_imag * moved_imag)
            tl.debug_barrier()
            store_complex(place, bins, inside, real, imag)
    return size, change

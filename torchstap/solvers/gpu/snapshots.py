"""The half of an iteration that works on one snapshot's samples: r, λ, Φα and the sums for t.

A `sample` points at its fields, each (N, real or imaginary, M). A tile has `SOME` pulses of all elements.
"""

import triton
import triton.language as tl

from torchstap.solvers.gpu.products import load_complex, store_complex

# x, λ, Φα, Φα one iteration earlier, r, what passes into Φᴴ or out of Φ, and that before pulses are left out.
X, MULTIPLIER, FIT, LAST_FIT, RESIDUAL, PASSING, WHOLE, FIELDS = map(tl.constexpr, range(8))


@triton.jit
def _tile(
    sample: tl.tensor, top: tl.tensor, pulses: tl.tensor, elements: tl.tensor, element: tl.tensor, SOME: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    pulse = top + tl.arange(0, SOME)[:, None]
    return sample + (2 * elements * pulse + element), (pulse < pulses) & (element < elements)


@triton.jit
def update_residual(
    sample: tl.tensor,
    t_real: tl.tensor,
    t_imag: tl.tensor,
    beta: tl.tensor,
    rho: tl.tensor,
    tau: tl.tensor,
    momentum: tl.tensor,
    last_dual_step: tl.tensor,
    kept: tl.tensor,
    pulses: tl.tensor,
    elements: tl.tensor,
    SOME: tl.constexpr,
    MOMENTUM: tl.constexpr,
) -> None:
    """Finish the last iteration's λ, update r, and pass on the descent direction −τ (Φα + r − Tx − λ/β)."""
    field, element = 2 * pulses * elements, tl.arange(0, t_real.shape[1])[None, :]
    for top in range(0, pulses, SOME):
        place, inside = _tile(sample, top, pulses, elements, element, SOME)
        x_real, x_imag = load_complex(place + field * X, elements, inside)
        for part in tl.static_range(2):
            corrected = t_real * x_imag + t_imag * x_real if part else t_real * x_real - t_imag * x_imag
            here = place + elements * part
            fit, residual = tl.load(here + field * FIT, inside, 0.0), tl.load(here + field * RESIDUAL, inside, 0.0)
            multiplier = tl.load(here + field * MULTIPLIER, inside, 0.0)
            multiplier = kept * (multiplier - last_dual_step * (fit + residual - corrected))
            origin = fit + momentum * (fit - tl.load(here + field * LAST_FIT, inside, 0.0)) if MOMENTUM else fit
            gap = (corrected + multiplier / beta - origin) / (1 + rho * beta)
            tl.debug_barrier()  # Several threads may read one entry, and all must have done so.
            if MOMENTUM:
                tl.store(here + field * LAST_FIT, fit, inside)
                tl.store(here + field * FIT, origin, inside)
            tl.store(here + field * MULTIPLIER, multiplier, inside)
            tl.store(here + field * RESIDUAL, gap * (rho * beta), inside)
            tl.store(here + field * PASSING, gap * tau, inside)


@triton.jit
def fit_change(
    sample: tl.tensor, live: tl.tensor, pulses: tl.tensor, elements: tl.tensor, SOME: tl.constexpr
) -> tl.tensor:
    """‖ΦΔα‖²."""
    field, element, total = 2 * pulses * elements, tl.arange(0, live.shape[1])[None, :], 0.0
    for top in range(0, pulses, SOME):
        place, inside = _tile(sample, top, pulses, elements, element, SOME)
        real, imag = load_complex(place + field * PASSING, elements, inside)
        origin_real, origin_imag = load_complex(place + field * FIT, elements, inside)
        real, imag = real * live - origin_real, imag * live - origin_imag
        total += tl.sum(real * real + imag * imag)
    return total


@triton.jit
def update_fit(
    sample: tl.tensor,
    live: tl.tensor,
    t_real: tl.tensor,
    t_imag: tl.tensor,
    beta: tl.tensor,
    theta: tl.tensor,
    pulses: tl.tensor,
    elements: tl.tensor,
    SOME: tl.constexpr,
    CAPPED: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Take the new Φα, or the share θ of its step. Returns b − t a = Σ x* (Φα + r − λ/β − Tx), by element."""
    field, element = 2 * pulses * elements, tl.arange(0, live.shape[1])[None, :]
    sum_real, sum_imag = tl.zeros_like(live), tl.zeros_like(live)
    for top in range(0, pulses, SOME):
        place, inside = _tile(sample, top, pulses, elements, element, SOME)
        real, imag = load_complex(place + field * PASSING, elements, inside)
        real, imag = real * live, imag * live
        if CAPPED:
            origin_real, origin_imag = load_complex(place + field * FIT, elements, inside)
            real, imag = origin_real + theta * (real - origin_real), origin_imag + theta * (imag - origin_imag)
            tl.debug_barrier()
        store_complex(place + field * FIT, elements, inside, real, imag)
        x_real, x_imag = load_complex(place + field * X, elements, inside)
        residual_real, residual_imag = load_complex(place + field * RESIDUAL, elements, inside)
        multiplier_real, multiplier_imag = load_complex(place + field * MULTIPLIER, elements, inside)
        real += residual_real - multiplier_real / beta - (t_real * x_real - t_imag * x_imag)
        imag += residual_imag - multiplier_imag / beta - (t_real * x_imag + t_imag * x_real)
        sum_real += tl.sum(x_real * real + x_imag * imag, 0)[None, :]
        sum_imag += tl.sum(x_real * imag - x_imag * real, 0)[None, :]
    return sum_real, sum_imag

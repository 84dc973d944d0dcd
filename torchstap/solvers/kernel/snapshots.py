"""The half of an iteration that works on snapshots: r, t and λ."""

from typing import Any

from numpy.typing import NDArray

from torchstap.solvers.kernel.simd import compiled, lanes, load, store, times_j, total, zeros
from torchstap.solvers.kernel.workspace import Snapshots
from torchstap.solvers.step import TINY_POWER


@compiled
def reset_snapshots(work: Snapshots, x: NDArray) -> None:
    """Start on folded data `x` (N, snapshots, M), with λ = 0 and Φα = 0."""
    pulses, snapshots, elements = x.shape
    for m in range(elements):
        for snapshot in range(snapshots):
            for n in range(pulses):
                work.x[m, 2 * (snapshot * pulses + n)] = x[n, snapshot, m].real
                work.x[m, 2 * (snapshot * pulses + n) + 1] = x[n, snapshot, m].imag
        for i in range(work.x.shape[1]):
            work.multiplier[m, i] = work.fit[m, i] = work.last_fit[m, i] = 0


@compiled
def _scaled(value: Any, factor: complex) -> Any:
    return value * factor.real + times_j(value) * factor.imag


@compiled
def _mirror(source: NDArray, out: NDArray, turn: float, live: NDArray) -> None:
    """Mix each element with its mirror image: into Φᴴ with `turn` −1, and out of Φ with +1."""
    elements = len(source)
    for m in range((elements + 1) // 2):
        image = elements - 1 - m
        near_weight, far_weight = (live[m] / 2, live[image] / 2) if turn > 0 else (0.5, 0.5)
        for i in range(0, source.shape[1], lanes(source)):
            near, far = load(source, (m, i)), load(source, (image, i))
            even, odd = near + far, times_j(near - far) * turn
            store(out, (m, i), (even + odd) * near_weight)
            store(out, (image, i), (even - odd) * far_weight)


@compiled
def update_residual(work: Snapshots, correction: NDArray, live: NDArray, parameters: NDArray) -> None:
    """Update r, and leave the descent direction −τ (Φα + r − Tx − λ/β) in `mirrored`."""
    beta, rho, tau, momentum = parameters[0], parameters[1], parameters[2], parameters[5]
    kept = 1 / (1 + rho * beta)
    for m in range(len(work.x)):
        t = correction[m]
        for i in range(0, work.x.shape[1], lanes(work.x)):
            fit = load(work.fit, (m, i))
            if momentum:
                last = load(work.last_fit, (m, i))
                fit = fit + (fit - last) * momentum
            store(work.origin, (m, i), fit)
            gap = _scaled(load(work.x, (m, i)), t) + load(work.multiplier, (m, i)) * (1 / beta) - fit
            store(work.residual, (m, i), gap * (rho * beta * kept))
            store(work.mirrored, (m, i), gap * (tau * kept))
    _mirror(work.mirrored, work.mirrored, -1.0, live)


@compiled
def update_fit(work: Snapshots, live: NDArray, remember: bool) -> None:
    """Take the new Φα from `mirrored`, and if asked `remember` the old one."""
    if remember:
        for m in range(len(work.x)):
            for i in range(0, work.x.shape[1], lanes(work.x)):
                store(work.last_fit, (m, i), load(work.fit, (m, i)))
    _mirror(work.mirrored, work.fit, 1.0, live)


@compiled
def leave_out_pulses(work: Snapshots, pulses: int, rows: NDArray, weights: NDArray) -> None:
    """Remove K pulses from Φα. Each is a unit vector of `weights` (K, 2) on two `rows` (K, 2) of the fold."""
    for k in range(len(rows)):
        near_weight, far_weight = weights[k, 0], weights[k, 1]
        for m in range(len(work.x)):
            for first in range(0, work.x.shape[1] - 2 * pulses + 1, 2 * pulses):
                near, far = work.fit[m, first + 2 * rows[k, 0] :], work.fit[m, first + 2 * rows[k, 1] :]
                value = near_weight.conjugate() * complex(near[0], near[1])
                value += far_weight.conjugate() * complex(far[0], far[1])
                for parts, excess in ((near, near_weight * value), (far, far_weight * value)):
                    parts[0], parts[1] = parts[0] - excess.real, parts[1] - excess.imag


@compiled
def cap_step(work: Snapshots, pulses: int, length: float, moved: NDArray, theta: NDArray) -> None:
    """Set `theta` from ‖Δα‖², which is `moved`, and shorten the step of Φα by it."""
    samples = work.mirrored[0]  # Free at this point: first ‖ΦΔα‖² by sample, then θ.
    for i in range(0, len(samples), lanes(samples)):
        seen = zeros(samples)
        for m in range(len(work.x)):
            change = load(work.fit, (m, i)) - load(work.origin, (m, i))
            seen += change * change
        store(samples, (i,), seen)
    for snapshot in range(len(theta)):
        own, energy = samples[2 * snapshot * pulses : 2 * (snapshot + 1) * pulses], 0.0
        for i in range(len(own)):
            energy += own[i]
        theta[snapshot] = min(1.0, (moved[snapshot] + TINY_POWER) / (length * energy + TINY_POWER))
        for i in range(len(own)):
            own[i] = theta[snapshot]
    for m in range(len(work.x)):
        for i in range(0, len(samples), lanes(samples)):
            origin = load(work.origin, (m, i))
            store(work.fit, (m, i), origin + (load(work.fit, (m, i)) - origin) * load(samples, (i,)))


@compiled
def write_fit(work: Snapshots, out: NDArray) -> None:
    """Φα into `out` (N, snapshots, M)."""
    pulses, snapshots, elements = out.shape
    for m in range(elements):
        for snapshot in range(snapshots):
            for n in range(pulses):
                first = 2 * (snapshot * pulses + n)
                out[n, snapshot, m] = complex(work.fit[m, first], work.fit[m, first + 1])


@compiled
def correlate(work: Snapshots, correction: NDArray, beta: float, out: NDArray) -> None:
    """This thread's part of b_m − t_m a_m = Σ x* (z − Tx)."""
    for m in range(len(work.x)):
        t = correction[m]
        real = imag = zeros(work.x)
        for i in range(0, work.x.shape[1], lanes(work.x)):
            x = load(work.x, (m, i))
            z = load(work.fit, (m, i)) + load(work.residual, (m, i)) - load(work.multiplier, (m, i)) * (1 / beta)
            miss = z - _scaled(x, t)
            real += x * miss
            imag += times_j(x) * miss
        out[m] = complex(total(real), total(imag))


@compiled
def update_correction(
    correction: NDArray, sums: NDArray, inverse_energy: NDArray, share: NDArray, relaxation: float
) -> None:
    """Update t from every thread's correlations, `sums` (threads, M …)."""
    excess = 0j
    for thread in range(len(sums)):
        for m in range(len(correction)):
            change = sums[thread, m] * (relaxation * inverse_energy[m])
            correction[m] += change
            excess += change
    for m in range(len(correction)):
        correction[m] -= share[m] * excess


@compiled
def update_multiplier(work: Snapshots, correction: NDArray, length: float, kept: float) -> None:
    """λ ← kept · (λ − length · (Φα + r − Tx))."""
    for m in range(len(work.x)):
        t = correction[m]
        for i in range(0, work.x.shape[1], lanes(work.x)):
            violation = load(work.fit, (m, i)) + load(work.residual, (m, i)) - _scaled(load(work.x, (m, i)), t)
            store(work.multiplier, (m, i), (load(work.multiplier, (m, i)) - violation * length) * kept)

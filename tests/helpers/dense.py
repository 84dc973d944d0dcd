"""The paper's table, transcribed with the dense Φ and NumPy. It shares no code with the package."""

import numpy as np


def dense_dictionary(pulses, elements, doppler_bins, spatial_bins, spatial=None):
    """`spatial` (M, Ns) is the factor of an array that is no uniform line."""

    def factor(length, bins):
        return np.exp(2j * np.pi * np.outer(np.arange(length), (np.arange(bins) - bins // 2) / bins))

    return np.kron(factor(pulses, doppler_bins), factor(elements, spatial_bins) if spatial is None else spatial)


def flawed_dictionary(grid, flaws):
    """Φ of a line at half a wavelength, with the spatial frequencies of `grid` and the `flaws` of one radar."""
    displacement, coupling, pulse_phase = (flaw.numpy(force=True) for flaw in flaws)
    places = np.arange(grid.elements) + 2 * displacement[:, 0]
    spatial = coupling @ np.exp(2j * np.pi * np.outer(places, grid.looks.numpy(force=True)))
    return np.repeat(pulse_phase, grid.elements)[:, None] * dense_dictionary(*grid.sizes, spatial)


def dense_jie_adm(x, bins, beta=0.1, rho=0.01, tau=0.99, tol=1e-4, max_iter=500, noise_power=1.0, t=None, phi=None):
    """Profile (L, Nd, Ns), c and the iteration count for x (L, N, M). A given t is kept fixed."""
    snapshots, pulses, elements = x.shape
    scale = np.sqrt(bins[0] * bins[1]) if phi is None else np.linalg.norm(phi, 2)
    phi = (dense_dictionary(pulses, elements, *bins) if phi is None else phi) / scale
    data = x.reshape(snapshots, -1).T / np.sqrt(noise_power)
    calibrate = t is None
    t = np.ones(elements, complex) if calibrate else t
    alpha = np.zeros((phi.shape[1], snapshots), complex)
    multiplier = np.zeros_like(data)
    count = 0
    while count < max_iter:
        count += 1
        tx = np.tile(t, pulses)[:, None] * data
        r = rho * beta / (1 + rho * beta) * (multiplier / beta - phi @ alpha + tx)
        trial = alpha - tau * phi.conj().T @ (phi @ alpha + r - tx - multiplier / beta)
        new = np.maximum(np.abs(trial) - tau / beta, 0) * np.exp(1j * np.angle(trial))
        if calibrate:
            z = phi @ new + r - multiplier / beta
            b = (data.conj() * z).reshape(pulses, elements, snapshots).sum((0, 2))
            a = (np.abs(data) ** 2).reshape(pulses, elements, snapshots).sum((0, 2))
            gamma = (elements - (b / a).sum()) / (1 / a).sum()
            t = (b + gamma) / a
        multiplier = multiplier - beta * (phi @ new + r - np.tile(t, pulses)[:, None] * data)
        change, size = np.linalg.norm(new - alpha, axis=0).sum(), np.linalg.norm(new, axis=0).sum()
        alpha = new
        if tol and size and change / size <= tol:
            break
    return alpha.T.reshape(snapshots, *bins) * np.sqrt(noise_power) / scale, 1 / t, count

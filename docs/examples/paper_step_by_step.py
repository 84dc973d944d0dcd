r"""
The paper's algorithm, step by step
===================================

We write JIE-ADM in a dozen lines, watch it calibrate the array, and check it against the library.

A snapshot :math:`x` is a few plane waves :math:`\Phi\alpha`, seen through one unknown gain :math:`c_m` for each
element. The algorithm looks for the sparse profile :math:`\alpha` and for the corrections :math:`t_m = 1 / c_m`.
"""

# %%
# Simulate the paper's scene
# --------------------------
# It has 10 pulses and 10 elements, clutter 30 dB over the noise, and errors of up to 10% and 18°.
# We take ten range cells, and put a target in the first.

import matplotlib.pyplot as plt
import torch

import torchstap as ts

scene = ts.Scene(targets=[ts.Target(doppler=-0.24, spatial=0.0, snr_db=6, range_cell=0)])
truth = scene.simulate(10, generator=torch.Generator().manual_seed(0), dtype=torch.complex128)
x = truth.cube  # (range cell, pulse, element)

# %%
# Build the dictionary
# --------------------
# Its columns are steering vectors on a grid of 50 Dopplers and 50 angles. We scale :math:`\Phi` to unit norm.

dictionary = ts.Dictionary(pulses=10, elements=10)
scale = dictionary.columns**-0.5


def phi(alpha):
    return scale * dictionary(alpha)


def phi_adjoint(snapshots):
    return scale * dictionary.adjoint(snapshots)


# %%
# Iterate
# -------
# Each iteration makes the four updates of :doc:`../explanation/algorithm`.

beta, rho, tau = 0.1, 0.01, 0.99
alpha, multiplier, t = x.new_zeros(10, 50, 50), torch.zeros_like(x), x.new_ones(10)
energy = x.abs().square().sum((0, 1))  # of each element
errors_db = []

for _ in range(500):
    # 1. The residual r takes up what the profile should not explain: the noise.
    r = rho * beta / (1 + rho * beta) * (multiplier / beta - phi(alpha) + t * x)

    # 2. A gradient step on the profile, and a soft threshold that makes it sparse.
    step = alpha - tau * phi_adjoint(phi(alpha) + r - t * x - multiplier / beta)
    alpha = step.sgn() * (step.abs() - tau / beta).clamp_min(0)

    # 3. The corrections by least squares. Their sum is held at M, or they would shrink to zero.
    t = (x.conj() * (phi(alpha) + r - multiplier / beta)).sum((0, 1)) / energy
    t = t + (len(t) - t.sum()) / (energy * (1 / energy).sum())

    # 4. The multiplier collects what is still unexplained.
    multiplier = multiplier - beta * (phi(alpha) + r - t * x)

    errors_db.append(10 * ts.calibration_error(truth.gain_phase, 1 / t).log10())

print(f"Calibration error: {errors_db[0]:.1f} dB at first, {errors_db[-1]:.1f} dB at the end")

# %%
# Compare with the library
# ------------------------
# ``JIEADM`` makes the same updates in a fused kernel. ``tol=0`` turns its stopping rule off.

solution = ts.JIEADM(dictionary, beta, rho, tau, tol=0, max_iter=500)(x)
torch.testing.assert_close(solution.profile, scale * alpha)
torch.testing.assert_close(solution.gain_phase, 1 / t)
print("The library gives the same profile and the same gains.")

# %%
# Look at the result
# ------------------
# The clutter lies on a diagonal ridge, and the target stands alone below it.

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(errors_db)
left.set(xlabel="Iteration", ylabel="Calibration error (dB)", title="The array is calibrated")

level_db = 20 * solution.profile[0].abs().clamp_min(1e-3).log10()
image = right.pcolormesh(dictionary.spatial, dictionary.doppler, level_db, vmin=-25, cmap="magma_r")
right.plot(0.0, -0.24, "o", markersize=16, fillstyle="none")
right.set(xlabel="Spatial frequency", ylabel="Doppler", title="The first cell, with its target ringed")
figure.colorbar(image, label="Amplitude over the noise (dB)")
figure.savefig("paper_step_by_step.png")

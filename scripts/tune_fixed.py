"""Find the fixed β and ρ with which 20 iterations calibrate best on the paper's scene: the method "tuned"."""

import itertools

import torch

from torchstap import JIEADM, Dictionary, Scene, calibration_error
from torchstap.simulation import seeded_generator

BETAS = (0.003, 0.01, 0.02, 0.03, 0.05, 0.1, 0.3)
RHOS = (0.01, 0.3, 1.0, 3.0, 10.0, 30.0)

if __name__ == "__main__":
    drawn, errors = Scene().simulate(10, 100, generator=seeded_generator(99)), {}
    for beta, rho in itertools.product(BETAS, RHOS):
        solution = JIEADM(Dictionary(10, 10), beta, rho, tol=0, max_iter=20)(drawn.cube)
        errors[beta, rho] = 10 * torch.log10(calibration_error(drawn.gain_phase, solution.gain_phase).median())
    for beta, rho in sorted(errors, key=errors.__getitem__)[:5]:
        print(f"beta={beta:g} rho={rho:g}: {errors[beta, rho]:.1f} dB")

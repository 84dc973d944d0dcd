"""Search the fixed β and ρ of 20 iterations on the paper's scene. The winners are the "tuned" methods."""

import itertools

import torch

from torchstap import JIEADM, Dictionary, MedianCFAR, Scene, calibration_error
from torchstap.detection import Windows
from torchstap.detection.cfar.empirical import empirical_threshold
from torchstap.model import space_time_steering
from torchstap.simulation import seeded_generator

BETAS = (0.003, 0.01, 0.02, 0.03, 0.1, 0.3, 1.0)
RHOS = (0.01, 0.3, 3.0)
SNR_DB, PFA = -6, 1e-2


def results():
    drawn, rows = Scene().simulate(11, 100, generator=seeded_generator(99)), []
    echo = 10 ** (SNR_DB / 20) * drawn.gain_phase[:, None] * space_time_steering(torch.tensor(0.36), 0.0, 10, 10)
    windows = Windows(torch.stack([drawn.cube[:, 0], drawn.cube[:, 0] + echo], 1), drawn.cube[:, 1:])
    doppler = torch.tensor([0.36, 0.26, 0.46, -0.26, -0.36, -0.46], dtype=torch.float64)
    for beta, rho in itertools.product(BETAS, RHOS):
        solver = JIEADM(Dictionary(10, 10), beta, rho, tol=0, max_iter=20, noise_power=1.0)
        statistic, gain_phase, *_ = MedianCFAR().score(solver, windows, doppler, doppler.new_zeros(1))
        error = 10 * calibration_error(drawn.gain_phase, gain_phase).median().log10()
        found = statistic[:, 1, 0] > empirical_threshold(statistic[:, 0], PFA)
        rows.append({"beta": beta, "rho": rho, "calibration_db": error.item(), "pd": found.float().mean().item()})
    return rows


TABLES = {"results": results}

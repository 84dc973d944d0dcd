"""Search the classic detectors' settings on the paper's scene.

The measure is the mean SINR over all Dopplers against the clairvoyant filter's, from 60 training cells.
"""

import itertools

import torch

from torchstap import ADM, DPCA, Dictionary, PostDopplerAMF, Scene
from torchstap.detection import Windows
from torchstap.interference.metrics import optimum_sinr, output_sinr
from torchstap.model import frequency_grid
from torchstap.simulation import seeded_generator

TAPERS, LOADINGS, SIZES = (None, 20, 30, 45), (1, 3, 10, 30), (2, 3, 4, 5)
FAMILIES = {
    "PRI-staggered": (PostDopplerAMF, {"staggered": [True], "bins": SIZES, "loading": LOADINGS}),
    "adjacent-bin": (PostDopplerAMF, {"staggered": [False], "bins": SIZES, "loading": LOADINGS}),
    "adaptive DPCA": (DPCA, {"adaptive": [True], "pulses": SIZES, "loading": LOADINGS}),
    "fixed DPCA": (DPCA, {"adaptive": [False]}),
}


def best():
    """The four best settings of each family."""
    drawn, solver = Scene().simulate(60, 10, generator=seeded_generator(99)), ADM(Dictionary(10, 10), noise_power=1.0)
    doppler, look = frequency_grid(20), torch.zeros(1, dtype=torch.float64)
    steering, covariance = drawn.steering(doppler, look), drawn.covariance(0, torch.complex128)
    for name, (kind, choices) in FAMILIES.items():
        rows, choices = [], choices | {"taper_db": TAPERS}
        for values in itertools.product(*choices.values()):
            options = dict(zip(choices, values, strict=True))
            weights = kind(**options).score(solver, Windows(drawn.cube[:, :1], drawn.cube), doppler, look).weights
            kept = (
                output_sinr(weights[:, :, 0], steering, covariance).mean() / optimum_sinr(steering, covariance).mean()
            )
            rows.append(options | {"sinr_loss_db": round(10 * kept.log10().item(), 2)})
        yield from ({"family": name} | row for row in sorted(rows, key=lambda row: -row["sinr_loss_db"])[:4])


TABLES = {"results": best}

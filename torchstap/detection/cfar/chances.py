"""How many rows chance alone gives."""

import math

import torch
from torch import Tensor

from torchstap.detection.statistic import Statistic
from torchstap.model import Array
from torchstap.model.steering import wrap
from torchstap.preprocessing.cpi import CPI
from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.chunks import chunk_size

# The count is then good to a few percent.
DRAWS = 2000


def separate_chances(beams: Tensor, pfa: float) -> float:
    """The probability that noise lifts any of the `beams` (S, M) over the threshold for `pfa`, over `pfa`.

    That is S times the chance that a beam which passes is also the highest, which a seeded simulation finds. So
    beams that overlap count for less, and grating lobes count once.
    """
    beams = torch.nn.functional.normalize(beams.cpu().to(torch.complex128), dim=1)
    generator, won = torch.Generator().manual_seed(0), 0.0
    for chosen in (torch.arange(DRAWS) * len(beams) // DRAWS).split(chunk_size(3 * len(beams))):
        own = beams[chosen]
        noise = torch.randn(own.shape, generator=generator, dtype=own.dtype)
        power = -math.log(pfa) - torch.rand(len(own), generator=generator, dtype=torch.float64).neg().log1p()
        outputs = squared_magnitude(
            (noise + own * (power.sqrt() - torch.linalg.vecdot(own, noise))[:, None]) @ beams.mH
        )
        ties = (outputs > power[:, None] * (1 - 1e-9)).sum(1)
        won += ((outputs.amax(1) < power * (1 + 1e-9)) / ties).sum().item()
    return len(beams) * won / DRAWS


def expected_rows(cpi: CPI, statistic: Statistic, pfa: float, array: Array) -> float:
    """Bins closer than a resolution cell pass the threshold together, and make one row.

    Along an axis of n samples, a continuous search has about n √(−ln Pfa) chances (Rice). A grid has no more
    chances than points.
    """

    def chances(points: int, continuous: float) -> float:
        return (points**-2 + (1 + continuous * math.sqrt(-math.log(pfa))) ** -2) ** -0.5 if points > 1 else 1.0

    cells, pulses, elements = cpi.samples.shape
    each_look = pfa * cells / math.sqrt(cpi.samples_per_cell) * chances(len(statistic.doppler), pulses)
    if not array.uniform:
        return each_look * separate_chances(statistic.gain_phase * array.response(statistic.looks), pfa)
    looks = statistic.looks.sort().values
    beams = (wrap(looks - looks.roll(1) - 0.5) + 0.5).mul(elements).clamp_max(1).sum().item()
    return each_look * chances(len(looks), beams)

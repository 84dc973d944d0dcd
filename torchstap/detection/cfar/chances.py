"""How many separate chances of a false alarm a set of beams has."""

import math

import torch
from torch import Tensor

from torchstap.model import squared_magnitude

# The count is then good to a few percent. They are made in blocks of about so many outputs.
DRAWS, BLOCK_OUTPUTS = 2000, 1_000_000


def separate_chances(beams: Tensor, pfa: float) -> float:
    """The probability that noise lifts any of the `beams` (S, M) over the threshold for `pfa`, over `pfa`.

    That is S times the chance that a beam which passes is also the highest, which a seeded simulation finds. So
    beams that overlap count for less, and grating lobes count once.
    """
    beams = torch.nn.functional.normalize(beams.cpu().to(torch.complex128), dim=1)
    generator, won = torch.Generator().manual_seed(0), 0.0
    for chosen in (torch.arange(DRAWS) * len(beams) // DRAWS).split(max(1, BLOCK_OUTPUTS // len(beams))):
        own = beams[chosen]
        noise = torch.randn(own.shape, generator=generator, dtype=own.dtype)
        power = -math.log(pfa) - torch.rand(len(own), generator=generator, dtype=torch.float64).neg().log1p()
        outputs = squared_magnitude(
            (noise + own * (power.sqrt() - torch.linalg.vecdot(own, noise))[:, None]) @ beams.mH
        )
        ties = (outputs > power[:, None] * (1 - 1e-9)).sum(1)
        won += ((outputs.amax(1) < power * (1 + 1e-9)) / ties).sum().item()
    return len(beams) * won / DRAWS

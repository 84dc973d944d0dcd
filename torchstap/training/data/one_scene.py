"""Training batches from one `Scene`, of which each problem is a new draw."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstap.simulation import Scene, Simulation
from torchstap.simulation.draws import Draws
from torchstap.training.data.ranges import SceneRanges

# In a scene that changes along range, a batch begins in one of so many cells.
FIRST_CELLS = 100


def draw_problems(
    scene: Scene, ranges: SceneRanges, count: int, generator: torch.Generator, device: torch.device | str
) -> tuple[Simulation, Tensor]:
    """`count` problems at unit noise power, and the Doppler (B, L) of each snapshot's target, or NaN.

    The `ranges` give the number of snapshots and the targets, which lie at boresight. The `generator` is the host's.
    """
    _, snapshots = ranges.draw_sizes(scene.radar, generator)
    places = torch.randint(FIRST_CELLS, (), generator=generator) + torch.arange(snapshots)
    on_device = torch.Generator(device).manual_seed(int(torch.randint(2**62, (), generator=generator)))
    plain = replace(scene.levelled(), noise_power=1.0, targets=())
    drawn = plain.simulate(snapshots, count, generator=on_device, places=places if scene.tied_to_range else None)

    draws, (low, high) = Draws(on_device, torch.complex64), ranges.target_snr_db
    present = draws.uniform(count, snapshots) < 2 * ranges.target_rate - 1
    snr_db = (low + high) / 2 + (high - low) / 2 * draws.uniform(count, snapshots)
    amplitude = present * 10 ** (snr_db / 20) * draws.phase(count, snapshots)
    doppler = draws.uniform(count, snapshots) / 2
    look = scene.radar.antenna.sky.at(torch.zeros(count, snapshots, dtype=torch.float64)).to(device)
    echo = (amplitude[..., None, None] * drawn.flaws.steering(scene.radar, doppler, look)).to(drawn.cube)
    cube = drawn.cube + drawn.gain_phase[:, None, None] * echo
    return replace(drawn, cube=cube, signal=drawn.signal + echo), doppler.masked_fill(~present, torch.nan).float()

"""Training data from the simulator."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstap.model import Radar, frequency_grid
from torchstap.simulation import Scene, seeded_generator
from torchstap.simulation.draws import Draws
from torchstap.simulation.scene_batch import SceneBatch
from torchstap.support.checks import InputError
from torchstap.support.devices import uploaded
from torchstap.support.execution import HOST
from torchstap.training.data.batch import Batch, SteeredBatch
from torchstap.training.data.batches import STREAMS, Batches
from torchstap.training.data.one_scene import draw_problems
from torchstap.training.data.ranges import SceneRanges
from torchstap.training.data.scenes import draw_scenes

# A steered batch has targets at so many Dopplers, and looks up to this spatial frequency.
DOPPLERS, WIDEST_LOOK = 32, 0.3
# Samples of the patches' echoes to work on at once: enough to fill an accelerator, or to stay near a CPU's cache.
PATCH_SAMPLES = {False: 30_000_000, True: 600_000}


class SimulatedScenes(Batches):
    """Scenes simulated on the fly, with their truth.

    Args:
        radar: The paper's by default. Or a `Scene`, of which each problem is then a new draw.
        ranges: What to draw from. Beside a `Scene`, only the snapshots and the targets are.
        covariance: Add the true covariance, which the `sinr` term of `SupervisedLoss` needs.
        steering: Add that and the true steering vectors, which `SinrLoss` needs. Batches are then `SteeredBatch`.
        scene: The `Scene`, if you would rather name it.
        **options: Those of `Batches`.
    """

    def __init__(
        self,
        radar: Radar | Scene | None = None,
        ranges: SceneRanges | None = None,
        *,
        covariance: bool = False,
        steering: bool = False,
        scene: Scene | None = None,
        **options: int,
    ) -> None:
        super().__init__(**options)
        self.covariance, self.steering = covariance or steering, steering
        if scene is not None and radar is not None:
            raise InputError("a scene has its own radar; give one of the two")
        self.scene = radar if isinstance(radar, Scene) else scene
        self.radar: Any = self.scene.radar if self.scene else radar or Radar()
        self.ranges = ranges or SceneRanges()
        if self.ranges.shape_rate and not steering and not self.scene:
            raise InputError("only steered batches say which array they are of; use loss=sinr, or ranges.shape_rate=0")

    def batch(self, split: str, index: int, device: torch.device | str = "cpu") -> Any:
        """The scenes are the same on every `device`. Their speckle and their noise are drawn there, and differ."""
        generator = seeded_generator(self.seed, STREAMS[split], index)
        if self.scene is not None:
            return self._of_scene(self.scene, generator, device)
        ranges = self.ranges.for_batch(generator)
        radar, snapshots, count = ranges.draw_batch(self.radar, self.batch_size, generator)
        seed, of_scenes, of_speckle = torch.randint(2**62, (3,), generator=generator)
        random = np.random.default_rng(int(of_scenes))
        scenes, target_doppler = draw_scenes(ranges, radar, snapshots, count, random)

        upload = partial(uploaded, device=torch.device(device))
        scenes, target_doppler = scenes.map(upload), upload(target_doppler)
        draws = Draws(torch.Generator(device).manual_seed(int(of_speckle)), torch.complex64)
        x, signal, *covariance = self._simulate(scenes, draws)
        batch = Batch(x, seed, signal, draws.cast(scenes.gain_phase), target_doppler, *covariance)
        return _steered(batch, radar, random, scenes.steering) if self.steering else batch

    def _of_scene(self, scene: Scene, generator: torch.Generator, device: torch.device | str) -> Any:
        truth, target_doppler = draw_problems(scene, self.ranges, self.batch_size, generator, device)
        seed, of_looks = torch.randint(2**62, (2,), generator=generator)
        covariance = truth.covariance(truth.cube.shape[1] // 2, torch.complex128) if self.covariance else None
        batch = Batch(truth.cube, seed, truth.signal, truth.gain_phase, target_doppler, covariance)
        random = np.random.default_rng(int(of_looks))
        return _steered(batch, scene.radar, random, truth.steering) if self.steering else batch

    def maker(self, split: str, device: torch.device) -> tuple[Callable[[int], Any], int]:
        return super().maker(split, device) if device == HOST else (partial(self.batch, split, device=device), 0)

    def _simulate(self, scenes: SceneBatch, draws: Draws) -> list[Tensor]:
        """x, the signal, and the covariance if it is wanted."""
        count, cells = scenes.ground.levels.shape
        samples = cells * scenes.radar.pulses * scenes.most_patches
        size = max(1, PATCH_SAMPLES[draws.device.type == "cpu"] // samples)
        found = []
        for first in range(0, count, size):
            some = scenes if size >= count else scenes.map(itemgetter(slice(first, first + size)))
            found.append([*some.simulate(draws), some.covariance()] if self.covariance else [*some.simulate(draws)])
        return found[0] if len(found) == 1 else [torch.cat(parts) for parts in zip(*found, strict=True)]


def _steered(
    batch: Batch, radar: Radar, random: np.random.Generator, steering: Callable[[Tensor, Tensor], Tensor]
) -> SteeredBatch:
    """`steering` gives the true vectors at some Dopplers and a look."""
    upload = partial(uploaded, device=batch.x.device)
    offset, side = random.random(2)
    doppler = upload(frequency_grid(DOPPLERS) + offset / DOPPLERS)
    spatial = torch.tensor([(2 * side - 1) ** 3 * min(WIDEST_LOOK, radar.antenna.spacing / 2)], dtype=torch.float64)
    vectors = steering(doppler, upload(radar.antenna.sky.at(spatial)))
    return SteeredBatch._make([*batch, vectors, doppler, upload(spatial), radar.array])

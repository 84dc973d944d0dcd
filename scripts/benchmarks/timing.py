"""Timing on a machine whose speed drifts."""

import time
from collections.abc import Callable, Iterator

import numpy as np
import torch
from numpy.typing import NDArray

from torchstap import Clutter, Flight, Radar, Scene
from torchstap.simulation import seeded_generator

Rows = Iterator[tuple[str, float, str]]


def snapshots(problems: int, count: int, pulses: int = 10, elements: int = 10) -> torch.Tensor:
    """The paper's scene, (problems, count, pulses, elements)."""
    return Scene(Radar(pulses, elements)).simulate(count, problems, generator=seeded_generator(0)).cube


def cube(cells: int, pulses: int, elements: int, forward: bool = False) -> torch.Tensor:
    """The paper's scene, or a forward-looking flight 6 km up, with patches enough for the pulses."""
    if not forward:
        return snapshots(1, cells, pulses, elements)[0]
    clutter = Clutter(40, patches=max(361, 10 * pulses + 1), transmit_elements=elements)
    scene = Scene(Radar(pulses, elements), clutter, flight=Flight(6000, 100, 6600, 75, crab_deg=90))
    return scene.simulate(cells, generator=seeded_generator(0)).cube


def seconds(work: Callable[[], object], rest: float = 0.15) -> float:
    """After a `rest`, as the threads of BLAS and OpenMP spin for a while after their last job."""
    time.sleep(rest)
    start = time.perf_counter()
    work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def alternate(contenders: dict[str, tuple[Callable[[], object], float]], rounds: int = 7) -> dict[str, NDArray]:
    """Seconds for each unit of work, by round, given (work, units). A first round warms up and is dropped."""
    table = np.array([[seconds(work) / units for work, units in contenders.values()] for _ in range(rounds + 1)])
    return dict(zip(contenders, table[1:].T, strict=True))


class Ratio(float):
    """A median over rounds, with the `spread` from their lower to their upper quartile."""

    spread: tuple[float, float]


def ratio(slow: NDArray, fast: NDArray) -> Ratio:
    """Of the two times within each round."""
    low, median, high = np.percentile(slow / fast, [25, 50, 75])
    found = Ratio(median)
    found.spread = (low, high)
    return found

"""What every CFAR rule shares."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from torchstap.detection.cfar.chances import expected_rows
from torchstap.detection.statistic import Statistic
from torchstap.interference.training_cells import TrainingCells
from torchstap.preprocessing.cpi import CPI
from torchstap.simulation import Scene
from torchstap.solvers import Solver

# A Pfa that is left open is set for so many false rows. That leaves room for tails that are heavier than their fit.
FALSE_ROWS = 0.1
# A small cube would allow more, but it also shows its own level less well.
HIGHEST_PFA = 1e-6


class Filters(Protocol):
    """What a rule may use of the `FilterBank` that gave a statistic."""

    cpi: CPI
    selection: TrainingCells
    solver: Solver

    @property
    def window(self) -> int: ...

    def rescan(self, cube: Tensor, gain_phase: Tensor | None) -> Iterator[Tensor]: ...


class NullSource(NamedTuple):
    """Where a rule gets target-free cells, if it needs any. The fields are the like-named arguments of `detect`."""

    scene: Scene | None = None
    generator: torch.Generator | None = None
    progress: bool = False


# Mixtures of the cube's own cells, from a fixed seed.
OWN_CELLS = NullSource()


@dataclass(frozen=True)
class Threshold:
    """What a statistic has to exceed.

    Attributes:
        level_db: (D, S).
        statistic_db: (K, D, S), the statistic to hold against it, which may have been normalised along range.
        source: How it was set, in words.
        pfa: As given, or as the size of the cube set it.
        false_alarms: The rows of detections that chance alone would give, or None for a threshold given in dB.
    """

    level_db: Tensor
    statistic_db: Tensor
    source: str
    pfa: float
    false_alarms: float | None


class Levels(NamedTuple):
    """The like-named fields of a `Threshold`."""

    level_db: Tensor
    statistic_db: Tensor
    source: str


@dataclass(frozen=True)
class CFAR:
    """From a statistic to its threshold. A subclass implements `levels`.

    Args:
        pfa: For each range cell, Doppler bin and look. None sets it by the number of tests.
    """

    pfa: float | None

    smallest_pfa: ClassVar[float] = 0.0

    def __call__(self, statistic: Statistic, filters: Filters, null: NullSource = OWN_CELLS) -> Threshold:
        pfa = self.pfa_for(statistic, filters)
        expected = expected_rows(filters.cpi, statistic, pfa, filters.solver.dictionary.array)
        return Threshold(*self.levels(statistic, filters, pfa, null), pfa, expected)

    def levels(self, statistic: Statistic, filters: Filters, pfa: float, null: NullSource) -> Levels:
        raise NotImplementedError

    def pfa_for(self, statistic: Statistic, filters: Filters) -> float:
        if self.pfa is not None:
            return self.pfa
        pfa, array = HIGHEST_PFA, filters.solver.dictionary.array
        for _ in range(2):  # The number of independent tests grows slowly as the Pfa falls.
            pfa = min(HIGHEST_PFA, pfa * FALSE_ROWS / expected_rows(filters.cpi, statistic, pfa, array))
        return max(float(f"{pfa:.0e}"), self.smallest_pfa)


@dataclass(frozen=True)
class FixedThreshold(CFAR):
    """One `level_db` everywhere. The `pfa` then only says which returns count as strong."""

    level_db: float

    def __call__(self, statistic: Statistic, filters: Filters, null: NullSource = OWN_CELLS) -> Threshold:
        level_db = torch.full_like(statistic.statistic_db[0], self.level_db)
        source = f"{self.level_db:g} dB, as given"
        return Threshold(level_db, statistic.statistic_db, source, self.pfa_for(statistic, filters), None)

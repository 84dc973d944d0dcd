"""A cube made ready for detection, and what was wrong with it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.detection.placement import Value, moved
from torchstap.detection.screening.gathering import Gathered
from torchstap.interference.training_cells import ADJACENT, Neighbours
from torchstap.model import Array


class Finding(NamedTuple):
    """Something that is wrong with a cube.

    Attributes:
        kind: "zero_cube", "blanked_cells", "lost_pulses", "interfered_pulses", "dead_channels", "clipping",
            "oversampling", "noise_power", "late_channels", "redundant_channels", "pulse_gains", "pulse_phases",
            "removed_doppler", "breaks", "spikes" or "uneven_pulses"; from later stages, "calibration", "array",
            "model", "range", "ambiguity", "narrow_interference", "unlisted", "sensitivity" or "residue".
        value: The cells, pulses, channels or Doppler bins, counted from 0, or a number.
        message: The warning.
    """

    kind: str
    value: list[int] | float
    message: str


class Repairs(NamedTuple):
    """What made the pulses a stationary train.

    Attributes:
        level: (N,), the gains that were divided out, as a taper's. The highest is 1.
        removed: (N, ·), orthonormal: the sequences of pulses that had been taken out, and were filled in.
        breaks: The pulses that did not follow the one before.
        renewed: How many pulses after those hold nothing of a target.
        spikes: (range, N), true for a sample that was replaced.
        uneven: The pulses that the others still do not predict.
    """

    level: Tensor
    removed: Tensor
    breaks: tuple[int, ...]
    renewed: int
    spikes: Tensor
    uneven: tuple[int, ...]

    @property
    def mended(self) -> set[int]:
        """The range cells in which a target is no longer a pure tone."""
        everywhere = bool(self.removed.numel() or self.breaks or self.uneven)
        return set((self.spikes.any(1) | everywhere).nonzero()[:, 0].tolist())


@dataclass(frozen=True)
class Inspection:
    """A cube made ready for detection.

    Attributes:
        cube: (K, N, M), the cells that hold data, with zeros in the pulses that are left out. Each strong target is
            confined to the cell of its peak.
        kept: (range,), true for those cells.
        noise_power: As given, or else as estimated.
        noise_floor: The estimate, or the given power if that is higher or the cube is too small.
        gain_phase: (M,), the known calibration or ones, with zeros on dead channels.
        pulse_phase: (N,), as estimated. `cube` still has them.
        missing: The pulses that are left out.
        neighbours: Which cells train which.
        samples_per_cell: Range samples to a resolution cell.
        findings: What a user should know.
        measured_noise: The estimate, also where the noise power was given.
        noise_levels: (K,), each cell's noise over `noise_power`, if that changes along range. `cube` is divided by it.
        array: As given. None is a uniform line.
        echoes: Those targets, with what was taken out of the other cells; and any narrow interference.
        repairs: What was undone in `cube`.
        scored_on: The GPU that scores the cells, if this is a copy on the host.
    """

    cube: Tensor
    kept: Tensor
    noise_power: float
    noise_floor: float
    gain_phase: Tensor
    pulse_phase: Tensor
    missing: tuple[int, ...] = ()
    neighbours: Neighbours = ADJACENT
    samples_per_cell: float = 1.0
    findings: tuple[Finding, ...] = ()
    measured_noise: float | None = None
    noise_levels: Tensor | None = None
    array: Array | None = None
    echoes: Gathered = field(default_factory=Gathered)
    repairs: Repairs | None = None
    scored_on: torch.device | None = None

    def sent(self, value: Value) -> Value:
        """`value` on the device that scores the cells."""
        return value if self.scored_on is None else moved(value, self.scored_on)

    def fetched(self, value: Value) -> Value:
        """`value` back beside `cube`."""
        return value if self.scored_on is None else moved(value, self.cube.device)

    def original(self, cells: Iterable[int]) -> list[int]:
        """The numbers that the `cells` of `cube` had before any were left out."""
        numbers = self.kept.nonzero().flatten().tolist()
        return [numbers[cell] for cell in cells]

    def name_cells(self, cells: Sequence[int]) -> str:
        """Some rising `cells` of `cube` in words, by those numbers: "cells 0 to 29 and 64"."""
        runs = [list(run) for _, run in groupby(enumerate(cells), key=lambda pair: pair[1] - pair[0])]
        *others, last = (" to ".join(map(str, self.original(sorted({run[0][1], run[-1][1]})))) for run in runs)
        return f"cell{'s' * (len(cells) > 1)} {', '.join(others)}{' and ' * bool(others)}{last}"

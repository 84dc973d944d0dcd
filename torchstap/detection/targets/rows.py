"""One row of the list that `detect` returns."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, astuple, dataclass

import torch
from torch import Tensor

from torchstap.model import Array

LEADING_FIELDS = ("range_cell", "doppler", "spatial", "statistic_db", "threshold_db")


@dataclass(frozen=True, order=True)
class Detection:
    """One target. `range_cell` counts from 0, and the frequencies are normalised.

    Attributes:
        snr_db: The estimated SNR per element and pulse.
        range_position: Its range in cells, as a fraction. Of a target that fills or crosses several, their middle.
        extent_cells: How many it fills or crosses. A point has 1, wherever it lies.
        azimuth_deg: From +y towards +x. A line gives its angle from broadside, which is the azimuth only at
            elevation 0. It is NaN where it cannot be known.
        elevation_deg: Up is positive. It is NaN where it cannot be known, as on a level line.
        ambiguous_with: Other (azimuth_deg, elevation_deg) in view that fit the target as well.
        direction: As a unit vector, for any array but a uniform line.
    """

    range_cell: int
    doppler: float
    spatial: float
    statistic_db: float
    threshold_db: float
    _: KW_ONLY
    snr_db: float = math.nan
    range_position: float = math.nan
    extent_cells: int = 1
    azimuth_deg: float = math.nan
    elevation_deg: float = math.nan
    ambiguous_with: tuple[tuple[float, float], ...] = ()
    direction: tuple[float, ...] | None = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Detection) and _without_nan(astuple(self)) == _without_nan(astuple(other))

    def __hash__(self) -> int:
        return hash(_without_nan(astuple(self)))

    def __repr__(self) -> str:
        angles = () if self.direction is None else ("azimuth_deg", "elevation_deg")
        shown = (*LEADING_FIELDS, "snr_db", "range_position", "extent_cells", *angles)
        others = f", ambiguous_with={in_words(self.ambiguous_with)}" if self.ambiguous_with else ""
        return f"Detection({', '.join(f'{name}={round(getattr(self, name), 4)}' for name in shown)}{others})"


def _without_nan(value: object) -> object:
    """None in place of each NaN, so that two rows agree on an angle that neither knows."""
    if isinstance(value, tuple):
        return tuple(map(_without_nan, value))
    return None if isinstance(value, float) and math.isnan(value) else value


def looks_of(rows: Sequence[Detection]) -> Tensor:
    """The look of each row, on the CPU."""
    return torch.tensor([row.direction or row.spatial for row in rows], dtype=torch.float64)


def lies_at(row: Detection, range_cell: int, doppler: float, look: Tensor, pulses: int, array: Array) -> bool:
    """Whether `row` is in that cell, and within a resolution cell of that Doppler and `look`."""
    near = row.range_cell == range_cell and abs(math.remainder(row.doppler - doppler, 1)) < 1 / pulses
    return near and bool(array.sky.apart(looks_of([row]), look) < 1)


def in_words(directions: Sequence[tuple[float, float]]) -> str:
    """As "(azimuth, elevation)" in degrees, without an angle that is not known."""
    return " ".join(f"({', '.join(f'{angle:.1f}' for angle in pair if not math.isnan(angle))})" for pair in directions)

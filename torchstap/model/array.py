"""What the array is: where its elements lie, and how its channels answer a wave."""

import json
import math
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstap.model.directions import View, unit_vectors
from torchstap.model.pattern import Pattern, azimuth_span, fit_pattern, fit_positions
from torchstap.model.sky import Directions, Frequencies
from torchstap.model.steering import steering
from torchstap.support.checks import InputError, check_choice, check_count, check_positive
from torchstap.support.devices import resident
from torchstap.support.execution import lasting

HALF_WAVE = 0.5
# Elements within this many wavelengths of even places make a uniform line. The phase error is then below −80 dB.
EVEN = 1e-5
PLANES = {"xz": [0, 2], "xy": [0, 1], "yz": [1, 2]}
# A table that predicts its own rows worse than this is no smooth function of direction.
WORST_TABLE_DB, FEWEST_ROWS = -10.0, 5

Limits = float | Sequence[float] | None


class Array:
    """An antenna array of any shape.

    An element at p answers a wave from the unit direction u with exp(+j2π p·u). An array cannot be changed.

    Args:
        positions: (M, 3) in wavelengths, in the order of the channels: x along the array, y to broadside and z up.
        azimuth_deg: The (low, high) limits of where echoes can come from, counted from +y towards +x.
        elevation_deg: Likewise, with up positive. One value is a ring, such as the ground's at one range.
        mixing: (M, M), from the elements to the channels: their gains, and their coupling.
        pattern: Each element's gain over the directions. `from_table` fits it.
        spacing: A spatial frequency is this times the cosine from the x axis. By default it is that of a uniform
            line along x, and half a wavelength for any other array.

    Attributes:
        uniform: Whether it is an ideal, uniform line along x, in rising order and without limits.
    """

    def __init__(
        self,
        positions: Any,
        *,
        azimuth_deg: Limits = None,
        elevation_deg: Limits = None,
        mixing: Any = None,
        pattern: Pattern | None = None,
        spacing: float | None = None,
    ) -> None:
        self._positions = _numbers("positions", positions, torch.float64, "(element, 3)", (None, 3))
        self.elements = len(self._positions)
        self.view = View.of(azimuth_deg, elevation_deg)
        self.pattern = pattern
        square = (self.elements, self.elements)
        self.mixing = None if mixing is None else _numbers("mixing", mixing, torch.complex128, str(square), square)
        offsets = self._positions - self._positions[0]
        if self.elements > 1 and offsets.abs().max() < EVEN:
            raise InputError("all the elements lie at one place; check the positions and their unit")
        step = offsets[-1, 0].item() / (self.elements - 1) if self.elements > 1 else HALF_WAVE
        offsets[:, 0] -= step * torch.arange(self.elements, dtype=torch.float64)
        even = step > 0 and bool(offsets.abs().max() < EVEN)
        self.spacing = check_positive("spacing", spacing) if spacing is not None else step if even else HALF_WAVE
        ideal = self.mixing is None and pattern is None and not any(self.view)
        self.uniform = even and ideal and (self.elements == 1 or abs(self.spacing - step) < EVEN)

    @classmethod
    def linear(cls, elements: int | Sequence[float], spacing: float = HALF_WAVE, **options: Any) -> "Array":
        """A line along x, from the origin.

        Args:
            elements: Their number; or for a line with gaps their places in spacings, such as [0, 1, 4, 6].
            spacing: In wavelengths.
            **options: Those of `Array`.
        """
        if isinstance(elements, Integral):
            elements = range(check_count("elements", elements))
            options = {"spacing": spacing} | options
        places = _numbers("elements", elements, torch.float64, "a number or a list of places", (None,))
        return cls(torch.nn.functional.pad(check_positive("spacing", spacing) * places[:, None], (0, 2)), **options)

    @classmethod
    def planar(
        cls, columns: int, rows: int, spacing: float | Sequence[float] = HALF_WAVE, plane: str = "xz", **options: Any
    ) -> "Array":
        """A rectangle about the origin. The channels run along a row first, and both ways with the axes.

        Args:
            columns: Elements along the plane's first axis.
            rows: Along its second.
            spacing: In wavelengths, or one for each axis.
            plane: "xz" stands upright and faces broadside, "xy" lies level, and "yz" faces along x.
            **options: Those of `Array`.
        """
        steps = spacing if isinstance(spacing, Sequence) and len(spacing) == 2 else (spacing, spacing)
        first, second = (
            check_positive("spacing", step) * (torch.arange(check_count(name, count)).double() - (count - 1) / 2)
            for name, count, step in zip(("columns", "rows"), (columns, rows), steps, strict=True)
        )
        return cls(_in_plane(torch.cartesian_prod(second, first).flip(1), plane), **options)

    @classmethod
    def circular(cls, elements: int, radius: float | None = None, plane: str = "xy", **options: Any) -> "Array":
        """A circle about the origin. In the level plane, it starts at broadside and goes on in rising azimuth.

        Args:
            elements: Their number.
            radius: In wavelengths. None puts neighbours half a wavelength apart.
            plane: As for `planar`.
            **options: Those of `Array`.
        """
        turns = 2 * math.pi * torch.arange(check_count("elements", elements, 3)).double() / elements
        radius = HALF_WAVE / 2 / math.sin(math.pi / elements) if radius is None else check_positive("radius", radius)
        return cls(_in_plane(radius * torch.stack([turns.sin(), turns.cos()], 1), plane), **options)

    @classmethod
    def from_table(cls, table: Any, azimuth_deg: Any, elevation_deg: Any = 0.0, positions: Any = None) -> "Array":
        """From measured steering vectors. It answers between them too, and its view is what the table spans.

        Args:
            table: (K, M) complex, a row for each direction. Each row's own gain and phase do not matter.
            azimuth_deg: (K,).
            elevation_deg: (K,), or one for all.
            positions: (M, 3), if known. Otherwise they are fitted, for which no channel may turn by half a cycle
                against another between neighbouring rows.
        """
        table = _numbers("the table", table, torch.complex128, "(direction, element)", (None, None))
        azimuth = _numbers("azimuth_deg", azimuth_deg, torch.float64, f"({len(table)},), like the table", (len(table),))
        elevation = np.full(len(table), elevation_deg) if np.ndim(elevation_deg) == 0 else elevation_deg
        elevation = _numbers("elevation_deg", elevation, torch.float64, f"({len(table)},)", (len(table),))
        view = View.of(azimuth_span(azimuth), [elevation.min().item(), elevation.max().item()])
        if len(table) < FEWEST_ROWS or not table.any(1).all() or not table.imag.any():
            raise InputError(f"a table needs {FEWEST_ROWS} directions or more, with complex values and no row of zeros")
        directions = unit_vectors(azimuth, elevation)
        shape = (table.shape[1], 3)
        positions = fit_positions(table, directions) if positions is None else positions
        positions = _numbers("positions", positions, torch.float64, f"{shape}, like the table", shape)
        pattern = fit_pattern(table, directions, positions)
        if pattern.error_db > WORST_TABLE_DB:
            raise InputError(
                f"the table's rows predict each other only to {pattern.error_db:.0f} dB; check that it has a row for "
                "each direction and angles in degrees, and if its steps are wide, give the positions too"
            )
        return cls(positions, **view._asdict(), pattern=pattern)

    @property
    def positions(self) -> Tensor:
        """(M, 3) in wavelengths."""
        return self._positions.clone()

    @cached_property
    def sky(self) -> Frequencies | Directions:
        """The directions that it tells apart, as looks."""
        return Frequencies(self.elements, self.spacing) if self.uniform else self.geometry

    @cached_property
    def geometry(self) -> Directions:
        """`sky` in unit vectors, for a uniform line too."""
        with lasting():
            return Directions(self._positions, self.spacing, self.view)

    def steering(self, azimuth_deg: Any, elevation_deg: Any = 0.0) -> Tensor:
        """The channels' response (..., M) in complex128. The two angles broadcast."""
        return self.answer(unit_vectors(azimuth_deg, elevation_deg))

    def response(self, looks: Tensor) -> Tensor:
        """The channels' response (..., M) to looks of its `sky`."""
        return steering(looks, self.elements) if self.uniform else self.answer(looks)

    def answer(self, directions: Tensor, displacement: Tensor | None = None) -> Tensor:
        """The response (..., K, M) to `directions` (..., K, 3), with the elements moved by (..., M, 3)."""
        field = self.field(directions, displacement)
        return field if self.mixing is None else field @ resident(self.mixing, field.device).T

    def field(self, directions: Tensor, displacement: Tensor | None = None) -> Tensor:
        """`answer` at the elements, before the `mixing`."""
        directions = directions.double()
        positions = resident(self._positions, directions.device)
        phase = 2 * math.pi * (directions @ (positions if displacement is None else positions + displacement).mT)
        field = torch.complex(phase.cos(), phase.sin())
        return field if self.pattern is None else field * self.pattern(directions)

    def as_looks(self, spatial: Tensor) -> Tensor:
        """Looks from spatial frequencies (S,). Looks are returned as they are."""
        return spatial if spatial.ndim > 1 else self.sky.at(spatial)

    def neighbours(self, reach: float = 1.2) -> Tensor:
        """(M, M), true for two elements within `reach` times the distance from one of them to its nearest."""
        distance = torch.cdist(self._positions, self._positions).fill_diagonal_(math.inf)
        near = distance <= reach * distance.amin(1, keepdim=True).nan_to_num(posinf=0) + EVEN
        return near | near.T

    def within(self, azimuth_deg: Limits = None, elevation_deg: Limits = None) -> "Array":
        """The same array with these limits. None leaves one as it is."""
        limits = {"azimuth_deg": azimuth_deg, "elevation_deg": elevation_deg}
        return self._with(**{name: value for name, value in limits.items() if value is not None})

    def adjusted(self, displacement: Tensor, mixing: Tensor) -> "Array":
        """With the elements moved by `displacement` (M, 3), and a further `mixing` (M, M) of the channels."""
        displacement = displacement.detach().cpu()
        mixing = mixing.detach().cpu().to(torch.complex128)
        return self._with(
            positions=self._positions + displacement, mixing=mixing if self.mixing is None else mixing @ self.mixing
        )

    def is_like(self, other: "Array", unmixed: bool = False) -> bool:
        """Whether the two answer every wave alike and have the same view; with `unmixed`, also if this one's own
        mixing is all that differs.
        """
        if unmixed and other.mixing is None:
            return self._with(mixing=None).is_like(other)
        if (self.elements, self.view) != (other.elements, other.view):
            return False
        probes = unit_vectors([-71.0, -8.0, 33.0, 140.0], [-52.0, 5.0, 27.0, -13.0])
        return torch.allclose(self.answer(probes), other.answer(probes), atol=1e-4)

    def _with(self, **changes: Any) -> "Array":
        own = {name: getattr(self, name) for name in ("positions", "mixing", "pattern", "spacing")}
        return Array(**own | self.view._asdict() | changes)

    def record(self) -> dict[str, Any]:
        """All of it in numbers, lists and dicts, which is how files hold it."""

        def plain(value: Any) -> Any:
            if not isinstance(value, Tensor):
                return value
            return (torch.view_as_real(value) if value.is_complex() else value).tolist()

        pattern = self.pattern and {name: plain(value) for name, value in self.pattern._asdict().items()}
        limits = {name: span and list(span) for name, span in self.view._asdict().items()}
        parts = {"mixing": plain(self.mixing), "pattern": pattern, "spacing": self.spacing}
        return {"positions": plain(self._positions), **limits, **parts}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Array":
        def joined(pairs: Any) -> Tensor:
            return torch.view_as_complex(torch.tensor(pairs, dtype=torch.float64))

        try:
            values = dict(record)
            if values.get("mixing") is not None:
                values["mixing"] = joined(values["mixing"])
            if (pattern := values.get("pattern")) is not None:
                centres = torch.tensor(pattern["centres"], dtype=torch.float64)
                values["pattern"] = Pattern(**pattern | {"centres": centres, "weights": joined(pattern["weights"])})
            return cls(**values)
        except (TypeError, KeyError, RuntimeError) as error:
            raise InputError(f"this is no record of an array: {error}") from None

    @cached_property
    def _key(self) -> str:
        with lasting():
            return json.dumps(self.record())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Array) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("sky", "geometry", "_key")}

    def __str__(self) -> str:
        if self.uniform:
            return f"a uniform line of {self.elements} elements, {self.spacing:.3g} wavelengths apart"
        kind = "measured " if self.pattern else "calibrated " if self.mixing is not None else ""
        return f"a {kind}{('line', 'plane', 'volume')[self.geometry.rank - 1]} of {self.elements} elements"

    def __repr__(self) -> str:
        return f"Array({self})"


@lru_cache(maxsize=64)
def uniform_line(elements: int, spacing: float = HALF_WAVE) -> Array:
    """What stands in where no array is given."""
    return Array.linear(elements, spacing)


def check_array(array: object, elements: int) -> Array:
    """Return `array`, which has so many elements; or for None a `uniform_line`."""
    if array is None:
        return uniform_line(elements)
    if not isinstance(array, Array):
        raise InputError(f"array must be a torchstap.Array, got {type(array).__name__}; use Array(positions)")
    if array.elements != elements:
        raise InputError(f"the array has {array.elements} elements, and {elements} are expected")
    return array


def _in_plane(points: Tensor, plane: str) -> Tensor:
    positions = points.new_zeros(len(points), 3)
    positions[:, PLANES[check_choice("plane", plane, PLANES)]] = points
    return positions


def _numbers(name: str, value: Any, dtype: torch.dtype, axes: str, shape: tuple[int | None, ...]) -> Tensor:
    """A copy of `value` on the CPU. None in `shape` is any size but 0."""
    try:
        values = np.asarray(value.numpy(force=True) if isinstance(value, Tensor) else value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths; expected {axes}") from None
    if values.dtype.kind not in ("iufc" if dtype.is_complex else "iuf"):
        raise InputError(f"{name} must hold {'' if dtype.is_complex else 'real '}numbers, got {values.dtype}")
    sizes = zip(values.shape, shape, strict=False)
    if values.ndim != len(shape) or not values.size or any(want not in (None, got) for got, want in sizes):
        raise InputError(f"{name} has shape {values.shape}; expected {axes}")
    with lasting():
        tensor = torch.from_numpy(np.array(values, np.complex128 if dtype.is_complex else np.float64, order="C"))
    if not tensor.isfinite().all():
        raise InputError(
            f"{name} holds NaN or infinite values, the first in row {(~tensor.isfinite()).nonzero()[0, 0]}"
        )
    return tensor

"""From the axes of a stored array to (range, pulse, element)."""

import warnings
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchstap.io.arrays import Entry, join
from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.checks import DataWarning, InputError

ORDER = ("range", "pulse", "element")
# The names that stand for the pulse axis once it is transformed: with zero in the middle, and with zero first.
CENTRED, UNSHIFTED = "doppler", "unshifted_doppler"
# Clutter that has this many times the usual bin's power, and peaks at half the PRF, suggests the other of the two.
MISPLACED = 10.0


class Axes(NamedTuple):
    """The axes of one stored array.

    Attributes:
        names: In the file's order. A spare axis has None, and Doppler bins count as "pulse".
        shape: With any last axes of length 1 that MATLAB has dropped.
        doppler: How the pulse axis was named, if it holds Doppler bins.
    """

    names: list[str | None]
    shape: tuple[int, ...]
    doppler: str | None

    @classmethod
    def of(cls, path: Path, name: str, entry: Entry, axes: Sequence[str] | None) -> Self:
        """As the user's `axes` describe the array `name`."""
        shape = entry.shape
        if axes is None:
            longer = {4: "cpi,range,pulse,element", 5: "cpi,range,pulse,element,iq"}
            example = longer.get(sum(size > 1 for size in shape), "range,pulse,element")
            raise InputError(
                f"{path} holds '{name}' {shape} but does not name its axes; "
                f"add data.axes=[{example}], in the file's order"
            )
        given = lowered(axes)
        order = ["pulse" if axis in (CENTRED, UNSHIFTED) else axis for axis in given]
        if len(set(order)) != len(order) or not set(ORDER) <= set(order) <= {*ORDER, "cpi", "iq"}:
            raise InputError(
                "data.axes must name range, pulse and element once each, and may add cpi and iq, "
                f"or have doppler for pulse; got {axes}"
            )
        if entry.squeezed:
            shape += (1,) * (len(order) - len(shape))
        names = _placed(order, shape, f"'{name}' in {path}")
        if "iq" in names and shape[names.index("iq")] != 2:
            raise InputError(f"the iq axis must have size 2, but '{name}' in {path} has the shape {shape}")
        return cls(names, shape, next((axis for axis in given if axis in (CENTRED, UNSHIFTED)), None))

    @property
    def cpis(self) -> int:
        return self.shape[self.names.index("cpi")] if "cpi" in self.names else 1

    def arranged(self, path: Path, parts: list[NDArray]) -> Tensor:
        """One CPI, from the complex array or its two real `parts`, in native byte order and C order."""
        sizes = {name: size for name, size in zip(self.names, self.shape, strict=True) if name not in (None, "cpi")}
        parts, order = [part.reshape(*sizes.values()) for part in parts], list(sizes)
        if "iq" in order:
            parts = [half for part in parts for half in np.moveaxis(part, order.index("iq"), 0)]
            order.remove("iq")
        kinds = "".join(part.dtype.kind for part in parts)
        if len(parts) == 1 and kinds != "c":
            raise InputError(
                f"{path} holds real-valued data ({parts[0].dtype}), but I and Q are needed; "
                "add data.variable=[I,Q] for separate arrays, or name an iq axis in data.axes"
            )
        if len(parts) > 2 or (len(parts) == 2 and "c" in kinds):
            raise InputError(f"I and Q in {path} must be two real arrays; for a complex array, name no iq axis or pair")
        array = parts[0] if len(parts) == 1 else join(*parts)
        dtype = np.complex64 if array.dtype.itemsize == 8 else np.complex128
        return torch.from_numpy(np.require(array.transpose([order.index(axis) for axis in ORDER]), dtype, ["C", "W"]))

    def as_pulses(self, samples: Tensor) -> Tensor:
        """`samples` with any Doppler bins transformed back, at the same noise power."""
        if self.doppler is None:
            return samples
        bins = torch.fft.ifftshift(samples, 1) if self.doppler == CENTRED else samples
        power = squared_magnitude(bins).mean((0, 2))
        at_edge = abs(int(power.argmax()) - len(power) / 2) <= len(power) / 10
        if at_edge and power.max() > MISPLACED * power.median():
            other, where = (UNSHIFTED, "first") if self.doppler == CENTRED else (CENTRED, "middle")
            message = f"the clutter lies at half the PRF; if zero Doppler is the {where} bin, name the axis {other}"
            warnings.warn(message, DataWarning, stacklevel=2)
        return torch.fft.ifft(bins, dim=1, norm="ortho").contiguous()


def lowered(axes: Sequence[str]) -> list[str]:
    return [str(axis).lower() for axis in ([axes] if isinstance(axes, str) else axes)]


def _placed(order: list[str], shape: tuple[int, ...], array: str) -> list[str | None]:
    """A name for each axis, and None for those of length 1 that are spare."""
    readings: dict[tuple[int, ...], list[str | None]] = {}
    single = [axis for axis, size in enumerate(shape) if size == 1]
    for spare in combinations(single, len(shape) - len(order)) if len(shape) >= len(order) else ():
        named = iter(order)
        names = [None if axis in spare else next(named) for axis in range(len(shape))]
        readings[tuple(shape[names.index(name)] for name in order)] = names
    if len(readings) > 1:  # No cube has one range cell or one pulse, but it may have one element.
        axes = (order.index("range"), order.index("pulse"))
        readings = {sizes: names for sizes, names in readings.items() if all(sizes[axis] > 1 for axis in axes)}
    if len(readings) != 1 or 0 in shape:
        raise InputError(f"data.axes names {len(order)} axes, but {array} has the shape {shape}")
    return next(iter(readings.values()))

"""One factor of Φ as FFTs, with a separate transform in each lane, so that nothing is ever shuffled.

It evaluates the samples' polynomial by splitting z^n − c into factors, pass by pass. One FFT gives a tile of evenly
spaced bins. The shift of a tile is part of its twiddles, and the bins stay in the order in which they fall.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchstap.solvers.jie_adm.cpu.products import Give, Take
from torchstap.solvers.jie_adm.cpu.simd import Code, Complex, Index, Memory, Value

# In order of preference.
RADICES = (4, 2, 3, 5)


def _transform(values: list[Complex], sign: int) -> list[Complex]:
    """The DFT of a few values, with exp(sign · j2π/radix)."""
    radix = len(values)
    if radix == 2:
        return [values[0] + values[1], values[0] - values[1]]
    if radix == 4:
        even, odd = _transform(values[::2], sign), _transform(values[1::2], sign)
        return [even[0] + odd[0], even[1] + odd[1].turned(sign), even[0] - odd[0], even[1] - odd[1].turned(sign)]
    half = range(1, radix // 2 + 1)
    sums, differences = [values[i] + values[-i] for i in half], [values[i] - values[-i] for i in half]
    out = [sum(sums, values[0])] * radix
    for t in half:
        angles = [2 * math.pi * i * t / radix for i in half]
        cosine = sum((s * math.cos(a) for s, a in zip(sums, angles, strict=True)), values[0])
        first, *rest = (d * math.sin(a) for d, a in zip(differences, angles, strict=True))
        sine = sum(rest, first).turned(sign)
        out[t], out[-t] = cosine + sine, cosine - sine
    return out


def _split(values: list[Complex], twiddles: list[Complex]) -> list[Complex]:
    return _transform([values[0], *(value * turn for value, turn in zip(values[1:], twiddles, strict=True))], -1)


def _join(values: list[Complex], twiddles: list[Complex]) -> list[Complex]:
    """The adjoint of `_split`."""
    first, *rest = _transform(values, 1)
    return [first, *(value * turn.conjugate() for value, turn in zip(rest, twiddles, strict=True))]


@dataclass(frozen=True)
class Fourier:
    """Like `Product`, by passes of these `radices`. Their product holds the samples and divides the bins."""

    length: int
    bins: int
    radices: tuple[int, ...]
    centre = 0

    @property
    def group(self) -> int:
        return self.radices[-1]

    def frequencies(self) -> NDArray:
        return self._tables()[1].ravel()

    def _tables(self) -> tuple[NDArray, NDArray]:
        """For each tile, the twiddles of each block of each pass in turn, and its bins.

        A block of `size` samples is the polynomial modulo z^size − exp(−j2π · bin · size / bins).
        """
        size = math.prod(self.radices)
        bins, turns = np.arange(self.bins // size)[:, None], []
        for radix in self.radices:
            step, size = self.bins // size, size // radix
            turns.append((bins[..., None] * size * np.arange(1, radix)).reshape(len(bins), -1))
            bins = (bins[..., None] + step * np.arange(radix)).reshape(len(bins), -1)
        return np.exp(-2j * np.pi * np.concatenate(turns, 1) / self.bins), bins

    def sweep(self, code: Code, source: tuple[Memory, Take] | None, target: tuple[Memory, Give] | None) -> None:
        """As `Product.sweep`. The last pass, the taking, the giving and the first pass back are one loop."""
        size = math.prod(self.radices)
        last = len(self.radices) - 1
        table = code.table(self._tables()[0].view(float))
        inward, middle, outward = (code.scratch(size) for _ in range(3))

        def twiddles(index: int, block: Index) -> list[Complex]:
            count = self.radices[index] - 1
            first = tile * (size - 1) + math.prod(self.radices[:index]) - 1 + block * count
            return [(table + 2 * first).complex_item(i) for i in range(count)]

        def run(index: int, forward: bool) -> None:
            radix = self.radices[index]
            stride = math.prod(self.radices[index + 1 :])
            for block in code.range(size // radix // stride):
                turns = twiddles(index, block)
                for sample in code.range(stride):
                    first = block * (radix * stride) + sample
                    rows = (inward if forward and not index else middle).from_row(first)
                    values = (_split if forward else _join)([rows[i * stride] for i in range(radix)], turns)
                    rows = (middle if forward or index else outward).from_row(first)
                    for i, value in enumerate(values):
                        rows[i * stride] = value if forward or index else value + rows[i * stride]

        def analyse(block: Value) -> list[Value]:
            if not source:
                return []
            values = _split([middle.from_row(block * self.group)[i] for i in range(self.group)], twiddles(last, block))
            return source[1](tile * size + block * self.group, values)

        for row in code.range(size):
            outward[row] = code.zero
        if source:
            for row in code.range(self.length):
                inward[row] = source[0][row]
            for row in code.range(self.length, size) if size > self.length else ():
                inward[row] = code.zero
        for tile in code.range(self.bins // size):
            for index in range(last) if source else ():
                run(index, forward=True)
            for block, taken in code.one_ahead(size // self.group, analyse):
                if target:
                    values = _join(target[1](tile * size + block * self.group, taken), twiddles(last, block))
                    for i, value in enumerate(values):
                        middle.from_row(block * self.group)[i] = value
            for index in reversed(range(last)) if target else ():
                run(index, forward=False)
        if target:
            for row in code.range(self.length):
                target[0][row] = outward[row]

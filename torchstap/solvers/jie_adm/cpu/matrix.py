"""The spatial factor of any array, as a complex matrix product. Its entries are data, so one routine serves all."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchstap.solvers.jie_adm.cpu.products import Give, Take
from torchstap.solvers.jie_adm.cpu.simd import REGISTERS, Code, Complex, Memory, Value


def _add_product(sums: list[Value], index: int, value: Complex, entry: Complex) -> None:
    """Four terms in a row, so that each is one fused instruction."""
    real, imag = sums[2 * index : 2 * index + 2]
    sums[2 * index] = real + value.real * entry.real - value.imag * entry.imag
    sums[2 * index + 1] = imag + value.real * entry.imag + value.imag * entry.real


@dataclass(frozen=True)
class Matrix:
    """Like `Product`, with the entries of `Workspace.matrix`. It analyses or synthesises, and never both at once."""

    length: int
    bins: int
    centre = 0
    # As many running sums as leave registers for one value and one entry.
    group = REGISTERS // 2 - 3

    def frequencies(self) -> NDArray:
        """The bins in their order. Slots that fill the last group repeat the first bins, and their entries are zero."""
        return np.arange(-(-self.bins // self.group) * self.group) - self.bins // 2

    def sweep(self, code: Code, source: tuple[Memory, Take] | None, target: tuple[Memory, Give] | None) -> None:
        entries, groups = code.array("matrix"), -(-self.bins // self.group)
        for group in code.range(groups) if source else ():
            assert source
            with code.sums(2 * self.group) as sums:
                for element in code.range(self.length):
                    value = source[0][element]
                    first = entries + 2 * (group * (self.group * self.length) + element)
                    for i in range(self.group):
                        _add_product(sums, i, value, first.complex_item(i * self.length).conjugate())
            source[1](group * self.group, [Complex(*sums[i : i + 2]) for i in range(0, len(sums), 2)])
        for chosen in np.array_split(np.arange(self.length), -(-self.length // self.group)) if target else ():
            assert target
            with code.sums(2 * len(chosen)) as sums:
                for group in code.range(groups):
                    first = entries + group * (2 * self.group * self.length)
                    for slot, value in enumerate(target[1](group * self.group, [])):
                        for i, element in enumerate(chosen.tolist()):
                            _add_product(sums, i, value, first.complex_item(slot * self.length + element))
            for i, element in enumerate(chosen.tolist()):
                target[0][element] = Complex(*sums[2 * i : 2 * i + 2])

"""One factor of Φ as a real matrix product, at an eighth of the complex one's cost.

Count the samples from the middle one. Frequencies +f and −f then share the sum C over the cosines, and differ in
the sign of the sum S over the sines. Half a cycle further on, the terms of the odd samples change sign too. So
four partial sums give four bins. With an odd number of bins there is no such half, and two sums give two bins.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchstap.solvers.jie_adm.cpu.simd import REGISTERS, Code, Complex, Memory, Value

# Given the first slot of a group of bins and their values, it returns what the matching `Give` needs.
Take = Callable[[Value, list[Complex]], list[Value]]
# Given that slot and that result, it returns the values to synthesise from. The next group may have been taken.
Give = Callable[[Value, list[Value]], list[Complex]]
COSINE, SINE = range(2)


def _butterflies(values: list[Complex]) -> list[Complex]:
    """The Hadamard transform: from partial sums to bins, and as its own adjoint back again."""
    for _ in range(len(values) // 2):
        pairs = list(zip(values[::2], values[1::2], strict=True))
        values = [a + b for a, b in pairs] + [a - b for a, b in pairs]
    return values


@dataclass(frozen=True)
class Product:
    """Between `length` samples and `bins` frequencies, which it takes a `group` at a time."""

    length: int
    bins: int

    @property
    def group(self) -> int:
        return 2 if self.bins % 2 else 4

    @property
    def centre(self) -> int:
        """The sample at which every frequency has phase 0."""
        return self.length // 2

    def frequencies(self) -> NDArray:
        """In bins, for each slot. The groups at 0 and at a quarter of a cycle hold theirs twice."""
        first, half = np.arange(self.bins // self.group + 1), self.bins // 2
        return np.stack([first, -first, half + first, half - first][: self.group], 1).ravel()

    def sweep(self, code: Code, source: tuple[Memory, Take] | None, target: tuple[Memory, Give] | None) -> None:
        """Analyse the rows of `source` and synthesise those of `target`, a group of bins at a time."""
        terms = [(kind, shift) for kind in (COSINE, SINE) for shift in range(kind, self.centre + 1)]
        terms.sort(key=self._sum_of)
        angles = 2 * np.pi * self.frequencies()[:: self.group] / self.bins
        weights = code.table(np.stack([(np.cos, np.sin)[kind](angles * shift) for kind, shift in terms], 1))
        folded, partial = code.scratch(len(terms)), code.scratch(len(angles) * self.group)

        def weighted(value: Complex, group: Value, term: int) -> Complex:
            return value * (weights + group * len(terms)).item(term) if terms[term][1] else value

        def analyse(group: Value) -> list[Value]:
            if not source:
                return []
            sums: dict[int, Complex] = {}
            for term in range(len(terms)):
                which = self._sum_of(terms[term])
                value = weighted(folded[term], group, term)
                sums[which] = sums[which] + value if which in sums else value
            values = _butterflies([sums.get(which, code.zero) for which in range(self.group)])
            return source[1](group * self.group, values)

        if source:
            self._fold(code, source[0], folded, terms)
        if not target:
            for group in code.range(len(angles)):
                analyse(group)
            return
        for group, taken in code.one_ahead(len(angles), analyse):
            for which, value in enumerate(_butterflies(target[1](group * self.group, taken))):
                partial.from_row(group * self.group)[which] = value
        passes = -(-len(terms) // (REGISTERS // 2 - 2))
        for chosen in np.array_split(np.arange(len(terms)), passes):
            with code.sums(2 * len(chosen)) as parts:
                for group in code.range(len(angles)):
                    for i, term in enumerate(chosen.tolist()):
                        value = partial.from_row(group * self.group)[self._sum_of(terms[term])]
                        value = Complex(*parts[2 * i : 2 * i + 2]) + weighted(value, group, term)
                        parts[2 * i : 2 * i + 2] = value.real, value.imag
            for i, term in enumerate(chosen.tolist()):
                folded[term] = Complex(*parts[2 * i : 2 * i + 2])
        self._unfold(folded, target[0], terms)

    def _sum_of(self, term: tuple[int, int]) -> int:
        """Which partial sum a term belongs to."""
        kind, shift = term
        return kind + 2 * (shift % 2) * (self.group == 4)

    def _fold(self, code: Code, source: Memory, folded: Memory, terms: list[tuple[int, int]]) -> None:
        folded[terms.index((COSINE, 0))] = source[self.centre]
        for shift in range(1, self.centre + 1):
            early = source[self.centre - shift]
            cosine = terms.index((COSINE, shift))
            sine = terms.index((SINE, shift))
            late = source[self.centre + shift] if self.centre + shift < self.length else code.zero
            folded[cosine] = late + early
            folded[sine] = Complex(late.imag - early.imag, early.real - late.real)

    def _unfold(self, folded: Memory, target: Memory, terms: list[tuple[int, int]]) -> None:
        target[self.centre] = folded[terms.index((COSINE, 0))]
        for shift in range(1, self.centre + 1):
            cosine = folded[terms.index((COSINE, shift))]
            sine = folded[terms.index((SINE, shift))].turned(1)
            target[self.centre - shift] = cosine - sine
            if self.centre + shift < self.length:
                target[self.centre + shift] = cosine + sine

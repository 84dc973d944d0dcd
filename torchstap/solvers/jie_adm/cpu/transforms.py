"""The routines of the spatial factor, between one block's samples and its rows. Each takes the block's number."""

from collections.abc import Iterator
from dataclasses import replace

from torchstap.solvers.jie_adm.cpu.factors import Factor, bins_of
from torchstap.solvers.jie_adm.cpu.simd import Code, Complex, Index, Memory, Value, transposed
from torchstap.solvers.jie_adm.cpu.workspace import PASSING, SAMPLE_FIELDS


class _Spectrum:
    """The spatial bins of one vector of samples, in their natural order, and before them a row for repeated slots."""

    def __init__(self, code: Code, spatial: Factor) -> None:
        self.code = code
        self.spatial = spatial
        self.squares = -(-spatial.bins // code.width)
        self.bins = code.scratch(1 + self.squares * code.width).from_row(1)
        self.offsets = code.table(2 * code.width * bins_of(spatial))
        for row in (-1, *range(spatial.bins, self.squares * code.width)):
            self.bins[row] = code.zero

    def slot(self, first: Value, index: int) -> Memory:
        return self.bins + (self.offsets + first).item(index)

    def vectors(self) -> Iterator[tuple[Memory, Memory]]:
        """Loop over the block's vectors of samples: what is passing, as a row for each element, and their `starts`."""
        code, fields = self.code, len(SAMPLE_FIELDS)
        count = code.number("vectors")
        starts = code.array("starts", integers=True)
        for vector in code.range(count):
            first = (code.arguments[0] * count + vector) * (self.spatial.length * fields)
            passing = code.array("samples").from_row(first + PASSING)
            yield replace(passing, step=2 * code.width * fields), starts + vector * code.width

    def planes(self, square: Index) -> Iterator[tuple[list[Memory], Memory]]:
        """Loop over the real and the imaginary part of W bins: where each bin lies here, and the first in `rows`."""
        code = self.code
        for part in code.range(2):
            first = self.bins.from_row(square * code.width) + part * code.width
            yield (
                [first.from_row(row) for row in range(code.width)],
                code.array("rows") + (part * code.number("stride") + square * code.width),
            )


def spatial_adjoint(code: Code, spatial: Factor) -> None:
    def keep(first: Value, values: list[Complex]) -> list[Value]:
        for index, value in enumerate(values):
            spectrum.slot(first, index)[0] = value
        return []

    spectrum = _Spectrum(code, spatial)
    for passing, starts in spectrum.vectors():
        spatial.sweep(code, (passing, keep), None)
        # The last bins overhang the next snapshot's first ones, so they are written before them.
        for done in code.range(spectrum.squares):
            for bins, rows in spectrum.planes(done * -1 + (spectrum.squares - 1)):
                for lane, value in enumerate(transposed([place.read() for place in bins])):
                    (rows + starts.item(lane)).write(value)


def spatial_synthesis(code: Code, spatial: Factor) -> None:
    def fetch(first: Value, _: list[Value]) -> list[Complex]:
        return [spectrum.slot(first, index)[0] for index in range(spatial.group)]

    spectrum = _Spectrum(code, spatial)
    for passing, starts in spectrum.vectors():
        for square in code.range(spectrum.squares):
            for bins, rows in spectrum.planes(square):
                values = transposed([(rows + starts.item(lane)).read() for lane in range(code.width)])
                for place, value in zip(bins, values, strict=True):
                    place.write(value)
        spatial.sweep(code, None, (passing, fetch))

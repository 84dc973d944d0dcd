"""An FFT along the pulses, with a spatial bin in each lane, so that nothing is ever shuffled.

It evaluates the pulses' polynomial by splitting z^n − c into factors, pass by pass. The shift of a tile's
frequencies is then part of the twiddles, and the bins stay in the order in which they fall.
"""

import math
from typing import Any

from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from torchstap.solvers.kernel.simd import VECTOR_BYTES, Vector, compiled, inlined, load, primitive, store

# In order of preference.
RADICES = (4, 2, 3, 5)


class _Complex:
    """A real and an imaginary vector, whose operators emit instructions."""

    def __init__(self, builder: Any, real: Any, imag: Any) -> None:
        self.builder, self.real, self.imag = builder, real, imag

    def _emit(self, instruction: str, real: Any, imag: Any) -> "_Complex":
        apply = getattr(self.builder, instruction)
        return _Complex(
            self.builder, *(apply(*pair, flags=["contract"]) for pair in ((self.real, real), (self.imag, imag)))
        )

    def __add__(self, other: "_Complex") -> "_Complex":
        return self._emit("fadd", other.real, other.imag)

    def __sub__(self, other: "_Complex") -> "_Complex":
        return self._emit("fsub", other.real, other.imag)

    def scaled(self, factor: Any) -> "_Complex":
        return self._emit("fmul", factor, factor)

    def turned(self, sign: int) -> "_Complex":
        """Times ±j."""
        real, imag = (
            (self.builder.fneg(self.imag), self.real) if sign > 0 else (self.imag, self.builder.fneg(self.real))
        )
        return _Complex(self.builder, real, imag)


def _transform(values: list[_Complex], sign: int, vector: Vector) -> list[_Complex]:
    """The DFT of a few values, with exp(sign · j2π/radix)."""
    radix = len(values)
    if radix == 2:
        return [values[0] + values[1], values[0] - values[1]]
    if radix == 4:
        even, odd = _transform(values[::2], sign, vector), _transform(values[1::2], sign, vector)
        return [even[0] + odd[0], even[1] + odd[1].turned(sign), even[0] - odd[0], even[1] - odd[1].turned(sign)]
    half = range(1, radix // 2 + 1)
    sums, differences = [values[i] + values[-i] for i in half], [values[i] - values[-i] for i in half]
    out = [sum(sums, values[0])] * radix
    for t in half:
        angles = [2 * math.pi * i * t / radix for i in half]
        cosine = sum((s.scaled(vector.constant(math.cos(a))) for s, a in zip(sums, angles, strict=True)), values[0])
        first, *rest = (d.scaled(vector.constant(math.sin(a))) for d, a in zip(differences, angles, strict=True))
        sine = sum(rest, first).turned(sign)
        out[t], out[-t] = cosine + sine, cosine - sine
    return out


def _pass(radix: int, adjoint: bool, accumulate: bool) -> Any:
    """Build `run(source, out, twiddles, blocks)`: one pass over contiguous samples (length, 2, W) in `blocks`."""

    @primitive
    def run(_: Any, source: Any, out: Any, twiddles: Any, blocks: Any) -> Any:
        vector, sign = Vector(out.dtype), 1 if adjoint else -1

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            arrays = [context.make_array(signature.args[i])(context, builder, arguments[i]) for i in range(3)]

            def offset(index: Any, scale: int, shift: int = 0) -> Any:
                return builder.add(builder.mul(index, cgutils.intp_t(scale)), cgutils.intp_t(shift))

            def places(which: int, sample: Any) -> list[Any]:
                shifts = (offset(sample, 2 * VECTOR_BYTES, part * VECTOR_BYTES) for part in (0, 1))
                return [cgutils.pointer_add(builder, arrays[which].data, shift) for shift in shifts]

            def read(which: int, sample: Any) -> _Complex:
                return _Complex(builder, *(vector.read(builder, place) for place in places(which, sample)))

            def twiddled(values: list[_Complex]) -> list[_Complex]:
                parts = zip(values[1:], factors[::2], factors[1::2], strict=True)
                return [values[0], *(v.scaled(real) + v.turned(-sign).scaled(imag) for v, real, imag in parts)]

            stride = builder.udiv(builder.extract_value(arrays[1].shape, 0), offset(arguments[3], radix))
            with cgutils.for_range(builder, arguments[3]) as block:
                entries = (offset(block.index, 2 * radix - 2, i) for i in range(2 * radix - 2))
                factors = [vector.broadcast(builder, builder.load(builder.gep(arrays[2].data, [i]))) for i in entries]
                with cgutils.for_range(builder, stride) as loop:
                    starts = (builder.mul(offset(block.index, radix, i), stride) for i in range(radix))
                    samples = [builder.add(start, loop.index) for start in starts]
                    values = [read(0, sample) for sample in samples]
                    values = _transform(values if adjoint else twiddled(values), sign, vector)
                    for sample, value in zip(samples, twiddled(values) if adjoint else values, strict=True):
                        total = value + read(1, sample) if accumulate else value
                        for place, part in zip(places(1, sample), (total.real, total.imag), strict=True):
                            vector.write(builder, place, part)

        return types.void(source, out, twiddles, types.intp), emit

    return run


def _any_pass(adjoint: bool, accumulate: bool = False) -> Any:
    four, two, three, five = (_pass(radix, adjoint, accumulate) for radix in RADICES)

    @inlined
    def run(radix: int, source: NDArray, out: NDArray, twiddles: NDArray, blocks: int) -> None:
        if radix == 4:
            four(source, out, twiddles, blocks)
        elif radix == 2:
            two(source, out, twiddles, blocks)
        elif radix == 3:
            three(source, out, twiddles, blocks)
        else:
            five(source, out, twiddles, blocks)

    return run


_split, _join, _join_and_add = _any_pass(False), _any_pass(True), _any_pass(True, accumulate=True)


@compiled
def add_spectrum(
    rows: NDArray, radices: NDArray, twiddles: NDArray, scratch: NDArray, start: NDArray, out: NDArray
) -> None:
    """out = start + one tile (2, P, 2, W) of the spectrum of `rows` (2P, 2, W)."""
    blocks = 1
    for radix in radices:
        _split(radix, rows if blocks == 1 else scratch, scratch, twiddles[blocks - 1 :], blocks)
        blocks *= radix
    for pair in range(blocks):
        cosine, sine = twiddles[blocks - 1 + pair, 0], twiddles[blocks - 1 + pair, 1]
        real, imag = load(scratch, (2 * pair + 1, 0, 0)), load(scratch, (2 * pair + 1, 1, 0))
        for part in range(2):
            store(out, (0, pair, part, 0), load(start, (0, pair, part, 0)) + load(scratch, (2 * pair, part, 0)))
        store(out, (1, pair, 0, 0), load(start, (1, pair, 0, 0)) + real * cosine - imag * sine)
        store(out, (1, pair, 1, 0), load(start, (1, pair, 1, 0)) + imag * cosine + real * sine)


@compiled
def synthesise(tile: NDArray, radices: NDArray, twiddles: NDArray, scratch: NDArray, rows: NDArray, add: bool) -> None:
    """The adjoint: write the pulses of `tile` to `rows`, or `add` them."""
    blocks = tile.shape[1]
    for pair in range(blocks):
        cosine, sine = twiddles[blocks - 1 + pair, 0], twiddles[blocks - 1 + pair, 1]
        real, imag = load(tile, (1, pair, 0, 0)), load(tile, (1, pair, 1, 0))
        for part in range(2):
            store(scratch, (2 * pair, part, 0), load(tile, (0, pair, part, 0)))
        store(scratch, (2 * pair + 1, 0, 0), real * cosine + imag * sine)
        store(scratch, (2 * pair + 1, 1, 0), imag * cosine - real * sine)
    for index in range(len(radices) - 1, -1, -1):
        blocks //= radices[index]
        if index == 0 and add:
            _join_and_add(radices[index], scratch, rows, twiddles, blocks)
        else:
            _join(radices[index], scratch, scratch if index else rows, twiddles[blocks - 1 :], blocks)

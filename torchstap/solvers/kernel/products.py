"""Small real matrix products whose sums stay in registers."""

from typing import Any

from numba import types
from numba.core import cgutils

from torchstap.solvers.kernel.simd import VECTOR_BYTES, Vector, inlined, primitive


def _tile(height: int, transposed: bool) -> Any:
    """Build `tile(left, right, start, out, skip, row)`, which computes `height` rows of a product from `row` on."""

    @primitive
    def tile(_: Any, left: Any, right: Any, start: Any, out: Any, skip: Any, row: Any) -> Any:
        vector = Vector(out.dtype)
        parts = [()] if out.ndim == 2 else [(0,), (1,)]

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            def array(position: int) -> Any:
                return context.make_array(signature.args[position])(context, builder, arguments[position])

            def address(position: int, *index: Any) -> Any:
                """Wherever the layout allows, offsets are constants and cost no instructions."""
                *outer, last = (cgutils.intp_t(i) if isinstance(i, int) else i for i in index)
                pointer, strides = (array(position).data, cgutils.unpack_tuple(builder, array(position).strides))
                if signature.args[position].layout == "C" and not (transposed and position == 0):
                    strides = [cgutils.intp_t(size * VECTOR_BYTES) for size in (2, 1)[-len(outer) :]]
                for i, stride in zip(outer, strides, strict=False):
                    pointer = cgutils.pointer_add(builder, pointer, builder.mul(i, stride))
                return builder.gep(pointer, [last])

            def initial(i: Any, part: tuple[int, ...]) -> Any:
                return vector.constant(-0.0) if start == types.none else vector.read(builder, address(2, i, *part, 0))

            rows = [builder.add(arguments[5], cgutils.intp_t(i)) for i in range(height)]
            sums = [[cgutils.alloca_once_value(builder, initial(i, part)) for part in parts] for i in rows]
            with cgutils.for_range(builder, builder.extract_value(array(1).shape, 0)) as loop:
                k = builder.add(loop.index, arguments[4])
                terms = [vector.read(builder, address(1, loop.index, *part, 0)) for part in parts]
                for i, slots in zip(rows, sums, strict=True):
                    entry = address(0, k, i) if transposed else address(0, i, k)
                    weight = vector.broadcast(builder, builder.load(entry))
                    for slot, term in zip(slots, terms, strict=True):
                        product = builder.fmul(weight, term, flags=["contract"])
                        builder.store(builder.fadd(builder.load(slot), product, flags=["contract"]), slot)
            for i, slots in zip(rows, sums, strict=True):
                for slot, part in zip(slots, parts, strict=True):
                    vector.write(builder, address(3, i, *part, 0), builder.load(slot))

        return types.void(left, right, start, out, types.intp, types.intp), emit

    return tile


def _product(tall: int, medium: int, short: int, transposed: bool) -> Any:
    """Build `product(left, right, start, out, skip)`: out = start + left[:, skip:] @ right; `start` may be None.

    A row of `right`, `start` and `out` is the first vector of their last axis, or, if they have three
    axes, of both their real and their imaginary plane. Except for a transposed `left`, a contiguous
    array must be one vector wide. Ten running sums keep the multipliers busy and
    fit in sixteen registers; shorter tiles take the rows that are left over.
    """
    tall_tile, medium_tile, short_tile = (_tile(height, transposed) for height in (tall, medium, short))

    @inlined
    def product(left: Any, right: Any, start: Any, out: Any, skip: int) -> None:
        row, rows = 0, len(out)
        while rows - row >= tall and rows - row != 2 * medium:
            tall_tile(left, right, start, out, skip, row)
            row += tall
        while rows - row >= medium:
            medium_tile(left, right, start, out, skip, row)
            row += medium
        while rows - row >= short:
            short_tile(left, right, start, out, skip, row)
            row += short

    return product


# The first two take `left` transposed. The last two serve real and imaginary rows, so an even number.
transposed_times_planes = _product(5, 3, 1, transposed=True)
transposed_times = _product(10, 6, 2, transposed=True)
times = _product(10, 6, 2, transposed=False)

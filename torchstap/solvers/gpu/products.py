"""Products of real matrices that lie row by row in memory. Any size goes, as each is cut into tiles."""

import triton
import triton.language as tl

# The fewest terms that `tl.dot` takes. More would have to be held in registers at once.
TERMS = tl.constexpr(16)


@triton.jit
def product_tile(
    left: tl.tensor,
    right: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    terms: tl.tensor,
    right_step: tl.tensor,
) -> tl.tensor:
    """The entries `row` × `column` of left @ right, where the rows of `right` are `right_step` apart."""
    total = tl.zeros((row.shape[0], column.shape[1]), tl.float32)
    for first in range(0, terms, TERMS):
        across, down = first + tl.arange(0, TERMS)[None, :], first + tl.arange(0, TERMS)[:, None]
        some_left = tl.load(left + (row * terms + across), (row < rows) & (across < terms), 0.0)
        some_right = tl.load(right + (down * right_step + column), (down < terms) & (column < columns), 0.0)
        total = tl.dot(some_left, some_right, total, input_precision="ieee")  # TF32 would lose the noise under clutter.
    return total


@triton.jit
def multiply(
    out: tl.tensor,
    left: tl.tensor,
    right: tl.tensor,
    rows: tl.tensor,
    terms: tl.tensor,
    columns: tl.tensor,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """out = left @ right. The program's threads wait for each other before and after, as they share the memory."""
    tl.debug_barrier()
    for top in range(0, rows, HEIGHT):
        for side in range(0, columns, WIDTH):
            row, column = top + tl.arange(0, HEIGHT)[:, None], side + tl.arange(0, WIDTH)[None, :]
            tile = product_tile(left, right, row, column, rows, columns, terms, columns)
            tl.store(out + (row * columns + column), tile, (row < rows) & (column < columns))
    tl.debug_barrier()


@triton.jit
def load_complex(place: tl.tensor, plane: tl.tensor, inside: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The real parts at `place`, and the imaginary ones a `plane` further on."""
    return tl.load(place, inside, 0.0), tl.load(place + plane, inside, 0.0)


@triton.jit
def store_complex(place: tl.tensor, plane: tl.tensor, inside: tl.tensor, real: tl.tensor, imag: tl.tensor) -> None:
    tl.store(place, real, inside)
    tl.store(place + plane, imag, inside)

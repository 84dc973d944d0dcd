"""One iteration of the backward pass as a kernel, shared out as the forward one is."""

import triton
import triton.language as tl

from torchstap.solvers.jie_adm.gpu.adjoint.profiles import reverse_descend, weigh_step
from torchstap.solvers.jie_adm.gpu.adjoint.samples import reverse_aim, reverse_settle
from torchstap.solvers.jie_adm.gpu.layout import (
    COEFFICIENTS,
    Given,
    Layer,
    Sizes,
    field_size,
    given_for,
    layer_for,
    profile_size,
)
from torchstap.solvers.jie_adm.gpu.program import AIM, DESCEND, SETTLE, SIZES, SURVEY

# The stage that comes before the reverse of a capped `SETTLE`.
WEIGH = tl.constexpr(16)


@triton.jit(do_not_specialize=SIZES)
def reverse_once(
    given: Given,
    earlier: Layer,
    last: Layer,
    now: Layer,
    later: Layer,
    following: Layer,
    pull: Layer,
    squares: tl.tensor,
    by_x: tl.tensor,
    by_coefficient: tl.tensor,
    ends: tl.tensor,
    tick: tl.tensor,
    table_rows: tl.tensor,
    snapshots: tl.tensor,
    members: tl.tensor,
    pulses: tl.tensor,
    elements: tl.tensor,
    quads: tl.tensor,
    bins: tl.tensor,
    tiles: tl.tensor,
    PLAN: tl.constexpr,
    STAGES: tl.constexpr,
) -> None:
    """Back through iteration `tick`, from the pulls of the `following` one and the one `later` into `pull`.

    It adds to `by_x`. `by_coefficient` is (S, table rows, tiles + 2, 7), where each stage and tile has a row.
    """
    sizes = Sizes(snapshots, members, pulses, elements, quads, bins, tiles)
    snapshot, problem = tl.program_id(0).to(tl.int64), (tl.program_id(0) // snapshots).to(tl.int64)
    if tick >= tl.load(ends + 2 * problem):
        return
    given = given_for(given, snapshot, problem, problem * table_rows + tick + 1, sizes)
    tape = _each_for(earlier, last, now, snapshot, problem, sizes)
    pulls = _each_for(later, following, pull, snapshot, problem, sizes)
    by_x += snapshot * field_size(sizes)
    by_coefficient += (snapshot * table_rows + tick + 1) * (tiles + 2) * COEFFICIENTS
    tile = tl.program_id(1)
    if WEIGH & STAGES:
        weigh_step(given, tape, pulls, tile, sizes, PLAN)
        tl.debug_barrier()
    if SETTLE & STAGES:
        reverse_settle(given, tape, pulls, by_x, by_coefficient + tiles * COEFFICIENTS, sizes, PLAN)
        tl.debug_barrier()
    if (SURVEY | DESCEND) & STAGES:
        squares += (snapshot if SURVEY & STAGES else problem) * 2 * profile_size(sizes)
        by_tile = by_coefficient + tile * COEFFICIENTS
        reverse_descend(given, tape, pulls, squares, by_tile, tile, sizes, PLAN, SURVEY & STAGES)
        tl.debug_barrier()
    if AIM & STAGES:
        reverse_aim(given, tape, pulls, by_x, by_coefficient + (tiles + 1) * COEFFICIENTS, sizes, PLAN)


@triton.jit
def _each_for(
    first: Layer, second: Layer, third: Layer, snapshot: tl.tensor, problem: tl.tensor, sizes: Sizes
) -> tuple[Layer, Layer, Layer]:
    return (
        layer_for(first, snapshot, problem, sizes),
        layer_for(second, snapshot, problem, sizes),
        layer_for(third, snapshot, problem, sizes),
    )

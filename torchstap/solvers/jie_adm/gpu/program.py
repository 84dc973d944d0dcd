"""One iteration as a kernel. A program takes one snapshot through all of the stages, or through those of its launch.

The snapshots of a problem meet only in the sums that one launch leaves for the next. That needs no atomics, so
results repeat.
"""

import triton
import triton.language as tl

from torchstap.solvers.jie_adm.gpu.layout import Given, Layer, Sizes, given_for, layer_for, profile_size
from torchstap.solvers.jie_adm.gpu.profiles import descend
from torchstap.solvers.jie_adm.gpu.samples import aim, settle

# The stages, as bits. `SURVEY` is the first pass of a joint shrinkage.
AIM, SURVEY, DESCEND, SETTLE = map(tl.constexpr, (1, 2, 4, 8))
# Triton would compile again whenever one of these became 1 or a multiple of 16.
SIZES = ("tick", "table_rows", "snapshots", "members", "pulses", "elements", "quads", "bins", "tiles")


@triton.jit(do_not_specialize=SIZES)
def iterate_once(
    given: Given,
    earlier: Layer,
    last: Layer,
    now: Layer,
    squares: tl.tensor,
    ends: tl.tensor,
    clock: tl.tensor,
    tick: tl.tensor,
    tol: tl.tensor,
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
    """Iteration `clock` + `tick`, from the `last` layer and the one `earlier` into `now`.

    `ends` (B, 2) holds each problem's number of iterations, and whether it has settled. `squares` is for `descend`.
    """
    sizes = Sizes(snapshots, members, pulses, elements, quads, bins, tiles)
    snapshot, problem = tl.program_id(0).to(tl.int64), (tl.program_id(0) // snapshots).to(tl.int64)
    count, end = tl.load(clock) + tick, tl.load(ends + 2 * problem)
    if count > end:  # Another snapshot may lower the end during this launch, but not below `count`.
        return
    given = given_for(given, snapshot, problem, problem * table_rows + count + 1, sizes)
    earlier = layer_for(earlier, snapshot, problem, sizes)
    last = layer_for(last, snapshot, problem, sizes)
    now = layer_for(now, snapshot, problem, sizes)
    if AIM & STAGES:
        settled = aim(given, earlier, last, now, tol, sizes, PLAN)
        if PLAN.stopping:
            tl.store(ends + 2 * problem, count, settled)
            tl.store(ends + 2 * problem + 1, 1, settled)
            end = tl.where(settled, count, end)
        tl.debug_barrier()
    if count == end:
        return
    if (SURVEY | DESCEND) & STAGES:
        squares += (snapshot if SURVEY & STAGES else problem) * profile_size(sizes)
        descend(given, earlier, last, now, squares, tl.program_id(1), sizes, PLAN, SURVEY & STAGES)
        tl.debug_barrier()
    if SETTLE & STAGES:
        settle(given, earlier, last, now, sizes, PLAN)

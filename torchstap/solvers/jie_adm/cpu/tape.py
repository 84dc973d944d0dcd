"""What one thread keeps of the iterations, so that it can go through them backwards.

The state is kept at the start of every stretch of √depth iterations, and at each iteration of one stretch. So the
memory stays near the cache, and running the stretches again costs less than fresh pages for all of them would.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchstap.solvers.jie_adm.cpu.workspace import SETTINGS, Workspace, aligned_empty

# The rows of `Tape.steps`, of `Tape.corrections` and of `Tape.pulls`.
THETA, MOVED = range(2)
REACHED, PROPOSED = range(2)
ON_CORRELATION, ON_ENERGY = range(2)


class Tape(NamedTuple):
    """A pull is the gradient of the loss by something. State k is the one before iteration k.

    The pulls on the state are in a second `Workspace`, each in the place of what it pulls on.

    Attributes:
        pulls: (2, M, 2), on the correlations b − t a, and twice that on each channel's energy.
        by_column: (blocks, columns), twice the pull on ‖Δα‖².
        by_sample: (blocks, vectors · W), parts of the pull on θ, and then twice the pull on ‖ΦΔα‖².
        by_setting: (`SETTINGS`, W), this iteration's pulls on them, in each lane.
        overlaps: Like `Workspace.powers`, of the shrunken profile times the pull on it.
        pooled_overlaps: Like `Workspace.shrinkage`, their sum.
        past_samples: (places, …), copies of `Workspace.samples`.
        past_profiles: (places, …), copies of `Workspace.profile`.
        steps: (states, 2, blocks, snapshots of a block), θ and ‖Δα‖² of the step that led to each.
        corrections: (states, 2, M), t, and the change that was proposed on the way to it.
        on_correction: (M,), the pull on t.
        stretch: Its iterations.
    """

    pulls: NDArray
    by_column: NDArray
    by_sample: NDArray
    by_setting: NDArray
    overlaps: NDArray
    pooled_overlaps: NDArray
    past_samples: NDArray
    past_profiles: NDArray
    steps: NDArray
    corrections: NDArray
    on_correction: NDArray
    stretch: int


# The entries of a table. That of the workspace of the pulls goes on to the tape's first arrays.
TABLE = (*Workspace._fields[:-1], *Tape._fields[: Tape._fields.index("past_samples")])


def attach_tape(pulls: Workspace, iterations: int, overlaps: NDArray) -> tuple[Workspace, Tape]:
    """The workspace of the `pulls` with its longer table, and a tape for a thread of the team that has `overlaps`."""
    stretch, dtype = math.isqrt(iterations), overlaps.dtype
    places = iterations // stretch + stretch
    tape = Tape(
        np.zeros((2, pulls.elements, 2), dtype),
        np.zeros_like(pulls.theta),
        np.zeros_like(pulls.seen),
        np.zeros((len(SETTINGS), pulls.samples.shape[-1]), dtype),
        overlaps,
        np.zeros_like(pulls.shrinkage),
        aligned_empty(dtype, places, pulls.samples.size),
        aligned_empty(dtype, places, pulls.profile.size),
        np.ones((iterations + 1, 2, pulls.blocks, pulls.per_block)),
        np.zeros((iterations + 1, 2, pulls.elements), np.complex128),
        np.zeros(pulls.elements, np.complex128),
        stretch,
    )
    addresses = [getattr(tape, name).ctypes.data for name in TABLE[len(pulls.table) :]]
    return pulls._replace(table=np.append(pulls.table, addresses)), tape

"""Running the iterations again, onto the tape."""

import math

from numpy.typing import NDArray

from torchstap.solvers.jie_adm.cpu.loop import Batch, Routines, advance, fill, part, total, update_correction
from torchstap.solvers.jie_adm.cpu.tape import MOVED, PROPOSED, REACHED, THETA, Tape
from torchstap.solvers.jie_adm.cpu.team import Member, compiled, meet
from torchstap.solvers.jie_adm.cpu.workspace import CHANGE, Workspace


@compiled
def copy(source: NDArray, target: NDArray) -> None:
    for index in range(source.size):
        target.flat[index] = source.flat[index]


@compiled
def place_of(tape: Tape, state: int) -> int:
    """The states within a stretch come first, and then those between the stretches."""
    return state % tape.stretch - 1 if state % tape.stretch else tape.stretch - 1 + state // tape.stretch


@compiled
def keep(tape: Tape, state: int, work: Workspace, member: Member) -> None:
    copy(work.samples, tape.past_samples[place_of(tape, state)])
    copy(work.profile, tape.past_profiles[place_of(tape, state)])
    copy(member.correction, tape.corrections[state, REACHED])


@compiled
def _restore(tape: Tape, state: int, work: Workspace, member: Member) -> None:
    copy(tape.past_samples[place_of(tape, state)], work.samples)
    copy(tape.past_profiles[place_of(tape, state)], work.profile)
    copy(tape.corrections[state, REACHED], member.correction)
    for block in range(work.blocks):
        for snapshot in range(work.per_block):
            fill(part(work.theta[block], snapshot, work.spatial_bins), tape.steps[state, THETA, block, snapshot])


@compiled
def replay(
    batch: Batch, problem: int, first: int, last: int, routines: Routines, work: Workspace, member: Member, tape: Tape
) -> None:
    """From the kept state `first` to state `last`. It keeps the start of each stretch, and all of the last one."""
    _restore(tape, first, work, member)
    for state in range(first + 1, last + 1):
        advance(batch, problem, state - 1, routines, work, member, math.inf)
        fill(tape.corrections[state, PROPOSED], 0)
        update_correction(batch, problem, tape.corrections[state, PROPOSED], member.sums[(state - 1) % 2], 1.0)
        for block in range(work.blocks):
            for snapshot in range(work.per_block):
                step = tape.steps[state, :, block, snapshot]
                step[THETA] = work.theta[block, snapshot * work.spatial_bins]
                step[MOVED] = total(part(work.norms[CHANGE, block], snapshot, work.spatial_bins))
        if state % tape.stretch == 0 or (state - 1) // tape.stretch == (last - 1) // tape.stretch:
            keep(tape, state, work, member)
    meet(member)  # Nobody may write the sums while another still reads them.

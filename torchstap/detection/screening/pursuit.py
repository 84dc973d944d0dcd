"""Following cues to candidates, which are taken out of the cube one by one."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchstap.detection.returns.estimation import refine
from torchstap.detection.screening.blocks import Blocks
from torchstap.detection.screening.candidate import Candidate
from torchstap.detection.screening.cues import PER_CELL, RESOLVING_PULSES, Cue
from torchstap.detection.screening.deflation import SPREAD, Deflated, without_target
from torchstap.interference.precision import outputs, quadratic_form
from torchstap.model import Array, frequency_grid
from torchstap.model.directions import unit_vectors
from torchstap.model.steering import wrap
from torchstap.support.arithmetic import squared_magnitude

# A candidate is off the ridge if a filter trained without it keeps CLEAR of the SNR. CLEAR_IF_STRONG is enough for few
# signatures with a whitened power over STRONG, which uncancelled clutter does not reach.
CLEAR, CLEAR_IF_STRONG, STRONG = 0.45, 0.2, 1e4
# CLEAR_IF_PURE is enough for one signature over PURE_POWER of which a plane wave explains the share PURE.
CLEAR_IF_PURE, PURE_POWER, PURE = 0.03, 2e3, 0.95
# It is confined in range if a quarter of its block has less than this share of its mean power.
SPARSE = 0.04
# A plane wave must explain this share of a candidate's main signature.
LEAST_LIKENESS = 0.3
# Clutter that moves along range has more signatures than this. So may a target, if it has a notch or a track.
FEW_SIGNATURES = 2
# A block's filter cancels a candidate if it gives it less than this share of the gain that it has in its own block.
CANCELLED = 0.5
# On the ridge a filter keeps less than RIDGE of the SNR, and in a gap in the ridge more than GAP. The ridge must go on
# within GAP_CELLS resolution cells of such a gap.
RIDGE, GAP, GAP_CELLS = 0.06, 0.12, 2.5
# Cues count as one within so many resolution cells.
SAME = 0.8
# The strongest cues come first. To bound the time, the search ends when this many have proved to be clutter.
MOST_REJECTED, REJECTED_PER_BLOCK = 32, 4
# A candidate within RESIDUE_BEAMS beamwidths of an earlier one, and under RESIDUE times its power, may be its residue.
RESIDUE, RESIDUE_BEAMS = 4.0, 1.25


@dataclass
class Pursuit:
    """The `rest` of a cube's cells, their `blocks`, those that are `outstanding`, and the `notches` that they made."""

    rest: Tensor
    blocks: Blocks
    outstanding: Tensor
    notches: list[Cue]
    spacing: int
    candidates: list[Candidate] = field(default_factory=list)
    rejected: int = 0

    def follow(self, hints: list[Cue]) -> bool:
        """Whether any gave a candidate."""
        cues, found = sorted(hints, key=lambda cue: -cue.rank), False
        while cues and self.rejected < max(MOST_REJECTED, REJECTED_PER_BLOCK * len(self.blocks.members)):
            if (candidate := self._candidate(cue := cues[0])) is None:
                self.rejected += 1
            else:
                self._take(candidate)
                found = True
                cues = [other for other in cues if not self._near(other, candidate.doppler, candidate.look)]
            cues = [one for one in cues if one.block != cue.block or not self._near(one, cue.doppler, cue.look)]
        return found

    def _take(self, candidate: Candidate) -> None:
        """If it is only what an earlier candidate has left, the two are measured again as one."""
        cell = int(candidate.power.argmax())
        sky = self.blocks.grid.antenna.sky
        confined = _is_confined(candidate.power[self.blocks.members[self.blocks.owners(len(self.rest))[cell]]])
        for number, other in enumerate(self.candidates):
            under, spread = candidate.power[cell] < RESIDUE * other.power[cell], len(other.signatures) > FEW_SIGNATURES
            left = (under or not confined) if spread else (under and not confined)
            if left and sky.apart(candidate.look, other.look) < RESIDUE_BEAMS:
                self.rest = self.rest + other.echo()
                both = torch.cat([other.signatures, candidate.signatures])
                place = other.look.new_tensor([other.doppler]), other.look[None]
                candidate = Candidate.measured(*place, both, self.rest, self.blocks)._replace(alone=other.alone)
                self.candidates[number] = candidate
                break
        else:
            self.candidates.append(candidate)
        self.rest = self.rest - candidate.echo()

    def _near(self, cue: Cue, doppler: float, look: Tensor, bins: float = SAME) -> bool:
        along = abs(math.remainder(cue.doppler - doppler, 1)) * self.blocks.pulses
        return along < bins and bool(self.blocks.grid.antenna.sky.apart(cue.look, look) < SAME)

    def _candidate(self, cue: Cue) -> Candidate | None:
        """None if the cue was clutter."""
        block = self.outstanding.new_tensor([cue.block], dtype=torch.long)
        grid = self.blocks.grid
        start = grid.doppler.new_tensor([cue.doppler]), cue.look[None]
        own = without_target(self.blocks[block], self.rest, *start, self.outstanding)
        if not len(signatures := own.signatures[0][own.signatures[0].flatten(1).any(1)]):
            return None
        place, is_wave = _place(own)
        if not self._near(cue, place[0].item(), place[1][0], max(SPREAD)):
            place, is_wave = start, False
        candidate = Candidate.measured(*place, signatures, self.rest, own.blocks)
        members = own.blocks.members[0]
        alone = any(self._near(other, candidate.doppler, candidate.look) for other in self.notches)
        power = candidate.power[members]
        is_wave = is_wave and (alone or len(signatures) <= FEW_SIGNATURES)
        like_ground = not alone and len(signatures) > 1
        if like_ground and _is_gap_in_ridge(own.blocks, *place):
            return None
        is_wave = is_wave and ((_is_confined(power) and not like_ground) or not _at_endfire(candidate, grid.antenna))
        if not is_wave and candidate.range_walk_corrected(int(members[power.argmax()]), self.spacing) is None:
            return None
        self.blocks = self._refit_without_target(self.blocks.with_fits(block, own.blocks), block, candidate, place)
        return Candidate.measured(*place, signatures, self.rest, self.blocks)._replace(alone=alone)

    def _refit_without_target(
        self, blocks: Blocks, block: Tensor, candidate: Candidate, place: tuple[Tensor, Tensor]
    ) -> Blocks:
        """`blocks`, of which none cancels the `candidate`, as it was measured with the filter of its own `block`."""

        def gains(some: Blocks) -> Tensor:
            signatures = candidate.signatures.to(some.covariance).expand(len(some.members), -1, -1, -1)
            return outputs(signatures, some.precision(signatures)).real

        def cancelling() -> Tensor:
            return (gains(blocks) < CANCELLED * gains(blocks[block])).any(1).nonzero().flatten()

        # Where the clutter is alike, the filter of its own block has measured the candidate well enough.
        trained, rest = cancelling(), self.rest - candidate.echo()
        for part in blocks.parts(len(trained)):
            some = blocks[trained[part]]
            blocks = blocks.with_fits(trained[part], some.fitted_to(rest[some.members]))
        trained = cancelling()
        for part in blocks.parts(len(trained)):
            others = without_target(blocks[trained[part]], self.rest, *place, self.outstanding)
            blocks = blocks.with_fits(trained[part], others.blocks)
        return blocks


def _is_confined(power: Tensor) -> bool:
    """Whether a candidate's `power` (L,) in one block lies in a part of it."""
    return bool(power.sort().values[len(power) // 4] < SPARSE * power.mean())


def _is_gap_in_ridge(blocks: Blocks, doppler: Tensor, look: Tensor) -> bool:
    """Whether one block's filter, fitted without what lies there, has a clutter notch near by but none in that look.

    Then it was a piece of the ground, as in a spike of clutter. A slow target leaves the notch beside it.
    """
    grid = blocks.grid
    near = grid.spatial[grid.antenna.sky.apart(grid.spatial, look[0]) < GAP_CELLS]
    dopplers = frequency_grid(PER_CELL * blocks.pulses).to(doppler)
    across = grid._replace(spatial=torch.cat([look, near])).across
    kept = quadratic_form(blocks.precision.gain_lags, dopplers, across)[0] / blocks.noise_only_gain
    beside = wrap(dopplers - doppler).abs() * min(blocks.pulses, RESOLVING_PULSES) < GAP_CELLS
    return bool(kept[:, 0].min() > GAP and kept[beside].min() < RIDGE)


def _at_endfire(candidate: Candidate, array: Array) -> bool:
    """Whether it lies along a line of elements, where the ground piles up into what is nearly a point."""
    ends = array.sky.towards(unit_vectors([-90.0, 90.0], 0.0)).to(candidate.look)
    return array.sky.rank == 1 and bool(array.sky.apart(ends, candidate.look).min() < SAME)


def _place(own: Deflated) -> tuple[tuple[Tensor, Tensor], bool]:
    """The Doppler and the look of the main signature of one block, and whether that is a wave clear of the ridge."""
    precision, grid, signature = own.blocks.precision, own.blocks.grid, own.signatures[:, :1]
    solved = precision(signature)[0]
    power = squared_magnitude(grid.correlate(solved)) / quadratic_form(precision.gain_lags, grid.doppler, grid.across)
    row, look = divmod(int(power.argmax()), len(grid.spatial))
    start = grid.doppler[row, None], grid.spatial[look, None]
    peak = refine(solved, precision.gain_lags, grid.gain_phase, *start, grid.array)
    strong = peak.power > STRONG and not own.signatures[:, FEW_SIGNATURES:].any()
    likeness = peak.power / outputs(signature, solved).real
    pure = peak.power > PURE_POWER and likeness > PURE and not own.signatures[:, 1:].any()
    least = CLEAR_IF_PURE if pure else CLEAR_IF_STRONG if strong else CLEAR
    clear = peak.power / peak.snr > least * own.blocks.noise_only_gain
    return (peak.doppler, peak.spatial), bool(clear and likeness > LEAST_LIKENESS)

"""The checks that need no cause: how faint a target could be seen, and whether what the filter leaves is like noise."""

from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from torchstap.detection.cfar.normalisation import relative_levels
from torchstap.detection.inspection import Inspection
from torchstap.detection.report.sensitivity import Sensitivity
from torchstap.detection.statistic import Statistic
from torchstap.detection.targets.rows import Detection, looks_of
from torchstap.interference.background import Background
from torchstap.interference.training_cells import count_around
from torchstap.model.steering import wrap
from torchstap.preprocessing.findings import Finding
from torchstap.support.medians import kth_smallest

# Clutter leaves the best third of a cell's bins alone. It is a failure to lose CUBE_DB there in most cells, or
# FAILED_DB more than usual in three in a row. One cell is enough where following the ridge gains QUICK, in nepers.
CUBE_DB, FAILED_DB, QUICK = 7.0, 10.0, 0.23
# A bin is in a notch if a target needs NOTCH_DB more than usual. Patches of them are sought in blocks of so many cells.
NOTCH_DB, BLOCK_CELLS = 5.0, 8
# So many dB over its threshold, a row is weak; a target beyond doubt; one that raises the cells around it; and one
# whose range sidelobes also reach the filters of the TRAINED cells on each side.
WEAK_DB, SURE_DB, STRONG_DB, HUGE_DB, TRAINED = 3.0, 6.0, 15.0, 50.0, 20
# So many cells on each side have too many doubtful rows above FEW_REAL, plus OVER_CHANCE times what chance gives.
AROUND, FEW_REAL, OVER_CHANCE = 16, 5, 20.0
# Noise lies HIGH_DB over its mean in dB once in fifty. A bin lasts if it does so in so many of so many cells.
HIGH_DB, LASTING = 8.5, ((7, 11), (13, 31))
# A warning closes the gaps of up to twice so many cells between those that it names.
NAMED_GAP = 4


@dataclass(frozen=True)
class SelfCheck:
    """The `statistic` has not been normalised along range. Chance alone gives so many `expected` of the `rows`."""

    inspection: Inspection
    background: Background
    statistic: Statistic
    sensitivity: Sensitivity
    rows: list[Detection]
    expected: float

    def blind_cells(self) -> list[Finding]:
        """Where a target needs far more than the noise would ask, away from the ridge."""
        spacing = self.inspection.cpi.spacing
        step = max(1, len(self.statistic.doppler) // 64)
        some = self.sensitivity.snr_db[:, ::step] - self.sensitivity.best_db
        doppler = self.statistic.doppler[::step]
        loss = kth_smallest(some.flatten(1).T, some[0].numel() // 3 + 1)
        raised = self._near(STRONG_DB, BLOCK_CELLS) | self._near(HUGE_DB, TRAINED)
        limit = CUBE_DB if loss.median() > CUBE_DB else loss.median() + FAILED_DB
        quick = torch.zeros_like(raised)
        for cells, *_, gain in self.background.stretches if self.statistic.normalised else ():
            quick[max(cells.start, 3 * spacing) : cells.stop] = gain > QUICK  # The first cells always lose.
        failed = (loss > limit) & (~raised | (loss.median() > CUBE_DB))
        failed &= quick | (count_around(count_around(failed, spacing) > 2 * spacing, spacing) > 0)
        if not failed.any():
            if not self.statistic.normalised and len(self.inspection.selection.between_steps(len(loss))) > 1:
                return []  # Land asks a wider notch of such a filter than the sea does.
            return self._patch(some + self.sensitivity.best_db - self.sensitivity.typical_db, doppler, raised)
        lost = kth_smallest(by_doppler := some[failed].mT.flatten(0, 1), len(by_doppler) // 2 + 1) > limit
        text = f"even away from the ridge a target needs {loss[failed].median():.0f} dB more than the noise would ask"
        if quick[failed].all():
            return self._found("range", "the clutter changes too quickly to follow", failed, doppler[lost], text)
        return self._found("sensitivity", "weak targets cannot be seen", failed, doppler[lost], text)

    def _patch(self, loss: Tensor, doppler: Tensor, raised: Tensor) -> list[Finding]:
        """Blind bins in some cells, beside a ridge that stays where it is. `loss` (K, D, S) is over the usual."""
        size = min(BLOCK_CELLS * self.inspection.cpi.spacing, len(loss))
        blocks = kth_smallest(loss.unfold(0, size, size).movedim(3, 0), size // 4 + 1)
        best = blocks[blocks.clamp(0, FAILED_DB).sum((1, 2)).argmin()]
        new, gone = (blocks - best > FAILED_DB) & (best < NOTCH_DB), (best - blocks > NOTCH_DB) & (blocks < NOTCH_DB)
        area = new.sum((1, 2)) * ~raised.unfold(0, size, size).all(1)
        ridge = (best > FAILED_DB).sum()
        patch = (area > ridge) & (ridge > best.numel() / 100) & (gone.sum((1, 2)).max() < area / 10)
        text = f"a target needs over {FAILED_DB:g} dB more there than in other cells, and rows there may be false"
        where = patch.repeat_interleave(size), doppler[new[patch].any(2).any(0)]
        return self._found("sensitivity", "the filter cancels more than the ridge", *where, text)

    def doubtful_rows(self) -> list[Finding]:
        """Residue gives rows that are weak, that share their cell or that lie in a notch. Targets seldom crowd so."""
        if len(rows := self.rows) <= FEW_REAL:
            return []
        kept, statistic, firsts = (
            self.inspection.cpi.cell_mask,
            self.statistic,
            {row.range_cell: row for row in rows[::-1]},
        )
        facts = [
            (row.range_cell, row.doppler, row.statistic_db - row.threshold_db, row is not firsts[row.range_cell])
            for row in rows
        ]
        numbers, doppler, excess, shared = statistic.doppler.new_tensor(facts).T
        cells = kept.cumsum(0)[numbers.long()] - 1
        bins = wrap(statistic.doppler - doppler[:, None]).abs().argmin(1)
        looks = self.background.covering.antenna.sky.apart(statistic.looks, looks_of(rows).to(doppler)[:, None]).argmin(
            1
        )
        notch = self.sensitivity.snr_db[cells, bins, looks] > self.sensitivity.typical_db + NOTCH_DB
        doubtful = (excess < WEAK_DB) | (shared > 0) | notch & (excess < STRONG_DB)
        count = len(self.inspection.cpi.samples)
        reach = AROUND * self.inspection.cpi.spacing
        by_cell = torch.bincount(cells[doubtful].cpu(), minlength=count).to(cells)
        crowded = count_around(by_cell, reach) > FEW_REAL + OVER_CHANCE * self.expected * min(1, 2 * reach / count)
        where = (count_around(crowded, reach) > 0) & (by_cell > 0)
        text = f"{by_cell[where].sum()} rows are weak, share a cell or lie in a notch, and most are probably false"
        return self._found("residue", "the residue is not like noise", where, doppler[doubtful & where[cells]], text)

    def lasting_returns(self) -> list[Finding]:
        """A bin off the ridge that is high in cell after cell. Its threshold rises with it, so it gives no row."""
        spacing, statistic = self.inspection.cpi.spacing, self.statistic
        count, pulses, _ = self.inspection.cpi.samples.shape
        high = relative_levels(statistic.statistic_db[::spacing], pulses, statistic.normalised) > HIGH_DB
        step = max(1, len(statistic.doppler) // (2 * pulses))
        high &= self.sensitivity.snr_db[::spacing, ::step] < self.sensitivity.typical_db + 2 * NOTCH_DB
        high &= ~self._near(SURE_DB, 1)[::spacing, None, None]
        found = torch.zeros_like(high)
        for least, among in (one for one in LASTING if one[1] <= len(high)):
            counts = reduce(torch.add, high.byte().unfold(0, among, 1).unbind(3))  # `sum` takes ten times as long.
            for first, row, look in (counts >= least).nonzero().tolist():
                found[first : first + among, row, look] |= high[first : first + among, row, look]
        if not found.any():
            return []
        text = "a return lasts through many cells, and may give no row; a target does so if it is not pulse-compressed"
        where = (
            found.flatten(1).any(1).repeat_interleave(spacing)[:count],
            statistic.doppler[::step][found.any(2).any(0)],
        )
        return self._found("residue", "the residue is not like noise", *where, text)

    def _near(self, excess_db: float, beyond: int) -> Tensor:
        """(K,), true up to so many resolution cells `beyond` the rows that pass their threshold by `excess_db`."""
        places, spacing = self.inspection.cpi.places, self.inspection.cpi.spacing
        rows = (row for row in self.rows if row.statistic_db - row.threshold_db > excess_db)
        cells, extents = places.new_tensor([(row.range_cell, row.extent_cells) for row in rows]).view(-1, 2).T
        return ((places[:, None] - cells).abs() <= extents // 2 + beyond * spacing).any(1)

    def _found(self, kind: str, what: str, where: Tensor, doppler: Tensor, text: str) -> list[Finding]:
        """It names the cells `where` (K,), with short gaps closed, and the shortest arc that holds the `doppler`."""
        if not where.any():
            return []
        reach = NAMED_GAP * self.inspection.cpi.spacing
        values = sorted(doppler.tolist())
        closed = count_around(count_around(where, reach) == 0, reach) == 0
        marked = where.nonzero()[:, 0].tolist()
        cells = [cell for cell in closed.nonzero()[:, 0].tolist() if marked[0] <= cell <= marked[-1]]
        arcs = (((high - low) % 1, low, high) for high, low in zip(values[-1:] + values, values, strict=False))
        width, low, high = min(arcs, default=(1, 0, 0))
        span = f"Doppler {low:.2f} to {high:.2f}" if width > 0.01 else f"Doppler {low:.2f}"
        at = "all Dopplers" if width > 0.8 else span
        message = f"{what} in {self.inspection.cpi.name_cells(cells)}, at {at}: {text}"
        return [Finding(kind, self.inspection.cpi.range_cells(cells), message)]

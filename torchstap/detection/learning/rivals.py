"""Where `AutoAMF` tries a dictionary that it learns from the cube. Held-out cells decide whether it is used."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchstap.detection.covariance.autoregression import LARGEST_WHOLE
from torchstap.detection.covariance.background import Background
from torchstap.detection.covariance.choice import NOTCH, Choice, SparseCovariance, Trial, best_of
from torchstap.detection.covariance.following import Stretch, costs
from torchstap.detection.covariance.sparse import NEAREST_CELLS, Nearest
from torchstap.detection.learning.selection import REFINE, calibrate_dictionary
from torchstap.detection.statistic import Levelling
from torchstap.detection.windows import Neighbours, true_median
from torchstap.model import Array, Dictionary, divide_out, squared_magnitude
from torchstap.solvers import SBL

# It learns from so many cells in a row, or from no fewer than the second. The first cells of a cube are passed over
# if there are enough, as the ridge moves fastest there.
CELLS, FEWEST_CELLS, SKIPPED_CELLS = 32, 8, 16
# Learning takes a second or more. It is tried with fewer training cells than the first, that have fewer pulses than
# the second for each element, if the filter keeps less than the third share of the SNR, its notch included.
FEW_CELLS, FEW_RUNS, POOR_SHARE = 16, 8, 0.5
# It is tried at an end of the range if following the ridge gains this much there, in nepers of cost.
QUICK_GAIN = 0.5
# Unless the nominal dictionary loses there by between these. It then fits the array, and a profile is just no better.
PLAIN_LOSS = (0.05, 0.5)
# Cells are compared so many at a time. Each must gain the second, and all that change over must gain the third.
STEP_CELLS, LEAST_GAIN, LEAST_TOTAL = 4, 0.05, 0.2
# As for `Levelling`.
LEAKAGE = 0.5


@dataclass
class Learner:
    """For the `cells` (K, N, M) of a `Background`, with its calibration (M,) and its array."""

    cells: Tensor
    neighbours: Neighbours
    gain_phase: Tensor
    missing: tuple[int, ...]
    array: Array | None

    @cached_property
    def solver(self) -> SBL | None:
        """On the learned dictionary, or None if the cells are too few."""
        chosen = self.cells[clutter_cells(self.cells, self.neighbours)]
        if len(chosen) < FEWEST_CELLS or not chosen.any():
            return None
        dictionary = Dictionary(*chosen.shape[1:], array=self.array)
        return fine_sbl(calibrate_dictionary(dictionary, divide_out(chosen, self.gain_phase), select=False), refine=1)

    def from_few_cells(self, choice: Choice, trial: Trial) -> Choice:
        """`choice`, or a better one on the learned dictionary."""
        _, count, pulses, elements = trial.training.shape
        unhindered = (1 + NOTCH) * (pulses - len(self.missing)) * squared_magnitude(self.gain_phase).sum().item()
        few = count < FEW_CELLS and count * pulses < FEW_RUNS * elements
        if not few or math.exp(-choice.cost) > POOR_SHARE * unhindered or not self.solver:
            return choice
        return best_of(choice, [SparseCovariance(self.solver, self.gain_phase, self.missing)], trial)

    def at_quick_ends(self, background: Background, most_cells: int) -> tuple[Stretch, ...]:
        """The stretches of `background`, with the nearest cells' sparse covariance wherever that wins."""
        stretches = list(background.stretches)
        if self.cells[0].numel() > LARGEST_WHOLE:
            return background.stretches
        for end in background.stretches:
            pool, spacing = end.follower.pool or end.cells, end.follower.spacing
            # The outermost cell has neighbours on one side only, and a profile does not extrapolate.
            for outermost, inwards in ((pool[0], pool[spacing:-spacing]), (pool[-1], pool[spacing:-spacing][::-1])):
                if outermost in end.cells and end.gain > QUICK_GAIN:
                    for won in self._wins(background, end, inwards, min(NEAREST_CELLS, most_cells)):
                        stretches = [*(rest for one in stretches for rest in _outside(one, won.cells)), won]
        return tuple(sorted(stretches, key=lambda one: one.cells[0]))

    def _wins(self, background: Background, end: Stretch, inwards: range, count: int) -> Iterator[Stretch]:
        """The first cells of `inwards` that a profile of so many cells filters better, if there are any."""

        def compare(solver: SBL, some: Tensor) -> tuple[Tensor, Tensor]:
            whitened = end.follower.whitened(some[:, None], Nearest(solver, self.gain_phase, self.missing, count))
            gain = background.steady_costs(some) - costs(whitened, self.gain_phase, self.array)[:, 0]
            return gain.clamp(-1, 1).cpu(), whitened.clutter.flatten()

        cells = torch.tensor(inwards[:: end.follower.spacing], dtype=torch.long, device=self.cells.device)
        steps = cells[~end.follower.avoid[cells]].split(STEP_CELLS)
        if not len(steps[0]):
            return
        nominal = fine_sbl(Dictionary(*self.cells.shape[1:], array=self.array))
        if PLAIN_LOSS[0] < -compare(nominal, steps[0])[0].mean() < PLAIN_LOSS[1] or not self.solver:
            return
        found: list[tuple[Tensor, Tensor]] = []
        for some in steps:
            found.append(compare(self.solver, some))
            if found[-1][0].mean() < LEAST_GAIN:
                break
        gains, clutter = map(torch.cat, zip(*found, strict=True))
        if (totals := (gains - LEAST_GAIN).cumsum(0)).max() > LEAST_TOTAL:
            first, last = sorted((inwards[0], int(torch.cat(steps)[int(totals.argmax())])))
            levelling = Levelling(max(true_median(clutter, 0).item(), 1.0), LEAKAGE)
            model = Nearest(self.solver, self.gain_phase, self.missing, count)
            yield end._replace(cells=range(first, last + 1), trend=model, levelling=levelling)


def clutter_cells(cells: Tensor, neighbours: Neighbours, count: int = CELLS) -> Tensor:
    """The indices of up to so many independent `cells` in a row, without targets, where the clutter is strongest."""
    usable = torch.arange(len(cells), device=cells.device)
    usable = (usable if neighbours.avoid is None else usable[~neighbours.avoid])[:: neighbours.spacing]
    if len(usable) <= count:
        return usable
    usable = usable[min(SKIPPED_CELLS, len(usable) - count) :]
    runs = squared_magnitude(cells).sum((1, 2))[usable].unfold(0, count, 1)
    return usable[int(true_median(runs, 1).argmax()) :][:count]


def fine_sbl(dictionary: Dictionary, refine: int = REFINE) -> SBL:
    """For an array that is calibrated, so that the grid is what limits a profile."""
    bins = (refine * dictionary.doppler_bins, refine * dictionary.spatial_bins)
    solver = SBL(dictionary.with_grid(*bins), calibrate=False)
    solver.validate = False  # The cube has been inspected, and held-out cells judge the result.
    return solver


def _outside(stretch: Stretch, cells: range) -> list[Stretch]:
    own = stretch.cells
    parts = (range(own.start, min(own.stop, cells.start)), range(max(own.start, cells.stop), own.stop))
    return [stretch._replace(cells=part) for part in parts if part]

"""Whether the background changes along range, and which `Trend` follows it in each stretch."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchstap.interference.amf import RIDGE, Normalisation
from torchstap.interference.autoregression import LARGEST_WHOLE
from torchstap.interference.follower import Follower
from torchstap.interference.model import Model
from torchstap.interference.trend import Trend
from torchstap.interference.trial import Choice, Trial
from torchstap.model import Array

# The order, the degree and the training cells of a trend that shows quick and gentle change alike, and is cheap.
PROBE = (3, 2, 40)
# If it gains, these compete with it. A high order comes first, as its narrow notch helps slow targets more than the
# mean loss shows.
TRENDS = ((6, 3, 96), (6, 2, 20))
WIDEST_SPAN = TRENDS[0][2]
# With fewer cells than the probe wants, this one competes too, as it has less to estimate.
LEAN = (2, 2, 40)
# Each stretch has its own choice, from so many held-out cells. More stretches would take longer than the filtering.
STRETCH_CELLS, MOST_STRETCHES, HELD_OUT_CELLS = 30, 6, 8
# Fewer cells do if they hold so many samples.
HELD_OUT_SAMPLES = 4096
# The background changes if some stretch gains EVIDENT_GAIN, in nepers of cost, which is well beyond chance. LEAST_GAIN
# is then enough for another stretch, and for a trend to replace one that was tried before it.
EVIDENT_GAIN, LEAST_GAIN = 0.07, 0.01


class End(NamedTuple):
    """Towards an end of the cube the polynomials extrapolate, so the filter is more careful in so many `cells`.

    Attributes:
        cells: Counted on from those of the `End` before.
        order: The highest whose notch is still wide enough.
        clutter_scale: Multiplies the trend's.
        leakage: The least, as for `Normalisation`.
        ridge: As for `Normalisation`.
    """

    cells: int
    order: int
    clutter_scale: float
    leakage: float
    ridge: float


ENDS = (
    End(cells=1, order=2, clutter_scale=2.0, leakage=1.0, ridge=0.7),
    End(cells=2, order=4, clutter_scale=1.5, leakage=0.8, ridge=0.3),
    End(cells=4, order=6, clutter_scale=1.0, leakage=0.45, ridge=RIDGE),
)
# Other models compete in those cells if following gains QUICK_GAIN in their stretch and still costs POOR_COST there, in
# nepers. On usual flights it does not.
QUICK_GAIN, POOR_COST = 0.7, 0.95
# They then allow for so many times the clutter that they find, as its ridge moves between their training cells.
WIDENING = 10.0


class Stretch(NamedTuple):
    """Neighbouring `cells` that one kind of `trend` filters.

    Attributes:
        cells: Their indices.
        follower: Fits it.
        trend: The model.
        levelling: How to level its output.
        gain: Over a filter that takes the background to be alike, in nepers of cost.
    """

    cells: range
    follower: Follower
    trend: Model
    levelling: Normalisation
    gain: float


@dataclass(frozen=True)
class Search:
    """Looks for the trends that beat a filter which takes the background to be alike.

    Attributes:
        steady: From cells (B,) to the `costs` (B,) of that filter.
        gain_phase: (M,).
        most_cells: That may train a trend.
        missing: The pulses that hold no data.
        order: If it is fixed.
        array: None is a uniform line.
        others: Gives models that need few cells, for an end at which the ridge moves too quickly for a trend.
    """

    steady: Callable[[Tensor], Tensor]
    gain_phase: Tensor
    most_cells: int = WIDEST_SPAN
    missing: tuple[int, ...] = ()
    order: int | None = None
    array: Array | None = None
    others: Callable[[], list[Model]] = list

    def over_range(self, follower: Follower, pools: list[range]) -> tuple[Stretch, ...]:
        """Each of the `pools` of cells is fitted by itself, as a polynomial cannot cross a coast."""
        lengths = STRETCH_CELLS * follower.spacing, len(follower.cells) // MOST_STRETCHES
        parts = [(replace(follower, pool=pool), cells) for pool in pools for cells in _split(pool, *lengths)]
        return tuple(piece for stretch in self.among(parts) for piece in self._with_ends(stretch))

    def among(self, parts: list[tuple[Follower, range]]) -> list[Stretch]:
        """The `parts` that gain from following, each with its best trend."""
        contests = [contest for part in parts if (contest := self._contest(*part))]
        # Whichever way the cells are ordered, the ridge moves fastest at an end of its pool.
        if not (self._sees_elevation or any(contest.shows_change() for contest in contests if contest.at_an_end)):
            return []
        return [best for contest in contests if (best := self._best(contest)).gain > LEAST_GAIN]

    @property
    def _sees_elevation(self) -> bool:
        """For such an array the ground moves with range on any flight, so no evidence of that is asked for."""
        return self.array is not None and self.array.sky.rank > 1

    def _trend(self, follower: Follower, order: int, degree: int, cells: int) -> Trend | None:
        wanted = Trend(order if self.order is None else self.order, degree, min(cells, self.most_cells), self.missing)
        trend = follower.affordable(wanted)
        return trend if trend and self.order in (None, trend.order) else None

    def _contest(self, follower: Follower, cells: range) -> "_Contest | None":
        """None where the cells are too few for any trend, or all hold targets."""
        if (probe := self._trend(follower, *PROBE)) is None:
            return None
        groups = follower.groups(cells, probe)
        wanted = math.ceil(min(HELD_OUT_CELLS, HELD_OUT_SAMPLES / follower.cells[0].numel()) / groups.shape[1])
        held_out = _evenly(groups, wanted)
        avoided = follower.avoid[groups].sum(1)
        if follower.avoid[held_out].double().mean() >= 0.5:  # A convoy may keep step with the groups.
            held_out = _evenly(groups[avoided == avoided.min()], wanted)
        if follower.avoid[held_out].all():
            return None
        return _Contest(follower, cells, probe, held_out, self)

    def _best(self, contest: "_Contest") -> Stretch:
        wanted = [*TRENDS, PROBE, LEAN] if contest.probe.cells < PROBE[2] else [*TRENDS, PROBE]
        trends = dict.fromkeys(filter(None, (self._trend(contest.follower, *one) for one in wanted)))
        best, *others = map(contest.assess, trends)
        for other in others:
            best = other if other.gain > best.gain + LEAST_GAIN else best
        return best

    def _with_ends(self, stretch: Stretch) -> list[Stretch]:
        """`stretch`, with its cells at the ends of the pool split off for more careful filters."""
        cells = stretch.cells
        pool = stretch.follower.pool or stretch.cells
        usual = cast(Trend, stretch.trend)
        pieces: list[Stretch] = []
        for inwards in (1, -1):
            if stretch.cells[::inwards][0] != pool[::inwards][0]:
                continue
            end = []
            for count, order, clutter_scale, leakage, ridge in ENDS:
                count *= stretch.follower.spacing
                own, cells = cells[::inwards][:count][::inwards], cells[::inwards][count:][::inwards]
                order = min(order, usual.order) if self.order is None else self.order
                levelling = Normalisation(stretch.levelling.typical, max(leakage, stretch.levelling.leakage), ridge)
                trend = replace(usual, order=order, clutter_scale=clutter_scale * usual.clutter_scale)
                end.append(stretch._replace(cells=own, trend=trend, levelling=levelling))
            pieces += end[:1] + self._or_other(end[1:])  # Only a trend can extrapolate to the outermost cell.
        pieces.append(stretch._replace(cells=cells))
        return sorted((one for one in pieces if one.cells), key=lambda one: one.cells[0])

    def _or_other(self, pieces: list[Stretch]) -> list[Stretch]:
        """The `pieces` of one end, with whichever model filters their cells best."""
        follower = pieces[0].follower
        cells = torch.tensor([cell for one in pieces for cell in one.cells], device=follower.cells.device).long()
        cells = cells[~follower.avoid[cells]][:: follower.spacing, None]
        if pieces[0].gain < QUICK_GAIN or not len(cells) or follower.cells[0].numel() > LARGEST_WHOLE:
            return pieces
        counted = torch.ones_like(cells, dtype=torch.bool)
        trial = Trial(partial(follower.whitened, cells), counted, self.gain_phase, self.array)
        lowest = trial.assess(pieces[0].trend, pieces[0].trend.cells).cost - EVIDENT_GAIN
        others = self.others() if lowest > POOR_COST else []
        for model in (one.widened(WIDENING) for one in others):
            if (choice := trial.assess(model, model.cells)).cost < lowest:
                lowest = choice.cost
                typical = choice.levelling.typical
                pieces = [
                    one._replace(trend=model, levelling=one.levelling._replace(typical=typical)) for one in pieces
                ]
        return pieces


def _evenly(groups: Tensor, most: int) -> Tensor:
    count = min(len(groups), most)
    return groups[(2 * torch.arange(count) + 1) * len(groups) // (2 * count)]


def _split(cells: range, shortest: int, longest: int) -> list[range]:
    """Stretches that double in length from the nearest cell on, where the ridge moves fastest."""
    length, starts = shortest, [0]
    while len(cells) - starts[-1] >= length + shortest // 2:
        starts.append(starts[-1] + length)
        length = max(shortest, min(starts[-1], longest))
    return [cells[start:stop] for start, stop in pairwise([*starts, len(cells)])]


@dataclass
class _Contest:
    """The cells `held_out` (G, T) of one stretch, and how each trend did there."""

    follower: Follower
    cells: range
    probe: Trend
    held_out: Tensor
    search: Search
    tried: dict[Trend, Choice] = field(default_factory=dict)

    @property
    def at_an_end(self) -> bool:
        pool = self.follower.pool or self.cells
        return self.cells.start == pool.start or self.cells.stop == pool.stop

    @cached_property
    def trial(self) -> Trial:
        counted = ~self.follower.avoid[self.held_out].view(-1, 1)
        return Trial(partial(self.follower.whitened, self.held_out), counted, self.search.gain_phase, self.search.array)

    @cached_property
    def steady(self) -> Tensor:
        """The costs of the filter that takes the background to be alike."""
        return self.search.steady(self.held_out.flatten())[self.trial.counted[:, 0]]

    def shows_change(self) -> bool:
        """Whether the probe gains, and by its polynomials. On rough terrain its nearer cells alone gain some."""
        level = self._choice(replace(self.probe, degree=0, clutter_scale=1.0)).costs
        return self._gain(level, self.probe) > EVIDENT_GAIN and self._gain(self.steady, self.probe) > LEAST_GAIN

    def assess(self, trend: Trend) -> Stretch:
        return Stretch(self.cells, self.follower, trend, self._choice(trend).levelling, self._gain(self.steady, trend))

    def _choice(self, trend: Trend) -> Choice:
        if trend not in self.tried:
            self.tried[trend] = self.trial.assess(trend, trend.cells // 2)
        return self.tried[trend]

    def _gain(self, to_beat: Tensor, trend: Trend) -> float:
        gains = (to_beat - self._choice(trend).costs).sort().values
        return (gains[1:-1] if len(gains) > 2 else gains).mean().item()  # One discrete must not decide.

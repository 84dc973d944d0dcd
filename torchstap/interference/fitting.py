"""Fitting the background of a cube: calibrate, choose a model, and follow the clutter along range."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.interference.amf import Whitened, whiten
from torchstap.interference.background import Background
from torchstap.interference.follower import Follower
from torchstap.interference.following import WIDEST_SPAN, Search
from torchstap.interference.model import Model
from torchstap.interference.selection import autoregressions, choose
from torchstap.interference.snapshots import missing_pulses, normalised, spread_out
from torchstap.interference.training_cells import TrainingCells, shared_cells, training_indices
from torchstap.interference.trial import Trial
from torchstap.model import Array

# With these the filter loses about 0.5 dB. More would reach further along range for little.
USUAL_TRAINING_CELLS = 30
# The samples in the cells that choose the model, and the most groups of cells that they come from.
HELD_OUT_SAMPLES, MOST_HELD_OUT_GROUPS = 50_000, 12
# From so many samples in a snapshot, twice as many cells share a filter, as the fits take most of the time. Where that
# costs SINR, held-out cells show it, and the filter follows range instead.
LARGE_SNAPSHOT = 2048
# A window's training cells are held out in so many turns, which leaves most of them to each fit.
FOLDS = 5


class Plan(NamedTuple):
    """How to fit. The settings are those of `ParametricAMF`, and the functions are its methods."""

    training_cells: int
    guard_cells: int
    order: int | None = None
    follow_range: bool = True
    following_cells: int = WIDEST_SPAN
    following_guard_cells: int = 0
    calibration: Callable[[Tensor, Tensor], Tensor] = lambda cells, known: known
    other_models: Callable[[tuple[int, ...], Tensor, tuple[int, ...]], list[Model]] = lambda *_: []


def usual_training_cells(pulses: int, elements: int, range_cells: int | None, guard_cells: int) -> int:
    """Eight runs of three pulses for each row of their covariance, as far as the cube has them."""
    wanted = max(USUAL_TRAINING_CELLS, math.ceil(8 * min(3, pulses) * elements / max(pulses - 2, 1)))
    return wanted if range_cells is None else min(wanted, max(1, range_cells - guard_cells - 1))


def fit_background(
    cube: Tensor,
    noise_floor: float,
    known: Tensor,
    pulse_phase: Tensor,
    selection: TrainingCells,
    array: Array | None,
    plan: Plan,
) -> Background:
    """The background of `cube` (range, N, M). The arguments before the `plan` are those of a `CPI`."""
    (count, pulses, elements), missing = cube.shape, missing_pulses(cube)
    cells = normalised(cube, noise_floor, known, pulse_phase)
    avoid = torch.zeros_like(cube[:, 0, 0], dtype=torch.bool) if selection.avoid is None else selection.avoid
    selection = selection._replace(avoid=avoid)
    gain_phase = plan.calibration(cells[~avoid], known)
    tested, training = (indices.to(cube.device) for indices in _groups(cube.shape, selection, plan))

    def other_models(training_cells: int) -> list[Model]:
        models = plan.other_models((training_cells, pulses, elements), gain_phase, missing)
        return [one.held_to(cells, selection) for one in models]

    some = spread_out(len(tested), min(MOST_HELD_OUT_GROUPS, -(-HELD_OUT_SAMPLES // cells[tested[0]].numel())))
    fitted, held_out, counted = cells[training[some]], cells[tested[some]], ~avoid[tested[some]]

    def whitened(model: Model) -> Whitened:
        return whiten(model(fitted), held_out, model.floor)

    trial = Trial(whitened, counted | ~counted.any(), gain_phase, array)
    orders = autoregressions(pulses, elements, missing, plan.order)
    others = other_models(plan.training_cells)
    if count > 1:
        choice = choose(orders, others, trial, fitted.shape[1:])
    else:  # A single cell cannot be held out, so it gets the model that needs least.
        choice = trial.assess((others or orders[:2])[-1], 1)
    fields = (cells, noise_floor, gain_phase, pulse_phase, choice, tested, training)
    background = Background(*fields, uneven=selection.level_db is not None, array=array)
    if not plan.follow_range:
        return background

    points = avoid if selection.points is None else selection.points
    follower = Follower(cells, selection.places_of(cells), points, selection.spacing, plan.following_guard_cells)
    nearest = cache(partial(other_models, Model.cells))
    search = Search(background.steady_costs, gain_phase, plan.following_cells, missing, plan.order, array, nearest)
    return replace(background, stretches=search.over_range(follower, selection.between_steps(count)))


def _groups(shape: torch.Size, selection: TrainingCells, plan: Plan) -> tuple[Tensor, Tensor]:
    """`Background.tested` and `Background.training`."""
    (count, pulses, elements), usable = shape, selection.usable(shape[0])
    if plan.training_cells >= count and not plan.guard_cells:  # One window's training cells.
        plan = plan._replace(training_cells=max(1, count - max(1, count // FOLDS)))
    shared = shared_cells(usable, plan.training_cells, plan.guard_cells, costly=True)
    if plan.follow_range and pulses * elements >= LARGE_SNAPSHOT and selection.level_db is None:
        shared = min(2 * shared, max(1, usable - plan.training_cells - plan.guard_cells))
    tested = torch.arange(-(-count // shared) * shared).clamp_max(count - 1).view(-1, shared)
    if count == 1:
        return tested, tested
    return tested, training_indices(count, plan.training_cells, plan.guard_cells, selection, shared)

"""Fitting a dictionary to clutter, with only the terms that held-out cells bear out."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchstap.calibration.likelihood import Cells, Fit
from torchstap.interference.snapshots import missing_pulses
from torchstap.model import Dictionary, LearnedDictionary
from torchstap.model.learned import TERMS
from torchstap.preprocessing.pulse_phases import estimate_pulse_phases
from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.checks import (
    InputError,
    as_tensor,
    check_complex,
    check_count,
    check_finite,
    check_flag,
    check_positive,
)
from torchstap.support.execution import full_precision

# The rounds of the first fit, for each axis of the array; of each trial without one term; and of the last fit.
FIRST_ROUNDS, TRIAL_ROUNDS, LAST_ROUNDS = 6, 2, 3
# One cell in HELD_OUT_EVERY is held out. They come in runs, as neighbours may share their clutter.
HELD_OUT_EVERY, HELD_OUT_RUN = 4, 4
# Terms are tried in this order, so that one with many parameters does not stand in for one with few.
TRIED = ("coupling", "positions", "pulse_phases", "gains")
# A term stays if it lowers the held-out cells' cost by so many standard errors.
STANDARD_ERRORS = 1.5
# Coupling must gain this much more for each sample. On an ideal array it gains up to that by tapering the beams.
LEAST_FOR_COUPLING = 0.15
# Beyond LARGEST_SNAPSHOT samples, the array is fitted to runs of pulses with about RUN_SAMPLES.
LARGEST_SNAPSHOT, RUN_SAMPLES = 256, 128
# A run has at least so many pulses, and a cell gives at most so many runs.
FEWEST_PULSES, MOST_RUNS = 6, 4
# The result's grid is so many times finer, as the grid is then what limits a solver.
REFINE = 2
# The fit has its own grid, with so many bins to a resolution cell. Between grid points, clutter is modelled by a wider
# ridge, which coupling would mimic. A grid of directions in two dimensions cannot afford as many.
DOPPLER_BINS, LINE_BINS, PLANE_BINS = 20, 20, 8
# No cell counts for more than this many usual ones.
LOUDEST = 2.0
# A channel with less than this share of the usual power is dead.
DEAD = 0.05


def calibrate_dictionary(
    dictionary: Dictionary,
    cells: Tensor,
    noise_power: float | None = None,
    *,
    terms: Sequence[str] = TERMS,
    select: bool = True,
    refine: int | None = None,
    reach: float = 1.5,
) -> LearnedDictionary:
    """Fit gains and phases, coupling, positions and pulse phases to clutter.

    It maximises the likelihood that `SBL` does, and by the same step, with all of these flaws set free.

    Args:
        dictionary: What to start from. It is not changed. A learned one keeps the terms that are not fitted now.
        cells: (K, N, M), about 32 with much the same clutter. Where the ridge moves with range, give
            (blocks, K, N, M), with neighbouring cells in each block.
        noise_power: The least that the noise may be. It is fitted too, so the data's units do not matter.
        terms: Those to fit, as for `LearnedDictionary`.
        select: Keep only the terms that raise the likelihood of held-out cells. That needs four cells.
        refine: The result has this many times the bins along both axes. None is 2, or 1 if it is already learned.
        reach: As for `LearnedDictionary`.

    Returns:
        It is frozen, so that solvers run on their kernels. `requires_grad_()` thaws it.
    """
    with torch.inference_mode(False), full_precision(torch.device("cpu")):
        wanted = LearnedDictionary(dictionary, terms, reach)
        x = _checked(cells, dictionary, check_flag("select", select))
        known, usual = ([*dictionary.terms], 1) if isinstance(dictionary, LearnedDictionary) else ([], REFINE)
        refine = usual if refine is None else check_count("refine", refine)
        start = LearnedDictionary(dictionary, [*known, *wanted.terms], reach).to("cpu", torch.float64)
        bins = (refine * start.doppler_bins, refine * start.spatial_bins)
        start = start.with_grid(*_fitting_bins(start))
        for name, value in start.terms.items():
            value.requires_grad_(name in wanted.terms)
        unit = squared_magnitude(x).mean().item()
        least_noise = 0 if noise_power is None else check_positive("noise_power", noise_power) / unit
        short = x.shape[2] <= FEWEST_PULSES or x[0, 0].numel() <= LARGEST_SNAPSHOT
        fitted = (_fit if short else _fit_runs)(start, x / math.sqrt(unit), least_noise, select)
        return fitted.with_grid(*bins).requires_grad_(False).to(dictionary.doppler.device)


def _fitting_bins(dictionary: Dictionary) -> tuple[int, int]:
    sky = dictionary.nominal.sky
    return DOPPLER_BINS * dictionary.pulses, len(sky.covering(LINE_BINS if sky.rank == 1 else PLANE_BINS))


def _checked(cells: Tensor, dictionary: Dictionary, select: bool) -> Tensor:
    """(B, K, N, M) on the CPU, where matrices as small as these are quickest."""
    cells = as_tensor(cells)
    check_finite("cells", check_complex("cells", cells, "(cell, pulse, element)", (None, *dictionary.sizes[:2])))
    x = cells.detach().cpu().to(torch.complex128).reshape(-1, *cells.shape[-3:]).clone()
    x = x[:, x.flatten(2).any(2).all(0)]
    if x.shape[1] < (HELD_OUT_EVERY if select else 1):
        raise InputError(
            f"there are {x.shape[1]} cells with data, and {HELD_OUT_EVERY} are needed to hold some out; give about 32"
        )
    power = squared_magnitude(x).mean((2, 3), keepdim=True)
    return x * (LOUDEST * power.sort(1).values[:, x.shape[1] // 2, None] / power).clamp_max(1).sqrt()


def _fit_runs(dictionary: LearnedDictionary, x: Tensor, least_noise: float, select: bool) -> LearnedDictionary:
    """`_fit` for a long CPI. Its pulse phases are those that make the clutter stationary."""
    elements, cells = x.shape[3], x.flatten(0, 1)
    if "pulse_phases" in dictionary.terms and dictionary.terms["pulse_phases"].requires_grad:
        phase = estimate_pulse_phases(cells[..., cells.any(0).any(0)], missing_pulses(cells)).angle()
        dictionary.terms["pulse_phases"].data = phase
        dictionary = _without(dictionary, "pulse_phases") if select and not phase.any() else dictionary
    length = max(FEWEST_PULSES, RUN_SAMPLES // elements)
    runs = dictionary.turned(x, back=True).detach().unfold(2, length, length).mT
    live = runs.any(4).any(0).any(0).sum(1)
    chosen = (live == length).nonzero().flatten()[:MOST_RUNS] if live.max() == length else live.argmax()[None]
    shorter = _without(dictionary, "pulse_phases").resized(length, elements)
    fitted = _fit(shorter, runs[:, :, chosen].flatten(1, 2), least_noise, select)
    whole = LearnedDictionary(Dictionary(*dictionary.sizes, array=dictionary.nominal), [], dictionary.reach)
    whole.terms.update(fitted.terms)
    whole.terms.update({name: value for name, value in dictionary.terms.items() if name == "pulse_phases"})
    return whole


def _fit(dictionary: LearnedDictionary, x: Tensor, least_noise: float, select: bool) -> LearnedDictionary:
    channels = squared_magnitude(x).mean((0, 1, 2))
    live = (x.any(3).any(0).any(0)[:, None] & (channels > DEAD * channels.median())).flatten()
    cells, count = Cells(x.flatten(2) * live, live), x.shape[1]
    rounds = FIRST_ROUNDS * dictionary.nominal.sky.rank
    if not select:
        return Fit.first(dictionary, cells, least_noise).improved(cells, rounds + LAST_ROUNDS).dictionary
    out = torch.arange(count) // min(HELD_OUT_RUN, count // HELD_OUT_EVERY) % HELD_OUT_EVERY == 1
    training, held_out = cells._replace(x=cells.x[:, ~out]), cells._replace(x=cells.x[:, out])
    fit = Fit.first(dictionary, training, least_noise).improved(training, rounds)
    for name in [name for name in TRIED if name in dictionary.terms and dictionary.terms[name].requires_grad]:
        trial = replace(fit, dictionary=_without(fit.dictionary, name)).improved(training, TRIAL_ROUNDS)
        gains = (trial.costs(held_out) - fit.costs(held_out)).flatten()
        doubt = gains.std() / math.sqrt(len(gains)) if len(gains) > 1 else 0
        least = LEAST_FOR_COUPLING * live.sum() * (name == "coupling")
        fit = fit if gains.mean() > least + STANDARD_ERRORS * doubt else trial
    return fit.improved(cells, LAST_ROUNDS).dictionary


def _without(dictionary: LearnedDictionary, name: str) -> LearnedDictionary:
    other = copy.copy(dictionary)
    kept = [(term, copy.deepcopy(value)) for term, value in dictionary.terms.items() if term != name]
    other._modules = {"terms": torch.nn.ParameterDict(kept)}
    return other

"""Pulses that hold another emitter. No test depends on the data's units."""

import math
from functools import cache

import torch
from torch import Tensor

from torchstap.interference.autoregression import Autoregression, rough_order, run_starts
from torchstap.interference.snapshots import blanked, spread_out
from torchstap.preprocessing.pulse_phases import estimate_pulse_gains, even_power
from torchstap.support.arithmetic import squared_magnitude
from torchstap.support.medians import true_median

# A pulse holds another emitter if it departs from its neighbours this many times as far as chance would take it.
INTERFERENCE = 5.0
# No pulse's gain is taken to be more than so many times another's.
HIGHEST_GAIN = 2.2
# These show any that matters, and bound the time.
MOST_CELLS = 128
# Short runs of pulses tell which one it is. Longer ones cancel more clutter, and so show a weaker emitter.
RUN_LENGTHS = (2, 3)
# A run's covariance has so many cells for each row. It is raised if its log-determinant is this far over the usual.
CELLS_PER_ROW, RAISED = 1.5, 2.0
# Among MANY_RUNS or more, some are raised by chance. The limit then grows by CHANCE times their median scatter.
MANY_RUNS, CHANCE = 40, 2.0


def interfered_pulses(cells: Tensor, lost: tuple[int, ...]) -> tuple[tuple[int, ...], Tensor]:
    """The interfered pulses of `cells` (K, N, M), and the complex gains (N,) of all pulses.

    One loud pulse spoils every fit that sees it, that of the gains too, and makes its neighbours look as bad. So all
    suspects are set aside first, and come back one by one if the rest predict them.
    """

    @cache
    def gains(missing: tuple[int, ...]) -> Tensor:
        return estimate_pulse_gains(blanked(cells, missing), missing)

    some = even_power(cells[spread_out(len(cells), MOST_CELLS)].to(torch.complex128))
    missing = lost
    for length in RUN_LENGTHS:
        suspects = _suspects(some, length, missing)[: cells.shape[1] // 2 - len(missing) + len(lost)]
        if suspects:  # Their own gains may explain them. A large one would explain an emitter over weak clutter too.
            size = gains(missing).abs()
            own = gains(missing).sgn() * size.clamp_max(HIGHEST_GAIN * size.min())
            departures = _departures(some / own[:, None], suspects, tuple(sorted((*missing, *suspects))))
            suspects = [pulse for pulse, far in zip(suspects, departures, strict=True) if far > INTERFERENCE / 2]
        while suspects:
            without = tuple(sorted((*missing, *suspects)))
            departures = _departures(some / gains(without)[:, None], suspects, without)
            if min(departures) > INTERFERENCE * math.sqrt(len(suspects)):  # The fit sees less, and predicts further.
                break
            # Long CPIs have many suspects by chance, which need no second test.
            limit = max(min(departures), INTERFERENCE / 2)
            suspects = [pulse for pulse, departure in zip(suspects, departures, strict=True) if departure > limit]
        missing = tuple(sorted((*missing, *suspects)))
    return tuple(pulse for pulse in missing if pulse not in lost), gains(missing)


def _suspects(cells: Tensor, length: int, missing: tuple[int, ...]) -> list[int]:
    """The pulses all of whose runs are raised, the worst first. A run's covariance over the cells ignores phases."""
    count, pulses, _ = cells.shape
    starts = run_starts(pulses, length, missing)
    elements = int(count / CELLS_PER_ROW / length)
    if pulses - len(missing) < 4 or not starts or not elements:
        return []
    runs = cells[..., :elements].unfold(1, length, 1)[:, starts].flatten(2).transpose(0, 1)
    values = torch.linalg.eigvalsh(runs.mT @ runs.conj())
    levels = values.clamp_min(1e-13 * values.max() + math.ulp(0)).log().sum(1)
    # Two bad pulses may raise all but one run.
    usual = levels.sort().values[max(0, len(starts) - 2 * length) // 3]
    least = RAISED + (CHANCE * true_median((levels - usual).abs(), 0).item() if len(starts) >= MANY_RUNS else 0)
    rises: dict[int, float] = {}
    for start, rise in zip(starts, (levels - usual).tolist(), strict=True):
        rises |= {pulse: min(rise, rises.get(pulse, rise)) for pulse in range(start, start + length)}
    return sorted((pulse for pulse, rise in rises.items() if rise > least), key=lambda pulse: -rises[pulse])


def _departures(cells: Tensor, suspects: list[int], without: tuple[int, ...]) -> list[float]:
    """How far each suspect departs from the pulses that remain `without` them all, over what chance gives.

    It has to do so in many of the `cells` (K, N, M). The emitter may well be weaker than the clutter, so the test is on
    what an autoregression leaves.
    """
    count, pulses, elements = cells.shape
    order = rough_order(cells.shape, without)
    if not (runs := len(run_starts(pulses, order + 1, without))):
        return [0.0] * len(suspects)
    fit = Autoregression(order, without, 0).over_all_pulses(cells[None])
    others = [pulse for pulse in range(pulses) if pulse not in without]
    # The fit has seen the other pulses and not these, which costs it as much as a sample matrix loses.
    unseen = 1 / max(0.25, 1 - (order + 1) * elements / (count * runs)) ** 2
    reference = fit.without(without).errors(cells, others)

    def excess(suspect: int) -> float:
        """A pulse's error is what it gives itself less what the others predict, at the phase that suits it best."""
        precision = fit.without(tuple(pulse for pulse in without if pulse != suspect))
        predicted = -precision.errors(blanked(cells, (suspect,)), [suspect])
        own = precision.errors(cells, [suspect]) + predicted
        turn = torch.vdot(own.flatten(), predicted.flatten()).sgn()
        return _excess((own * turn - predicted)[0], reference)

    return [excess(suspect) / unseen / (1 + math.sqrt(elements / count)) ** 2 for suspect in suspects]


def _excess(errors: Tensor, reference: Tensor) -> float:
    """The power of `errors` (M, K) over each cell's usual: in their strongest direction, or in all at once.

    No one cell decides it.
    """
    errors = errors * true_median(squared_magnitude(reference).mean(1), 0).clamp_min(1e-300).rsqrt()
    power = squared_magnitude(errors).sum(0)
    elements, count = errors.shape
    errors = errors * (max(40, 4 * elements) / power).clamp_max(1).sqrt()
    strongest = torch.linalg.eigvalsh(errors @ errors.mH / count)[-1]
    return max(strongest.item(), power.sort().values[3 * (count - 1) // 4].item() / elements)

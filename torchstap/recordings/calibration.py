"""One dictionary from all the CPIs of a recording.

The ridge, the noise and the pulses' phases differ between CPIs, and the array does not. So each CPI is fitted by
itself, and the array's terms are averaged. That also keeps the memory of one CPI, and lets no bad one rule.
"""

import warnings
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import torch
from scipy.stats import trim_mean
from torch import Tensor

from torchstap.calibration.waves import UNEXPLAINED, unexplained_share
from torchstap.detection import Inspection, calibrate_dictionary, inspect_cube
from torchstap.interference.holding import CLUTTER_CELLS, clutter_cells
from torchstap.io import Recording
from torchstap.model import Dictionary, LearnedDictionary
from torchstap.model.learned import TERMS, check_terms
from torchstap.support.checks import DataWarning, InputError, as_tensor, check_count, check_flag
from torchstap.support.failures import each_sound
from torchstap.support.progress import progress_bar

# The held-out cells of so many CPIs, spread over the recording, choose the terms.
CHOOSING_CPIS = 5
# The average leaves out this share of the CPIs at each end of a parameter's values.
TRIMMED = 0.2


class Calibrated(NamedTuple):
    """A fitted `dictionary`, and the range `cells` that it was fitted to, by the number of their CPI."""

    dictionary: LearnedDictionary
    cells: dict[int, list[int]]


def calibrate(
    recording: Recording,
    dictionary: Dictionary | None = None,
    *,
    cells: int = CLUTTER_CELLS,
    first_cell: int | None = None,
    gain_phase: Tensor | None = None,
    terms: Sequence[str] = TERMS,
    select: bool = True,
    progress: bool = False,
    **options: Any,
) -> Calibrated:
    """`calibrate_dictionary` on cells without targets in every CPI. A bad CPI draws a warning, and is passed over.

    Pulse phases belong to one CPI, so a dictionary from several has none.

    Args:
        recording: Of one array.
        dictionary: What to start from. By default it is that of the recording's array.
        cells: How many to take of each CPI.
        first_cell: Where they begin. None takes those with the strongest clutter.
        gain_phase: A known calibration (M,). It becomes part of the dictionary.
        terms: Those to fit.
        select: Keep only the terms that held-out cells bear out, in at least half of some CPIs.
        progress: Show a progress bar, on a terminal.
        **options: The others of `calibrate_dictionary`.
    """
    check_count("cells.count", cells, 4)
    if dictionary is None:
        first = recording.first()
        dictionary = Dictionary(first.samples.shape[1], first.samples.shape[2], array=first.antenna)
    choice = _Choice(cells, first_cell, as_tensor(gain_phase))

    def fitted_to(number: int, **settings: Any) -> Calibrated:
        return _fit_one(recording, number, dictionary, choice, options | settings)

    if len(recording) == 1:
        return fitted_to(recording.numbers[0], terms=terms, select=select)
    terms = check_terms(terms)
    if check_flag("select", select):
        terms = _borne_out(recording, terms, lambda number: fitted_to(number, terms=terms).dictionary)
    numbers = progress_bar(progress, recording.numbers, unit="CPI")
    fits = dict(each_sound(numbers, lambda number: fitted_to(number, terms=terms, select=False), recording.name))
    used = {number: fit.cells[number] for number, fit in fits.items()}
    return Calibrated(_averaged([fit.dictionary for fit in fits.values()]), used)


class _Choice(NamedTuple):
    """Which cells to take, and the calibration that is `known`."""

    cells: int
    first: int | None
    known: Tensor | None

    def of(self, inspection: Inspection) -> Tensor:
        selection, samples = inspection.selection, inspection.cpi.samples
        if self.first is None:
            return clutter_cells(samples, selection, self.cells)
        usable = selection.places_of(samples) >= check_count("cells.first", self.first, 0)
        usable = usable if selection.avoid is None else usable & ~selection.avoid
        return usable.nonzero().flatten()[:: selection.spacing][: self.cells]


def _fit_one(
    recording: Recording, number: int, start: Dictionary, choice: _Choice, options: dict[str, Any]
) -> Calibrated:
    cube = recording.read(number)
    _, pulses, elements = cube.samples.shape
    if elements != start.elements:
        raise InputError(f"the cube has {elements} elements, and the dictionary {start.elements}")
    start = start if pulses == start.pulses else start.resized(pulses, elements)
    inspection = inspect_cube(cube.samples, cube.noise_power, choice.known, cube.clipped, array=start.array)
    for finding in inspection.findings:
        warnings.warn(finding.message, DataWarning, stacklevel=1)
    chosen, cpi = choice.of(inspection), inspection.cpi
    cells = cpi.samples[chosen] * cpi.channel_mask
    start = start if choice.known is None else _through(start, choice.known.to(cpi.gain_phase))
    fitted = calibrate_dictionary(start, cells, cube.noise_power, **options)
    share = unexplained_share(cells / cpi.noise_floor**0.5, fitted.array, cpi.channel_mask.to(cells))
    if share > UNEXPLAINED:
        message = f"the fitted array still leaves {share:.0%} of the clutter unexplained; check the elements' positions"
        warnings.warn(f"{message} and their order, or start from a known calibration", DataWarning, stacklevel=1)
    return Calibrated(fitted, {number: cpi.range_cells(chosen.tolist())})


def _through(dictionary: Dictionary, known: Tensor) -> Dictionary:
    """With the `known` calibration as part of the array, so that later runs need only the dictionary."""
    gains = torch.where(known != 0, known / known[known != 0].abs().mean(), 1)
    array = dictionary.array.adjusted(torch.zeros(dictionary.elements, 3), gains.diag())
    return Dictionary(*dictionary.sizes, array=array)


def _borne_out(recording: Recording, terms: Sequence[str], fit: Callable[[int], LearnedDictionary]) -> tuple[str, ...]:
    stride = -(-len(recording) // CHOOSING_CPIS)
    spread = [number for first in range(stride) for number in recording.numbers[first::stride]]
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The fit of all the CPIs gives them.
        votes = [set(fitted.terms) for _, fitted in islice(each_sound(spread, fit, recording.name), CHOOSING_CPIS)]
    return tuple(name for name in terms if 2 * sum(name in vote for vote in votes) >= len(votes))


def _averaged(fits: list[LearnedDictionary]) -> LearnedDictionary:
    first = fits[0]
    names = [name for name in first.terms if name != "pulse_phases"]
    mean = LearnedDictionary(first, names, first.reach).requires_grad_(False)
    for name in names:
        values = torch.stack([fit.terms[name] for fit in fits]).numpy(force=True)
        mean.terms[name].copy_(torch.as_tensor(trim_mean(values, TRIMMED)))
    return mean

"""The first stage of `detect`: what is wrong with a cube, found once for the CPI and mended where it can be."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.detection.conditioning import damage
from torchstap.detection.conditioning.emitters import interfered_pulses
from torchstap.detection.conditioning.levels import clutter_levels, noise_levels
from torchstap.detection.screening.censoring import search_cells, suspect_cells
from torchstap.detection.screening.gathering import Gathered, gather
from torchstap.detection.snapshots import blanked
from torchstap.detection.statistic import Grid
from torchstap.detection.windows import ADJACENT, Neighbours
from torchstap.io import estimate_noise_power
from torchstap.io.clipping import clipped_share
from torchstap.model import Array, InputError, divide_out, squared_magnitude
from torchstap.model.array import check_array
from torchstap.model.checks import check_complex, check_finite
from torchstap.model.execution import full_precision
from torchstap.solvers.channels import find_dead_channels

# A range cell with less than this share of the noise power holds no measurement.
BLANK_POWER = 1e-3
# Samples to a resolution cell from which neighbouring cells no longer count as independent.
OVERSAMPLED = 1.7
# A smaller share of clipped values does no harm that shows.
CLIPPED = 1e-4
# No estimate is so far off: a given noise power is in other units if the data's power is below the first times it,
# or their noise floor above the second.
FAINTEST_DATA, HIGHEST_FLOOR = 0.25, 10


class Finding(NamedTuple):
    """Something that is wrong with a cube.

    Attributes:
        kind: "zero_cube", "blanked_cells", "lost_pulses", "interfered_pulses", "dead_channels", "clipping",
            "oversampling" or "noise_power"; from later stages, "calibration", "array", "model", "range",
            "ambiguity", "narrow_interference" or "unlisted".
        value: The cells, pulses or channels, counted from 0, or a number.
        message: The warning.
    """

    kind: str
    value: list[int] | float
    message: str


@dataclass(frozen=True)
class Inspection:
    """A cube made ready for detection.

    Attributes:
        cube: (K, N, M), the cells that hold data, with zeros in the pulses that are left out. Each strong target is
            confined to the cell of its peak.
        kept: (range,), true for those cells.
        noise_power: As given, or else as estimated.
        noise_floor: The estimate, or the given power if that is higher or the cube is too small.
        gain_phase: (M,), the known calibration or ones, with zeros on dead channels.
        pulse_phase: (N,), as estimated. `cube` still has them.
        missing: The pulses that are left out.
        neighbours: Which cells train which.
        samples_per_cell: Range samples to a resolution cell.
        findings: What a user should know.
        measured_noise: The estimate, also where the noise power was given.
        noise_levels: (K,), each cell's noise over `noise_power`, if that changes along range. `cube` is divided by it.
        array: As given. None is a uniform line.
        echoes: Those targets, with what was taken out of the other cells; and any narrow interference.
    """

    cube: Tensor
    kept: Tensor
    noise_power: float
    noise_floor: float
    gain_phase: Tensor
    pulse_phase: Tensor
    missing: tuple[int, ...] = ()
    neighbours: Neighbours = ADJACENT
    samples_per_cell: float = 1.0
    findings: tuple[Finding, ...] = ()
    measured_noise: float | None = None
    noise_levels: Tensor | None = None
    array: Array | None = None
    echoes: Gathered = field(default_factory=Gathered)

    def original(self, cells: Iterable[int]) -> list[int]:
        """The numbers that the `cells` of `cube` had before any were left out."""
        numbers = self.kept.nonzero().flatten().tolist()
        return [numbers[cell] for cell in cells]

    def name_cells(self, cells: Sequence[int]) -> str:
        """Some rising `cells` of `cube` in words, by those numbers: "cells 0 to 29 and 64"."""
        runs = [list(run) for _, run in groupby(enumerate(cells), key=lambda pair: pair[1] - pair[0])]
        *others, last = (" to ".join(map(str, self.original(sorted({run[0][1], run[-1][1]})))) for run in runs)
        return f"cell{'s' * (len(cells) > 1)} {', '.join(others)}{' and ' * bool(others)}{last}"


@torch.no_grad()
def inspect_cube(
    cube: Tensor,
    noise_power: float | None = None,
    gain_phase: Tensor | None = None,
    clipped: float | None = None,
    *,
    array: Array | None = None,
) -> Inspection:
    """Check `cube` (range, N, M) for damage, estimate its noise, and make it ready for detection.

    Args:
        cube: Pulse-compressed.
        noise_power: If known. It is then only checked against the estimate.
        gain_phase: A known calibration (M,).
        clipped: The `clipped_share` of the samples before compression, if they were at hand.
        array: None is a uniform line. It serves to find the cells that hold targets.
    """
    check_finite("cube", check_cube(cube))
    check_array(array, cube.shape[2])
    cube, known = cube.resolve_conj(), _known_calibration(gain_phase, cube)
    kept, unturned = (cube != 0).flatten(1).any(1), torch.ones_like(cube[0, :, 0])
    if not kept.any():
        finding, noise = Finding("zero_cube", 0.0, "the cube is all zero"), noise_power or 1.0
        return Inspection(cube, ~kept, noise, noise, known, unturned, findings=(finding,), array=array)
    with full_precision(cube.device):
        findings = _clipping(clipped_share(cube) if clipped is None else clipped)
        lost, kept = _lost_pulses(cube, kept)
        samples, spacing = range_sampling(blanked(_only(cube, kept), lost), lost)
        interfered, pulse_phase = interfered_pulses(_heard(blanked(_only(cube, kept)[::spacing], lost)), lost)
        missing, pulse_phase = tuple(sorted(lost + interfered)), pulse_phase.to(cube)
        cube = blanked(cube, missing)
        steady = cube * pulse_phase.conj()[:, None]

        given, estimate = noise_power, noise_estimate(_only(steady, kept)[::spacing], noise_power)
        noise_power, floor = noise_power or estimate, max(noise_power or 0, estimate)
        power = squared_magnitude(steady / math.sqrt(noise_power)).mean((1, 2))
        typical, kept = power[kept].median().item(), kept & (power > BLANK_POWER * power[kept].median().clamp_max(1))
        levels = noise_levels(_only(steady, kept), missing, spacing) if kept.any() else None
        if levels is not None:
            levels, estimate = _anchored(levels, _only(steady, kept), spacing, given)
            noise_power, floor = given or estimate, max(given or 0, estimate)
            scale = torch.ones_like(power).masked_scatter(kept, levels.rsqrt())[:, None, None]
            cube, steady = cube * scale, steady * scale
            typical = squared_magnitude(_only(steady, kept) / math.sqrt(noise_power)).mean((1, 2)).median().item()
        doubts = _doubt_noise_power(noise_power, estimate, typical)
        steady = _only(steady, kept) / math.sqrt(noise_power)
        dead = find_dead_channels(divide_out(steady[::spacing], known), (steady != 0).any(2).any(0)) & (known != 0)
        steady = steady * ((known * ~dead != 0) * math.sqrt(noise_power / floor))
        grid = Grid.covering(cube.shape[1], (known * ~dead).to(torch.complex128), array)
        neighbours, echoes = _survey(steady, missing, spacing, grid)
        cube, neighbours = _only(cube, kept), neighbours._replace(places=kept.nonzero().flatten())
        if echoes.spill is not None:
            cube = cube - echoes.spill * (pulse_phase[:, None] * math.sqrt(floor))
    findings += doubts + _left_out(kept, lost, interfered, dead) + _oversampling(samples)
    return Inspection(
        cube,
        kept,
        noise_power,
        floor,
        known * ~dead,
        pulse_phase,
        missing,
        neighbours,
        samples,
        tuple(findings),
        estimate,
        levels,
        array,
        echoes,
    )


def _survey(cells: Tensor, missing: tuple[int, ...], spacing: int, grid: Grid) -> tuple[Neighbours, Gathered]:
    """Which of the `cells` (K, N, M), of unit noise power, may train which; and what their targets spill."""
    avoid, points, outstanding = search_cells(cells, missing, spacing, grid.array)
    echoes = gather(cells, outstanding, missing, spacing, grid)
    if echoes.spill is not None:
        cells = cells - echoes.spill
        avoid, points = suspect_cells(cells, missing, spacing, grid.array)
    if echoes.homes is not None:
        avoid, points = avoid | echoes.homes, points | echoes.homes
    return Neighbours(spacing, avoid, clutter_levels(cells, spacing), None, points, echoes.homes), echoes


def check_cube(cube: object) -> Tensor:
    """Return `cube`, one complex CPI."""
    cube = check_complex("cube", cube, "(range, pulse, element)", (None, None, None))
    if cube.ndim != 3:
        raise InputError(f"cube has shape {tuple(cube.shape)}; expected (range, pulse, element), one CPI at a time")
    return cube


def _known_calibration(gain_phase: Tensor | None, cube: Tensor) -> Tensor:
    if gain_phase is None:
        return torch.ones_like(cube[0, 0])
    check_finite("gain_phase", check_complex("gain_phase", gain_phase, "(element,)", (cube.shape[-1],)))
    if gain_phase.ndim != 1:
        raise InputError(f"gain_phase has shape {tuple(gain_phase.shape)}; expected {(cube.shape[-1],)}")
    if not gain_phase.any():
        raise InputError("gain_phase is zero on every channel, which leaves nothing to fit")
    return gain_phase.to(cube)


def range_sampling(cells: Tensor, missing: tuple[int, ...]) -> tuple[float, int]:
    """The samples to a resolution cell of `cells` (K, N, M), and the spacing that makes them independent."""
    samples = damage.samples_per_cell(_heard(cells), missing) if cells.any() else 1.0
    return samples, round(samples) if samples >= OVERSAMPLED else 1


def _heard(cells: Tensor) -> Tensor:
    """Without the channels that hold only zeros."""
    heard = (cells != 0).any(0).any(0)
    return cells if heard.all() else cells[..., heard]


def _only(cube: Tensor, kept: Tensor) -> Tensor:
    return cube if kept.all() else cube[kept]


def _lost_pulses(cube: Tensor, kept: Tensor) -> tuple[tuple[int, ...], Tensor]:
    """The pulses to leave out, and the cells to keep.

    Leaving out a pulse costs every cell a little, and leaving out a cell loses its targets. So the pulses
    with most holes go, up to a quarter of them, and then the cells that still have one.
    """
    holes = damage.find_holes(cube)
    counts = holes.sum(0)
    lost = 2 * counts > kept.sum()
    lost[counts.argsort(descending=True, stable=True)[: len(counts) // 4]] = True
    lost = lost & (counts > 0) | ~(cube != 0).any(2).any(0)
    whole = kept & ~(holes & ~lost).any(1)
    if lost.all() or not whole.any():
        raise InputError("every range cell of the cube has pulses that hold only zeros; check the order of the axes")
    return tuple(lost.nonzero().flatten().tolist()), whole


def noise_estimate(cells: Tensor, given: float | None) -> float:
    """`estimate_noise_power`, or for cells too few to tell, the `given` power."""
    return estimate_noise_power(cells, given)


def _anchored(levels: Tensor, cells: Tensor, spacing: int, given: float | None) -> tuple[Tensor, float]:
    """The `levels` over the `given` noise power, or as near to it as any cell is; and the noise power at level 1."""
    estimate = noise_estimate((cells * levels.rsqrt()[:, None, None])[::spacing], given)
    anchor = 1.0 if given is None else min(max(given / estimate, levels.min().item()), levels.max().item())
    return levels / anchor, estimate * anchor


def _doubt_noise_power(noise_power: float, estimate: float, typical: float) -> list[Finding]:
    """A finding if `noise_power` is plainly in other units. `typical` is a cell's power over it."""
    floor = estimate / noise_power
    advice = f"times noise_power ({noise_power:g}), so %s; give the noise power in the data's units"
    messages = {
        f"the data's power is only {typical:.1e} {advice % 'targets are missed'}": typical < FAINTEST_DATA,
        f"the data's noise floor is {floor:.1e} {advice % 'noise is taken for targets'}": floor > HIGHEST_FLOOR,
    }
    return [Finding("noise_power", estimate, text) for text, holds in messages.items() if holds]


def _left_out(kept: Tensor, lost: tuple[int, ...], interfered: tuple[int, ...], dead: Tensor) -> list[Finding]:
    """Blanked cells would pass for quiet training cells and raise false alarms beside them."""
    blank, channels = ((mask.nonzero().flatten().tolist()) for mask in (~kept, dead))
    span = f"between {min(blank, default=0)} and {max(blank, default=0)}"
    findings = [
        Finding("blanked_cells", blank, f"{len(blank)} blanked range cells, {span}, are skipped"),
        Finding("lost_pulses", list(lost), f"lost pulses {list(lost)} (counted from 0) are left out"),
        Finding(
            "interfered_pulses",
            list(interfered),
            f"pulses {list(interfered)} (counted from 0) hold interference that the others do not, and are left out",
        ),
        Finding("dead_channels", channels, f"dead or very weak channels {channels} (counted from 0) are left out"),
    ]
    return [finding for finding in findings if finding.value]


def _clipping(share: float) -> list[Finding]:
    message = (
        f"clipping: {100 * share:.2g}% of the I and Q values lie at the converter's limits, which spreads clutter over "
        "all Dopplers and angles; expect false alarms and missed targets, and record with less gain"
    )
    return [Finding("clipping", share, message)] if share >= CLIPPED else []


def _oversampling(samples: float) -> list[Finding]:
    message = (
        f"range is oversampled, with about {samples:.1f} samples to a resolution cell; guard and training cells "
        f"are spaced {round(samples)} apart where the detector needs it and the cube allows"
    )
    return [Finding("oversampling", samples, message)] if samples >= OVERSAMPLED else []

"""Finding what is wrong with a cube, once for the CPI, and mending what can be mended."""

import math

import torch
from torch import Tensor

from torchstap.detection.inspection import Finding, Inspection, Repairs
from torchstap.interference.snapshots import blanked
from torchstap.interference.training_cells import Neighbours
from torchstap.model import Array, divide_out, squared_magnitude
from torchstap.model.array import check_array
from torchstap.preprocessing import damage
from torchstap.preprocessing.clipping import clipped_share
from torchstap.preprocessing.delays import aligned, channel_delays
from torchstap.preprocessing.levels import noise_levels
from torchstap.preprocessing.noise import estimate_noise_power, redundant_channels
from torchstap.preprocessing.pulse_train import restored
from torchstap.preprocessing.pulses import removed_bins
from torchstap.solvers.channels import find_dead_channels
from torchstap.support.checks import InputError, check_complex, check_finite

# A range cell with less than this share of the noise power holds no measurement.
BLANK_POWER = 1e-3
# Samples to a resolution cell from which neighbouring cells no longer count as independent.
OVERSAMPLED = 1.7
# A smaller share of clipped values does no harm that shows.
CLIPPED = 1e-4
# The pulses' gains are worth a warning if they differ by so many dB. One of spikes names so many cells.
NOTABLE_DB, MOST_NAMED = 1.0, 20
# The clutter shows the pulses' phases but for a ramp. With jumps of so many degrees, the right one is no longer clear.
NOTABLE_DEG = 70.0
# A given noise power is in other units than the data if their power is under FAINTEST_DATA times it, or if their noise
# floor is over HIGHEST_FLOOR times it. No estimate is that far off.
FAINTEST_DATA, HIGHEST_FLOOR = 0.25, 10


def condition(
    cube: Tensor, noise_power: float | None, gain_phase: Tensor | None, clipped: float | None, array: Array | None
) -> Inspection:
    """`inspect_cube` without the search for targets."""
    check_finite("cube", check_cube(cube))
    check_array(array, cube.shape[2])
    cube, known = cube.resolve_conj(), _known_calibration(gain_phase, cube)
    kept, unturned = (cube != 0).flatten(1).any(1), torch.ones_like(cube[0, :, 0])
    if not kept.any():
        finding, noise = Finding("zero_cube", 0.0, "the cube is all zero"), noise_power or 1.0
        return Inspection(cube, ~kept, noise, noise, known, unturned, findings=(finding,), array=array)
    findings = _clipping(clipped_share(cube) if clipped is None else clipped)
    if (redundant := redundant_channels(cube)).any():
        message = f"channel {redundant.nonzero().item()} (counted from 0) follows from the others, and is left out"
        cube, known = cube * ~redundant, known * ~redundant
        findings.append(Finding("redundant_channels", redundant.nonzero()[0].tolist(), message))
    if (delays := channel_delays(cube)).any():
        cube, findings = aligned(cube, delays), [*findings, _late(delays.tolist())]
    lost, kept = _lost_pulses(cube, (cube != 0).flatten(1).any(1) if delays.any() else kept)
    samples, spacing = range_sampling(held := blanked(_only(cube, kept), lost), lost)
    cells, pulse_phase, interfered, repairs = restored(_live(held), lost, spacing)
    if cells.shape != cube.shape:
        cells = cube.masked_scatter(kept[:, None, None] & held.any(0).any(0), cells)
    repairs = repairs._replace(spikes=kept.new_zeros(cube.shape[:2]).index_put((kept,), repairs.spikes))
    missing = tuple(sorted(lost + interfered))
    cube, turn = blanked(cells, missing), pulse_phase.conj()[:, None]

    estimate = estimate_noise_power(_only(cube, kept)[::spacing] * turn, noise_power)
    power = squared_magnitude(cube / math.sqrt(noise_power or estimate)).mean((1, 2))
    kept = kept & (power > BLANK_POWER * power[kept].median().clamp_max(1))
    cube = _only(cube, kept)
    if (levels := noise_levels(cube * turn, missing, spacing)) is not None:
        levels, estimate = _anchored(levels, cube * turn, spacing, noise_power)
        cube = cube * levels.rsqrt()[:, None, None]
    noise_power = noise_power or estimate
    scaled = cube / math.sqrt(noise_power)
    findings += _check_noise_power(noise_power, estimate, squared_magnitude(scaled).mean((1, 2)).median().item())
    dead = find_dead_channels(divide_out(scaled[::spacing], known), (scaled != 0).any(2).any(0)) & (known != 0)
    findings += _left_out(kept, lost, interfered, dead) + _oversampling(samples) + _undone(repairs)
    findings += _phase_jumps(pulse_phase)
    found = (cube, kept, noise_power, max(noise_power, estimate), known * ~dead, pulse_phase, missing)
    neighbours = Neighbours(spacing, places=kept.nonzero().flatten())
    return Inspection(*found, neighbours, samples, tuple(findings), estimate, levels, array, repairs=repairs)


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
    samples = damage.samples_per_cell(_live(cells), missing) if cells.any() else 1.0
    return samples, round(samples) if samples >= OVERSAMPLED else 1


def _live(cells: Tensor) -> Tensor:
    """Without the channels that hold only zeros."""
    live = (cells != 0).any(0).any(0)
    return cells if live.all() else cells[..., live]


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


def _anchored(levels: Tensor, cells: Tensor, spacing: int, given: float | None) -> tuple[Tensor, float]:
    """The `levels` over the `given` noise power, or as near to it as any cell is; and the noise power at level 1."""
    estimate = estimate_noise_power((cells * levels.rsqrt()[:, None, None])[::spacing], given)
    anchor = 1.0 if given is None else min(max(given / estimate, levels.min().item()), levels.max().item())
    return levels / anchor, estimate * anchor


def _check_noise_power(noise_power: float, estimate: float, typical: float) -> list[Finding]:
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
            f"pulses {list(interfered)} (counted from 0) hold interference or something else that the others do not, "
            "and are left out",
        ),
        Finding("dead_channels", channels, f"dead or very weak channels {channels} (counted from 0) are left out"),
    ]
    return [finding for finding in findings if finding.value]


def _undone(repairs: Repairs) -> list[Finding]:
    span_db, bins = -20 * repairs.level.min().log10().item(), removed_bins(repairs.removed, repairs.level[:, None])
    breaks, uneven, cells = list(repairs.breaks), list(repairs.uneven), repairs.spikes.any(1).nonzero()[:, 0].tolist()
    values = {"pulse_gains": span_db * (span_db > NOTABLE_DB), "removed_doppler": bins, "breaks": breaks}
    messages = (
        f"the pulses' gains differ by {span_db:.0f} dB, as after a taper, and are divided out",
        f"Doppler bins {bins} of {len(repairs.level)} were taken out of the data, so no target is seen there",
        f"pulses {breaks} (counted from 0) do not follow the ones before, which costs a target about 4 dB; if pulses "
        "were dropped there, put zeros in their place",
        f"spikes or flashes in {int(repairs.spikes.sum())} pulses of single cells are replaced; they lie in cells "
        f"{cells[:MOST_NAMED]}{' and others' * (len(cells) > MOST_NAMED)}",
        f"the train is not even: the other pulses do not predict pulses {uneven} (counted from 0), so weak targets may "
        "be missed",
    )
    found = zip((values | {"spikes": cells, "uneven_pulses": uneven}).items(), messages, strict=True)
    return [Finding(kind, value, message) for (kind, value), message in found if value]


def _phase_jumps(phase: Tensor) -> list[Finding]:
    degrees = math.degrees(max((phase[1:] * phase[:-1].conj()).angle().abs().tolist(), default=0))
    message = f"the phase jumps by up to {degrees:.0f}° between pulses, so all Dopplers may be off by the same amount"
    return [Finding("pulse_phases", degrees, message)] if degrees > NOTABLE_DEG else []


def _clipping(share: float) -> list[Finding]:
    message = (
        f"clipping: {100 * share:.2g}% of the I and Q values lie at the converter's limits, which spreads clutter over "
        "all Dopplers and angles; expect false alarms and missed targets, and record with less gain"
    )
    return [Finding("clipping", share, message)] if share >= CLIPPED else []


def _late(delays: list[float]) -> Finding:
    channels = [channel for channel, delay in enumerate(delays) if delay]
    late = (f"channels {[m for m in channels if delays[m] == one]} by {one:g}" for one in sorted(set(delays) - {0}))
    message = (
        f"some channels (counted from 0) are late in range: {' and '.join(late)} samples; whole samples are taken "
        "back, but a fraction spoils the filter, so resample those"
    )
    return Finding("late_channels", channels, message)


def _oversampling(samples: float) -> list[Finding]:
    message = (
        f"range is oversampled, with about {samples:.1f} samples to a resolution cell; guard and training cells "
        f"are spaced {round(samples)} apart where the detector needs it and the cube allows"
    )
    return [Finding("oversampling", samples, message)] if samples >= OVERSAMPLED else []

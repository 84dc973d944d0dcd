"""What was wrong with a cube, and what was done about it, in words."""

import math
from typing import NamedTuple

from torch import Tensor

from torchstap.preprocessing.cpi import OVERSAMPLED
from torchstap.preprocessing.pulses import removed_bins

# A smaller share of clipped values does no harm that shows.
CLIPPED = 1e-4
# The pulses' gains are worth a warning if they differ by so many dB. One of spikes names so many cells.
NOTABLE_DB, MOST_NAMED = 1.0, 20
# The clutter shows the pulses' phases but for a ramp. With jumps of so many degrees, the right one is no longer clear.
NOTABLE_DEG = 70.0
# A given noise power is in other units than the data if their power is under FAINTEST_DATA times it, or if their noise
# floor is over HIGHEST_FLOOR times it. No estimate is that far off.
FAINTEST_DATA, HIGHEST_FLOOR = 0.25, 10


class Finding(NamedTuple):
    """Something that is wrong with a cube.

    Attributes:
        kind: "zero_cube", "blanked_cells", "lost_pulses", "interfered_pulses", "dead_channels", "clipping",
            "oversampling", "noise_power", "late_channels", "redundant_channels", "pulse_gains", "pulse_phases",
            "removed_doppler", "breaks", "spikes" or "uneven_pulses"; from later stages, "calibration", "array",
            "model", "range", "ambiguity", "narrow_interference", "unlisted", "sensitivity" or "residue".
        value: The cells, pulses, channels or Doppler bins, counted from 0, or a number.
        message: The warning.
    """

    kind: str
    value: list[int] | float
    message: str


class Repairs(NamedTuple):
    """What made the pulses a stationary train.

    Attributes:
        level: (N,), the gains that were divided out, as a taper's. The highest is 1.
        removed: (N, ·), orthonormal: the sequences of pulses that had been taken out, and were filled in.
        breaks: The pulses that did not follow the one before.
        renewed: How many pulses after those hold nothing of a target.
        spikes: (range, N), true for a sample that was replaced.
        uneven: The pulses that the others still do not predict.
    """

    level: Tensor
    removed: Tensor
    breaks: tuple[int, ...]
    renewed: int
    spikes: Tensor
    uneven: tuple[int, ...]

    @property
    def mended(self) -> set[int]:
        """The range cells in which a target is no longer a pure tone."""
        everywhere = bool(self.removed.numel() or self.breaks or self.uneven)
        return set((self.spikes.any(1) | everywhere).nonzero()[:, 0].tolist())


def of_noise_power(noise_power: float, estimate: float, typical: float) -> list[Finding]:
    """A finding if `noise_power` is plainly in other units. `typical` is a cell's power over it."""
    floor = estimate / noise_power
    advice = f"times noise_power ({noise_power:g}), so %s; give the noise power in the data's units"
    messages = {
        f"the data's power is only {typical:.1e} {advice % 'targets are missed'}": typical < FAINTEST_DATA,
        f"the data's noise floor is {floor:.1e} {advice % 'noise is taken for targets'}": floor > HIGHEST_FLOOR,
    }
    return [Finding("noise_power", estimate, text) for text, holds in messages.items() if holds]


def of_left_out(kept: Tensor, lost: tuple[int, ...], interfered: tuple[int, ...], dead: Tensor) -> list[Finding]:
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


def of_repairs(repairs: Repairs) -> list[Finding]:
    span_db = -20 * repairs.level.min().log10().item()
    bins = removed_bins(repairs.removed, repairs.level[:, None])
    breaks = list(repairs.breaks)
    uneven = list(repairs.uneven)
    cells = repairs.spikes.any(1).nonzero()[:, 0].tolist()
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


def of_phase_jumps(phase: Tensor) -> list[Finding]:
    degrees = math.degrees(max((phase[1:] * phase[:-1].conj()).angle().abs().tolist(), default=0))
    message = f"the phase jumps by up to {degrees:.0f}° between pulses, so all Dopplers may be off by the same amount"
    return [Finding("pulse_phases", degrees, message)] if degrees > NOTABLE_DEG else []


def of_clipping(share: float) -> list[Finding]:
    message = (
        f"clipping: {100 * share:.2g}% of the I and Q values lie at the converter's limits, which spreads clutter over "
        "all Dopplers and angles; expect false alarms and missed targets, and record with less gain"
    )
    return [Finding("clipping", share, message)] if share >= CLIPPED else []


def of_late_channels(delays: list[float]) -> Finding:
    channels = [channel for channel, delay in enumerate(delays) if delay]
    late = (f"channels {[m for m in channels if delays[m] == one]} by {one:g}" for one in sorted(set(delays) - {0}))
    message = (
        f"some channels (counted from 0) are late in range: {' and '.join(late)} samples; whole samples are taken "
        "back, but a fraction spoils the filter, so resample those"
    )
    return Finding("late_channels", channels, message)


def of_oversampling(samples: float) -> list[Finding]:
    message = (
        f"range is oversampled, with about {samples:.1f} samples to a resolution cell; guard and training cells "
        f"are spaced {round(samples)} apart where the detector needs it and the cube allows"
    )
    return [Finding("oversampling", samples, message)] if samples >= OVERSAMPLED else []

"""Finding what is wrong with a cube, once for the CPI, and mending what can be mended."""

import math

import torch
from torch import Tensor

from torchstap.interference.snapshots import blanked
from torchstap.model import Array
from torchstap.model.array import check_array
from torchstap.preprocessing import damage
from torchstap.preprocessing.clipping import clipped_share
from torchstap.preprocessing.cpi import CPI, spacing_of
from torchstap.preprocessing.delays import aligned, channel_delays
from torchstap.preprocessing.findings import (
    Finding,
    Repairs,
    of_clipping,
    of_late_channels,
    of_left_out,
    of_noise_power,
    of_oversampling,
    of_phase_jumps,
    of_repairs,
)
from torchstap.preprocessing.levels import noise_levels
from torchstap.preprocessing.noise import estimate_noise_power, redundant_channels
from torchstap.preprocessing.pulse_train import restored
from torchstap.solvers.channels import find_dead_channels
from torchstap.support.arithmetic import divide_out, squared_magnitude
from torchstap.support.checks import InputError, check_complex, check_finite

# A range cell with less than this share of the noise power holds no measurement.
BLANK_POWER = 1e-3


def preprocess(
    cube: Tensor, noise_power: float | None, gain_phase: Tensor | None, clipped: float | None, array: Array | None
) -> tuple[CPI, Repairs | None, tuple[Finding, ...]]:
    """The mended `cube`, what was undone in it, and what a user should know. The arguments are `inspect_cube`'s."""
    check_finite("cube", check_cube(cube))
    check_array(array, cube.shape[2])
    cube, known = cube.resolve_conj(), _known_calibration(gain_phase, cube)
    kept = (cube != 0).flatten(1).any(1)
    if not kept.any():
        return (
            CPI.of(cube, noise_power or 1.0, known, array),
            None,
            (Finding("zero_cube", 0.0, "the cube is all zero"),),
        )
    findings = of_clipping(clipped_share(cube) if clipped is None else clipped)
    if (redundant := redundant_channels(cube)).any():
        message = f"channel {redundant.nonzero().item()} (counted from 0) follows from the others, and is left out"
        cube, known = cube * ~redundant, known * ~redundant
        findings.append(Finding("redundant_channels", redundant.nonzero()[0].tolist(), message))
    if (delays := channel_delays(cube)).any():
        cube = aligned(cube, delays)
        findings = [*findings, of_late_channels(delays.tolist())]
    lost, kept = _lost_pulses(cube, (cube != 0).flatten(1).any(1) if delays.any() else kept)
    held = blanked(_only(cube, kept), lost)
    samples = damage.samples_per_cell(_live(held), lost) if held.any() else 1.0
    spacing = spacing_of(samples)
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
    findings += of_noise_power(noise_power, estimate, squared_magnitude(scaled).mean((1, 2)).median().item())
    dead = find_dead_channels(divide_out(scaled[::spacing], known), (scaled != 0).any(2).any(0)) & (known != 0)
    findings += of_left_out(kept, lost, interfered, dead) + of_oversampling(samples) + of_repairs(repairs)
    findings += of_phase_jumps(pulse_phase)
    cpi = CPI(
        samples=cube,
        cell_mask=kept,
        pulse_mask=torch.tensor([pulse not in missing for pulse in range(cube.shape[1])], device=cube.device),
        gain_phase=known * ~dead,
        pulse_phase=pulse_phase,
        noise_power=noise_power,
        noise_floor=max(noise_power, estimate),
        measured_noise=estimate,
        noise_levels=levels,
        samples_per_cell=samples,
        array=array,
    )
    return cpi, repairs, tuple(findings)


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

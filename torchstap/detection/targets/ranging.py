"""Each row's range between the cells, and the rows that are only parts of another."""

import math
from collections import defaultdict
from collections.abc import Container
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.detection.inspection import Inspection
from torchstap.detection.returns.extent import Extent, extent_of, has_company
from torchstap.detection.returns.tracks import TRACK_REACH, track_of
from torchstap.detection.targets.rows import Detection, looks_of
from torchstap.interference.background import Background
from torchstap.interference.precision import Precision, least_squares, outputs
from torchstap.model import Array, steering

# A row is followed through so many resolution cells on each side.
REACH = 40
# A cell with more than this many times a row's own output holds something else.
OTHER = 4.0
# Two rows are alike within so many resolution cells of Doppler and of angle.
ALIKE = 0.5
# A row is like some sidelobes if their signatures span this share of its own.
ON_LINE = 0.3
# A track spreads over half its walk, in resolution cells of range and of Doppler, and this many more.
TRACK_SPREAD = 2.0
# What the array's errors leave of it at other Dopplers and angles lies this far under it, in dB.
TRACK_ERRORS_DB = 25


class Ranged(NamedTuple):
    """A `row` with its range, and the cells that it crosses during the CPI."""

    row: Detection
    walk: float = 0.0


def ranged(
    row: Detection, precision: Precision, gain_phase: Tensor, inspection: Inspection, background: Background
) -> Ranged | None:
    """`row`, whose cell has this one `precision`, with the cells counted as before any were left out.

    It is None for the range sidelobe of a target elsewhere, in a cell that kept those for a target of its own.
    """
    array, places = background.covering.antenna, inspection.cpi.places
    look = looks_of([row]).to(places.device)
    turn = (inspection.cpi.pulse_phase * background.pulse_phase.conj())[:, None]
    across = gain_phase * array.response(look)
    steer = steering(across.real.new_tensor([row.doppler]), precision.pulses).T * across
    if inspection.repairs and inspection.repairs.breaks:
        shift = _over_bursts(background.cells[row.range_cell], steer, precision, inspection.repairs.breaks)
        row = replace(row, doppler=math.remainder(row.doppler + shift, 1))
    like = [
        one
        for one in inspection.echoes.sidelobes
        if array.sky.apart(look, one.look) < 1 and _share(steer, one.signatures * turn, precision) > ON_LINE
    ]
    if any(10 ** (row.snr_db / 10) < one.least_snr.get(row.range_cell, 0) for one in like):
        return None
    samples = inspection.cpi.samples_per_cell if inspection.cpi.spacing > 1 else 1.0
    middle, here = REACH * round(samples), int(places[row.range_cell])
    near = ((places - here).abs() <= middle).nonzero().flatten()
    cells, sidelobe_echo = background.cells[near], inspection.echoes.sidelobe_echo
    cells = cells + sidelobe_echo[near] * turn if like and sidelobe_echo is not None else cells
    cells = cells.new_zeros(2 * middle + 1, *cells.shape[1:]).index_copy(0, places[near] - here + middle, cells)
    found, own = _extent(cells, background.cells[row.range_cell], steer, precision, samples)
    position = round(float(found.position - middle + here), 3)
    measured = replace(
        row,
        range_cell=int(places[(places - position).abs().argmin()]) if found.walk else here,
        doppler=math.remainder(row.doppler + found.shift, 1) if found.walk else row.doppler,
        snr_db=row.snr_db + 10 * math.log10(max(found.power / own, 0.01 if found.walk else 1)),
        range_position=position,
        extent_cells=found.cells,
    )
    return Ranged(measured, abs(float(found.walk)))


def _over_bursts(cell: Tensor, steer: Tensor, precision: Precision, breaks: tuple[int, ...]) -> float:
    """What to add to the Doppler of `steer` (N, M), if the target in `cell` has another phase after each break."""
    shifts = torch.linspace(-1, 1, 41).to(steer.real) * (len(breaks) + 1) / len(cell)
    device = cell.device
    bursts = torch.bucketize(torch.arange(len(cell), device=device), torch.tensor(breaks, device=device), right=True)
    masks = bursts == torch.arange(len(breaks) + 1, device=device)[:, None]
    waves = (steering(shifts, len(cell))[:, None] * masks)[..., None] * steer
    solved = precision(waves.flatten(0, 1)[None]).view(*waves.shape[:2], -1).conj()
    outputs = solved @ cell.flatten().to(solved)
    power = torch.linalg.vecdot(outputs, torch.linalg.solve(solved @ waves.flatten(2).mT, outputs)).real
    return shifts[power.argmax()].item()


def _share(steer: Tensor, signatures: Tensor, precision: Precision) -> float:
    """How much of the whitened `steer` (N, M) the `signatures` (R, N, M) span."""
    weights, gains = least_squares(precision, signatures)
    amplitudes = steer.flatten() @ weights[0]
    return (amplitudes @ gains[0] @ amplitudes.conj() / outputs(steer, precision(steer[None, None]))).real.item()


def _extent(cells: Tensor, tested: Tensor, steer: Tensor, precision: Precision, samples: float) -> tuple[Extent, float]:
    """The extent of the target in the middle of the `cells` (·, N, M), and the output for that cell as `tested`."""
    weights = precision(steer[None, None]).flatten()
    middle = len(cells) // 2
    scale = torch.vdot(weights, steer.flatten()).real.clamp_min(1e-300).rsqrt()
    output = (cells.flatten(1).to(weights) @ weights.conj() * scale).numpy(force=True)
    own = max(abs(torch.vdot(weights, tested.flatten().to(weights)).item() * scale.item()) ** 2, 1e-300)
    if has_company(output, middle, samples):
        first = middle - TRACK_REACH * round(samples)
        shares = torch.linalg.vecdot(steer, precision(cells[None, first:-first])[0]) * scale
        if track := track_of(shares.numpy(force=True), middle - first, samples):
            return track._replace(position=track.position + first), own
    output[abs(output) ** 2 > OTHER * own] = 0
    return extent_of(output, middle, samples), own


def distinct(
    rows: list[Ranged], array: Array, pulses: int, spacing: int, mended: Container[int] = ()
) -> list[Detection]:
    """Without the rows that are only other parts of a stronger one.

    In the cells that were `mended` a target is no pure tone, so it explains every weaker row in its beam.
    """

    def explains(first: Detection, walk: float, second: Detection) -> bool:
        along = abs(math.remainder(first.doppler - second.doppler, 1)) * pulses
        beyond = (abs(first.range_position - second.range_position) - (first.extent_cells - 1) / 2) / spacing
        if first.range_cell in mended and beyond <= 1 and array.sky.apart(*looks_of([first, second])) < 1:
            return True
        if walk and beyond <= TRACK_SPREAD and first.snr_db - second.snr_db > TRACK_ERRORS_DB:
            return True
        if walk:
            part = beyond <= TRACK_SPREAD and along <= walk / spacing / 2 + TRACK_SPREAD
        else:
            part = along < ALIKE and (abs(first.range_cell - second.range_cell) <= spacing or beyond <= 0.5)
        return part and bool(array.sky.apart(*looks_of([first, second])) < ALIKE)

    kept: list[Detection] = []
    by_cell: dict[int, list[Ranged]] = defaultdict(list)
    for one in rows:
        if not any(explains(*other, one.row) for other in by_cell[one.row.range_cell]):
            kept.append(one.row)
            reach = one.row.extent_cells // 2 + math.ceil(TRACK_SPREAD + 1) * spacing
            for cell in range(one.row.range_cell - reach, one.row.range_cell + reach + 1):
                by_cell[cell].append(one)
    return kept

"""From a map of the statistic to one row for each target."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchstap.detection.cfar.rule import Threshold
from torchstap.detection.detectors.bank import FilterBank
from torchstap.detection.inspection import Inspection
from torchstap.detection.returns.estimation import Returns, disentangled, refine, separate
from torchstap.detection.statistic import Statistic
from torchstap.detection.targets.bearings import with_bearings
from torchstap.detection.targets.ranging import Ranged, distinct, ranged
from torchstap.detection.targets.rows import Detection, looks_of
from torchstap.interference.amf import Grid, Normalisation, filter_weights, output_power, whiten
from torchstap.interference.background import Background
from torchstap.interference.precision import Precision
from torchstap.model import Array, Dictionary
from torchstap.model.steering import wrap
from torchstap.support.arithmetic import decibels, squared_magnitude
from torchstap.support.chunks import chunk_size

# A return STRONG times over the threshold has sidelobes that may pass it. In a cell with several peaks
# STRONG_IN_COMPANY is enough, as a sidelobe may have lifted the noise over the threshold.
STRONG, STRONG_IN_COMPANY = 5.0, 2.5
# In resolution cells: a return further than SECTOR_REACH from every look lies outside the sector. Its statistic is
# sought within PEAK_REACH of the nearest bin, as a filter's peak is a little off the return's.
SECTOR_REACH, PEAK_REACH = 0.75, 0.3


def find_peaks(
    statistic_db: Tensor, threshold_db: Tensor, dictionary: Dictionary, looks: Tensor, spacing: int = 1
) -> Tensor:
    """The indices (peaks, 3), strongest first, of the peaks of `statistic_db` (range, Nd, S) above the threshold.

    A peak has no higher value within `spacing` range cells, one Doppler resolution cell and one beamwidth. Of
    equal values the first counts.
    """
    cells, bins, beams = statistic_db.shape
    above = statistic_db > threshold_db
    values, above = statistic_db.flatten(), above.flatten()
    near = dictionary.nominal.sky.apart(looks, looks[:, None]) <= 1 + 1e-7
    beside = near.byte().argsort(dim=1, descending=True, stable=True)[:, : int(near.sum(1).max())]
    beside = torch.where(near.gather(1, beside), beside, torch.arange(beams, device=looks.device)[:, None])
    peaks = above.nonzero().flatten()
    reach = dictionary.doppler_bins // dictionary.pulses
    shifts = torch.cartesian_prod(torch.arange(-spacing, spacing + 1), torch.arange(-reach, reach + 1)).tolist()
    for along, down in sorted(shifts, key=lambda shift: abs(shift[0]) * bins + abs(shift[1])):
        cell = (peaks // (bins * beams) + along).clamp(0, cells - 1)
        row = (peaks // beams + down) % bins
        rivals = ((cell * bins + row) * beams)[:, None] + beside[peaks % beams]
        mine, theirs = values[peaks, None], values[rivals]
        peaks = peaks[~(above[rivals] & ((theirs > mine) | (theirs == mine) & (rivals < peaks[:, None]))).any(1)]
    peaks = peaks[values[peaks].argsort(descending=True, stable=True)]
    return torch.stack([peaks // (bins * beams), peaks // beams % bins, peaks % beams], 1)


def list_targets(
    inspection: Inspection, filters: FilterBank, statistic: Statistic, threshold: Threshold
) -> list[Detection]:
    """The peaks, refined off the grid and without sidelobes, strongest first."""
    background, dictionary = filters.background, filters.solver.dictionary
    statistic = replace(statistic, statistic_db=threshold.statistic_db)
    peaks = find_peaks(statistic.statistic_db, threshold.level_db, dictionary, statistic.looks, inspection.cpi.spacing)
    rows = _measured(peaks, inspection, background, statistic, threshold) if len(peaks) else ()
    ranked = sorted(rows, key=lambda one: -one.row.statistic_db)
    array = background.covering.antenna
    unit = 10 * math.log10(background.noise_floor / inspection.noise_power)
    mended = inspection.repairs.mended if inspection.repairs else ()
    kept = distinct(ranked, array, dictionary.pulses, inspection.cpi.spacing, mended)
    kept = [replace(row, snr_db=row.snr_db + unit) for row in kept]
    return with_bearings(kept, array, statistic.gain_phase, None if filters.detector.all_angles else statistic.looks)


def _centred(row: Detection, precision: Precision, background: Background, reach: int) -> Detection:
    """`row` at the top of its oversampled range response, which a statistic that is no filter's output can miss."""
    spatial = looks_of([row]).to(background.cells.device)
    doppler = spatial.new_tensor([row.doppler])
    weights = filter_weights(precision, background.gain_phase, doppler, spatial, background.array)[0, 0]
    first = max(0, row.range_cell - reach)
    outputs = (weights.conj() * background.cells[first : row.range_cell + reach + 1]).sum((1, 2))
    levels = decibels(squared_magnitude(outputs)).tolist()
    top = levels.index(max(levels))
    return replace(row, range_cell=first + top, snr_db=row.snr_db + levels[top] - levels[row.range_cell - first])


def _measured(
    peaks: Tensor,
    inspection: Inspection,
    background: Background,
    statistic: Statistic,
    threshold: Threshold,
) -> Iterator[Ranged]:
    level = -math.log(threshold.pfa)
    threshold_db = threshold.level_db
    reach = statistic.range_reach
    grid = background.covering._replace(gain_phase=statistic.gain_phase.to(torch.complex128))
    for filtered in background.filters(peaks[:, 0], 4 * background.cells[0].numel()):
        here = peaks[torch.isin(peaks[:, 0], filtered.tested)]
        _, whitened, levelling = filtered
        group, member = filtered.find(here[:, 0])
        highest = output_power(whitened, grid, levelling, torch.complex64).amax((2, 3))[group, member]
        company = (here[:, :1] == here[:, 0]).sum(1) > 1
        strong = highest > level * torch.where(company, STRONG_IN_COMPANY, STRONG)
        if not grid.antenna.uniform:  # Its sidelobes may be as high as its main lobe.
            doppler = statistic.doppler[here[:, 1]]
            alike = wrap(doppler - doppler[:, None]).abs() <= 1 / whitened.precision.pulses
            strong = strong | (((here[:, :1] == here[:, 0]) & alike).sum(1) > 1)
        plain = defaultdict(list)
        for part in torch.arange(len(here), device=here.device).split(chunk_size(3 * whitened.solved[0, 0].numel())):
            cell, row, look = here[part].T
            start: tuple[Tensor, ...] = statistic.doppler[row], statistic.looks[look]
            start = start if statistic.position is None else statistic.position[cell, row, look].unbind(1)
            lags = whitened.precision.gain_lags[group[part]]
            found = refine(
                whitened.solved[group[part], member[part]], lags, grid.gain_phase, start[0], start[1], grid.array
            )
            for one in _rows(
                cell, found, statistic.statistic_db[cell, row, look], threshold_db[row, look], grid.antenna
            ):
                plain[one.range_cell].append(one)
        for cell, index in dict(zip(here[strong, 0].tolist(), group[strong].tolist(), strict=True)).items():
            precision = whitened.precision[index : index + 1]
            returns = list(separate(background.cells[cell], precision, whitened.floor, levelling, grid, level))
            if not grid.antenna.uniform:
                returns = disentangled(returns, background.cells[cell], precision, grid)
            lowered_db = _lowered(cell, precision, whitened.floor, levelling, background, statistic)
            plain[cell] = (
                list(_confirmed(returns, cell, background, statistic, threshold_db, lowered_db)) or plain[cell][:1]
            )
        for cell, index in dict(zip(here[:, 0].tolist(), group.tolist(), strict=True)).items():
            precision = whitened.precision[index : index + 1]
            rows = [_centred(one, precision, background, reach) if reach else one for one in plain[cell]]
            yield from filter(None, (ranged(one, precision, grid.gain_phase, inspection, background) for one in rows))


def _rows(
    cells: Tensor, found: Returns, statistic_db: Tensor, threshold_db: Tensor, array: Array
) -> Iterator[Detection]:
    fields = [found.doppler, array.sky.spatial(found.spatial), statistic_db, threshold_db, decibels(found.snr)]
    for cell, look, (*values, snr) in zip(
        cells.tolist(), found.spatial.tolist(), torch.stack(fields, 1).tolist(), strict=True
    ):
        yield Detection(cell, *values, snr_db=snr, direction=None if array.uniform else tuple(look))


def _lowered(
    cell: int,
    precision: Precision,
    floor: float,
    levelling: Normalisation,
    background: Background,
    statistic: Statistic,
) -> Tensor | None:
    """(D, S), by how many dB the statistic of `cell` lies under its filter's output, if it is that output."""
    if not statistic.normalised:
        return None
    grid = Grid(statistic.doppler, statistic.looks, background.gain_phase, True, background.array)
    power = output_power(whiten(precision, background.cells[cell, None, None], floor), grid, levelling, torch.complex64)
    return decibels(power[0, 0]) - statistic.statistic_db[cell]


def _confirmed(
    returns: Iterable[Returns],
    cell: int,
    background: Background,
    statistic: Statistic,
    threshold_db: Tensor,
    lowered_db: Tensor | None,
) -> Iterator[Detection]:
    """The returns of one cell at which the detector's own statistic passes its threshold.

    The first may lie outside the sector, and show there by a sidelobe. A later one may lie under a sidelobe of
    the first, so it is credited with no more than its own share of the statistic. If the statistic is the filter's
    output, `lowered_db` along range, that share is its statistic, as a strong return lowers its whole cell.
    """
    pulses, array = background.cells.shape[1], background.covering.antenna
    values, credit = statistic.statistic_db[cell], None
    for one in returns:
        along = wrap(statistic.doppler - one.doppler).abs()
        across = array.sky.apart(statistic.looks, one.spatial)
        if credit is not None and across.min() > SECTOR_REACH:
            continue
        near = (along <= along.min() + PEAK_REACH / pulses)[:, None] & (across <= across.min() + PEAK_REACH)
        best = values.masked_fill(~near, -torch.inf).argmax()
        value = values.flatten()[best, None].double()
        limit = threshold_db.flatten()[best, None]
        if credit is None:
            credit = (value - decibels(one.power)).clamp_min(0)
        elif lowered_db is not None:
            value = decibels(one.power) - lowered_db.flatten()[best]
        else:
            value = torch.minimum(value, decibels(one.power) + credit)
        if value > limit:
            yield from _rows(torch.tensor([cell]), one, value, limit, array)

"""Each row's azimuth and elevation, and the other directions that the array cannot tell from it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchstap.detection.returns.estimation import refine
from torchstap.detection.targets.rows import Detection, looks_of
from torchstap.model import Array
from torchstap.support.arithmetic import squared_magnitude

# Another direction fits as well if it misses under MISMATCH of a target's power, which calibration errors can make up.
# It also does if it loses under DOUBT in log-likelihood, which noise can.
MISMATCH, DOUBT = 0.02, 4.0
# Below this share nothing but rounding tells the two apart.
SAME = 1e-4
# A lobe is climbed if one of so many points to a beamwidth has this share of the power. So many are, at most.
PER_BEAM, PROMISING, MOST_LOBES = 3, 0.6, 12


def with_bearings(rows: list[Detection], array: Array, gain_phase: Tensor, sector: Tensor | None) -> list[Detection]:
    """`rows` with their angles. Of directions that are the same to the array, each takes that nearest the `sector`."""
    if not rows:
        return rows
    looks, sky = looks_of(rows), array.sky
    others = [_grating_lobes(look, array) for look in looks] if array.uniform else []
    if not array.uniform:
        strength = torch.tensor([10 ** (min(row.statistic_db, 100) / 10) for row in rows], dtype=torch.float64)
        lobes, missed = (torch.stack(part, 1) for part in zip(*_lobes(looks, array, gain_phase.cpu()), strict=True))
        wanted = array.geometry.front[None] if sector is None else sector.cpu()
        each = torch.arange(len(rows))
        chosen = (lobes @ wanted.T).amax(2).masked_fill(missed > SAME, -2).argmax(1)
        looks = lobes[each, chosen]
        fitting = missed < (DOUBT / strength).clamp(MISMATCH, 1 - PROMISING)[:, None]
        fitting[each, chosen] = False
        others = [some[fits] for some, fits in zip(lobes, fitting, strict=True)]

    def pairs(some: Tensor) -> tuple[tuple[float, float], ...]:
        return tuple(map(tuple, torch.stack(sky.angles(some), 1).tolist())) if len(some) else ()

    found = zip(rows, looks.tolist(), sky.spatial(looks).tolist(), pairs(looks), others, strict=True)
    return [
        replace(
            row,
            spatial=spatial,
            direction=row.direction and tuple(look),
            azimuth_deg=azimuth,
            elevation_deg=elevation,
            ambiguous_with=pairs(rest),
        )
        for row, look, spatial, (azimuth, elevation), rest in found
    ]


def _grating_lobes(spatial: Tensor, array: Array) -> Tensor:
    """The other frequencies of a uniform line that alias to `spatial` () and have a direction."""
    first, last = (sign * array.spacing - spatial.item() for sign in (-1, 1))
    cycles = [cycle for cycle in range(math.floor(first) + 1, math.ceil(last)) if cycle]
    return spatial + spatial.new_tensor(cycles)


def _lobes(looks: Tensor, array: Array, gain_phase: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The `looks` (P, 3), and then their next highest lobes, each with the share (P,) of the power that it misses."""
    sky, gain_phase = array.geometry, gain_phase.to(torch.complex128)
    grid = sky.covering(PER_BEAM)
    own, beams = (torch.nn.functional.normalize(gain_phase * array.response(u), dim=1) for u in (looks, grid))
    shares, found = squared_magnitude(own @ beams.mH), [looks]
    identity = torch.eye(array.elements, dtype=own.dtype).expand(len(looks), 1, -1, -1)
    yield looks, torch.zeros_like(looks[:, 0])
    for _ in range(MOST_LOBES):
        shares = shares.masked_fill(sky.apart(found[-1][:, None], grid) < 1, 0)
        share, start = shares.max(1)
        if share.max() < PROMISING:
            return
        lobe = refine(own[:, None], identity, gain_phase, torch.zeros_like(share), grid[start], array)
        new = (share >= PROMISING) & (sky.apart(lobe.spatial, torch.stack(found)).amin(0) > 0.5)
        found.append(lobe.spatial)
        yield lobe.spatial, torch.where(new, 1 - lobe.power, 1)

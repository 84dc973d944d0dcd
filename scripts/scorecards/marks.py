"""From what a method found in one cube to its marks, and from many cubes' marks to a table."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import torchstap as ts
from scorecards.cubes import Case, Target
from torchstap.evaluation import intervals
from torchstap.interference.metrics import sinr_loss
from torchstap.model import frequency_grid
from torchstap.model.steering import wrap

DOPPLER = frequency_grid(32)
# 1 where more is better, and −1 where less is.
BETTER = {"pd": 1, "margin_db": 1, "false_rows": -1, "pfa_ratio": -1, "sinr_loss_db": 1, "warned": -1}


def _antenna(case: Case) -> ts.Array:
    return case.array or ts.Array.linear(case.cube.shape[2])


def _filtered(case: Case) -> tuple[Tensor, Tensor, Tensor]:
    """The cells, the Dopplers and the look at which the SINR loss is measured."""
    cells = ((torch.arange(6) + 0.25) * len(case.cube) / 6).long()
    return cells, DOPPLER, _antenna(case).sky.at(torch.zeros(1).double())


def request_of(case: Case) -> dict[str, Any]:
    """For `methods.answer`."""
    given = {"array": case.array and case.array.record(), "filters": case.truth and _filtered(case)}
    return given | {"cube": case.cube, "method": case.method, "options": case.options}


def marks(case: Case, found: dict[str, Any]) -> dict[str, float]:
    """A row finds a target within its extent or a cell of it, a resolution cell in Doppler, and a beamwidth."""
    (position, extent, doppler), sky, pulses = found["rows"].T, _antenna(case).sky, case.cube.shape[1]
    false, hits = torch.ones_like(position, dtype=torch.bool), 0
    for target in case.targets if len(position) else ():
        distance = (position - target.position).abs()
        near = (distance <= (extent / 2).clamp_min(case.reach)) & (wrap(doppler - target.doppler).abs() < 1 / pulses)
        if (near := near & (sky.apart(found["row_looks"], target.look) < 1)).any():
            hits += 1
            false[distance.masked_fill(~near, math.inf).argmin()] = False
    result = {"pd": hits / len(case.targets) if case.targets else math.nan}
    if case.free is not None:
        counted = case.free.clone()
        counted[[round(target.position) for target in case.targets]] = True
        false &= counted[position.round().long().clamp(0, len(counted) - 1)]
        result["pfa_ratio"] = (found["excess_db"][case.free] > 0).double().mean().item() / case.options["pfa"]
    if case.targets and (case.free is not None or case.reach > 1):
        result["margin_db"] = np.mean([_margin(case, found, target) for target in case.targets])
    if found["weights"] is not None and case.truth is not None:
        cells, doppler, look = _filtered(case)
        covariance = torch.stack([case.truth.covariance(cell, torch.complex128) for cell in cells.tolist()])
        steering = case.truth.steering(doppler, look).expand(len(cells), -1, -1, -1)
        result["sinr_loss_db"] = 10 * sinr_loss(found["weights"], steering, covariance).mean().log10().item()
    return result | {
        "false_rows": false.sum().item(),
        "warned": float(any(found["warnings"])),
        "warnings": " ".join(found["warnings"]),
        "seconds": found["seconds"],
    }


def _margin(case: Case, found: dict[str, Any], target: Target) -> float:
    """By how many dB the statistic passes its threshold at the `target`. One that is lost counts as −10."""
    along = wrap(found["doppler"] - target.doppler).abs() * case.cube.shape[1]
    across = _antenna(case).sky.apart(found["looks"], target.look)
    near = found["excess_db"][round(target.position)][along <= along.min() + 0.3][:, across <= across.min() + 0.3]
    return max(near.max().item(), -10)


def summary(cubes: pd.DataFrame, by: list[str], now: str) -> Iterator[dict[str, Any]]:
    """Each mark's mean and its 95% interval; and for another commit, those of the change from it in the same cubes."""
    for names, some in cubes.groupby(by, sort=False):
        own = some[some.commit == now].set_index(["scene", "seed"])
        for commit, other in some.groupby("commit", sort=False):
            other = other.set_index(["scene", "seed"])
            for mark in (name for name in (*BETTER, "seconds") if name in other and other[name].notna().any()):
                row = dict(zip(by, names, strict=True)) | {"commit": commit, "mark": mark, "cubes": other[mark].count()}
                row |= intervals.mean(other[mark].dropna().to_numpy()).columns("mean")
                if commit != now and len(change := (own[mark] - other[mark]).dropna().to_numpy()):
                    estimate, sign = intervals.mean(change), BETTER.get(mark, -1)
                    low, high = sorted((sign * estimate.low, sign * estimate.high))
                    row |= estimate.columns("change") | {"now_is": "better" if low > 0 else "worse" if high < 0 else ""}
                yield row

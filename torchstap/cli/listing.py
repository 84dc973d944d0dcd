"""What `torchstap detect` prints of one CPI."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from torchstap.detection import Detection, Detections
from torchstap.detection.targets.rows import lies_at
from torchstap.model import Array
from torchstap.simulation import Scene, Target
from torchstap.simulation.sources import look_of
from torchstap.support.checks import InputError

ROWS_SHOWN = 10


def print_detections(
    found: Detections, table: pd.DataFrame, scene: Scene | None, ambiguities: Mapping[str, float] | None = None
) -> None:
    """`table` has a row for each of `found.peaks`. The targets of a simulated `scene` stand beside their rows."""
    if found.model:
        print(f"Chose: {found.model}")
    if not found.array.uniform:
        print(f"Array: {found.array}{found.ambiguity and f'; {found.ambiguity}'}")
    print(f"Searched: {found.sector}")
    if ambiguities:
        distance = f" and {ambiguities['unambiguous_m'] / 1000:.1f} km" if "unambiguous_m" in ambiguities else ""
        print(f"Unambiguous: {_interval(ambiguities)}{distance}, at a PRF of {ambiguities['prf_hz']:g} Hz")
    print(f"Threshold: {found.threshold_source}")
    usual, best = found.sensitivity.typical_db, found.sensitivity.best_db
    print(f"Sensitivity: a target needs an SNR of {usual:.1f} dB; noise alone would ask {best:.1f} dB")
    chance = found.expected_false_alarms
    expected = "unknown for a threshold in dB" if chance is None else f"about {float(f'{chance:.2g}'):g}"
    shown = f". The strongest {ROWS_SHOWN}:" if len(table) > ROWS_SHOWN else ""
    print(f"Detections: {len(table)}; false alarms to expect: {expected}{shown}")
    if scene is None or not scene.targets:
        _print_rows(table)
    else:
        planted = _planted(found, scene)
        # Planted targets are points in whole cells, so these two columns would only widen the table.
        table = table.drop(columns=["range_position", "extent_cells"])
        _print_rows(table.assign(planted=["none" if target is None else _in_words(target) for target in planted]))
        missed = "; ".join(_in_words(target) for target in scene.targets if target not in planted)
        print(f"Planted: {len(scene.targets)}; missed: {missed or 'none'}")
    sys.stdout.flush()


def print_line(record: Mapping[str, Any]) -> None:
    """One more CPI of a recording, from its entry in detections.json."""
    file = f" ({Path(record['file']).name})" if record["file"] else ""
    prf = f"; {record['prf_hz']:g} Hz, unambiguous to {_interval(record)}" if "prf_hz" in record else ""
    print(f"CPI {record['cpi']}{file}: {record['detections']} detected{prf}", flush=True)


def _interval(known: Mapping[str, float]) -> str:
    return f"±{known['unambiguous_mps']:.1f} m/s" if "unambiguous_mps" in known else f"±{known['prf_hz'] / 2:g} Hz"


def _print_rows(table: pd.DataFrame) -> None:
    if len(table):
        digits = {name: 3 if name in ("doppler", "spatial") else 1 for name in table}
        print(table.head(ROWS_SHOWN).round(digits).to_string(index=False))


def _planted(found: Detections, scene: Scene) -> list[Target | None]:
    """The target that each row has found. Each target has at most one row, and the stronger choose first."""
    left = sorted(scene.targets, key=lambda target: -target.snr_db)
    planted = []
    array, pulses = found.array, scene.radar.pulses
    for row in found.peaks:
        planted.append(target := next((one for one in left if _finds(row, one, pulses, array)), None))
        if target is not None:
            left.remove(target)
    return planted


def _finds(row: Detection, target: Target, pulses: int, array: Array) -> bool:
    """`array` is the one that was searched, which may be a calibrated one and not the scene's."""
    try:
        look = look_of(target, array)
    except InputError:  # None of its directions has the target's spatial frequency.
        return False
    return lies_at(row, target.range_cell, target.doppler, look, pulses, array)


def _in_words(target: Target) -> str:
    return f"cell {target.range_cell}, Doppler {target.doppler:g}, {target.snr_db:g} dB"

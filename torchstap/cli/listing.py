"""What `torchstap detect` prints of one CPI."""

import sys

import pandas as pd

from torchstap.detection import Detection, Detections
from torchstap.detection.stages.rows import lies_at
from torchstap.simulation import Scene, Target
from torchstap.simulation.sources import look_of

ROWS_SHOWN = 10


def print_detections(found: Detections, table: pd.DataFrame, scene: Scene | None) -> None:
    """`table` has a row for each of `found.peaks`. The targets of a simulated `scene` stand beside their rows."""
    if found.model:
        print(f"Chose: {found.model}")
    if found.array is not None and not found.array.uniform:
        print(f"Array: {found.array}{found.ambiguity and f'; {found.ambiguity}'}")
    print(f"Searched: {found.sector}")
    print(f"Threshold: {found.threshold_source}")
    chance = found.expected_false_alarms
    expected = "unknown for a threshold in dB" if chance is None else f"about {float(f'{chance:.2g}'):g}"
    shown = f". The strongest {ROWS_SHOWN}:" if len(table) > ROWS_SHOWN else ""
    print(f"Detections: {len(table)}; false alarms to expect: {expected}{shown}")
    if scene is None or not scene.targets:
        _print_rows(table)
    else:
        planted = _planted(found.peaks, scene)
        # Planted targets are points in whole cells, so these two columns would only widen the table.
        table = table.drop(columns=["range_position", "extent_cells"])
        _print_rows(table.assign(planted=["none" if target is None else _in_words(target) for target in planted]))
        missed = "; ".join(_in_words(target) for target in scene.targets if target not in planted)
        print(f"Planted: {len(scene.targets)}; missed: {missed or 'none'}")
    sys.stdout.flush()


def _print_rows(table: pd.DataFrame) -> None:
    if len(table):
        digits = {name: 3 if name in ("doppler", "spatial") else 1 for name in table}
        print(table.head(ROWS_SHOWN).round(digits).to_string(index=False))


def _planted(rows: list[Detection], scene: Scene) -> list[Target | None]:
    """The target that each row has found. Each target has at most one row, and the stronger choose first."""
    left, radar = sorted(scene.targets, key=lambda target: -target.snr_db), scene.radar
    planted = []
    for row in rows:
        near = (
            t for t in left if lies_at(row, t.range_cell, t.doppler, look_of(t, radar), radar.pulses, radar.antenna)
        )
        planted.append(target := next(near, None))
        if target is not None:
            left.remove(target)
    return planted


def _in_words(target: Target) -> str:
    return f"cell {target.range_cell}, Doppler {target.doppler:g}, {target.snr_db:g} dB"

"""What a parametric detector found along range, in words."""

from collections.abc import Iterable, Iterator

from torch import Tensor

from torchstap.detection.interference.background import Background
from torchstap.detection.recording.inspection import Inspection
from torchstap.detection.snapshots import decibels


def along_range(background: Background, inspection: Inspection, steady: str) -> Iterator[str]:
    """A clause for each thing that changes. `steady` names the model of the cells where nothing is followed."""
    followed = [cell for stretch in background.stretches for cell in stretch.cells]
    if followed:
        trends = [stretch.trend for stretch in background.stretches]
        order, degree, cells = (_span(getattr(one, name) for one in trends) for name in ("order", "degree", "cells"))
        yield (
            f"the clutter changes with range in {inspection.name_cells(followed)}, followed by an autoregression "
            f"of order {order} and degree {degree} from {cells} training cells"
        )
    if len(followed) < len(background.cells):
        yield f"elsewhere {steady}" if followed else steady
    if inspection.noise_levels is not None:
        yield f"gain or noise changes by {_width(decibels(inspection.noise_levels))} dB along range, and is divided out"
    if inspection.neighbours.level_db is not None:
        steps = [pool.start for pool in inspection.neighbours.between_steps(len(background.cells))[1:]]
        where = f", with a step at {inspection.name_cells(steps)}" if steps else ""
        yield f"the CNR changes by {_width(inspection.neighbours.level_db)} dB{where}"


def _span(values: Iterable[int]) -> str:
    distinct = sorted(set(values))
    return f"{distinct[0]}" if len(distinct) == 1 else f"{distinct[0]} to {distinct[-1]}"


def _width(level_db: Tensor) -> int:
    return round((level_db.max() - level_db.min()).item())

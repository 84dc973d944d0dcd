"""What a parametric detector found along range, in words."""

from collections.abc import Iterable, Iterator

from torch import Tensor

from torchstap.detection.conditioning.inspection import Inspection
from torchstap.detection.covariance.background import Background
from torchstap.detection.covariance.sparse import Nearest
from torchstap.detection.covariance.trend import Trend
from torchstap.detection.snapshots import decibels


def along_range(background: Background, inspection: Inspection, steady: str) -> Iterator[str]:
    """A clause for each thing that changes. `steady` names the model of the cells where nothing is followed."""
    followed = [cell for stretch in background.stretches for cell in stretch.cells]
    for kind in (Nearest, Trend):
        some = [stretch for stretch in background.stretches if isinstance(stretch.trend, kind)]
        if some:
            where = inspection.name_cells([cell for stretch in some for cell in stretch.cells])
            yield f"the clutter changes with range in {where}, followed by {_following([one.trend for one in some])}"
    if len(followed) < len(background.cells):
        yield f"elsewhere {steady}" if followed else steady
    if inspection.noise_levels is not None:
        yield f"gain or noise changes by {_width(decibels(inspection.noise_levels))} dB along range, and is divided out"
    if inspection.neighbours.level_db is not None:
        steps = [pool.start for pool in inspection.neighbours.between_steps(len(background.cells))[1:]]
        where = f", with a step at {inspection.name_cells(steps)}" if steps else ""
        yield f"the CNR changes by {_width(inspection.neighbours.level_db)} dB{where}"


def _following(models: list[Trend | Nearest]) -> str:
    trends, cells = [one for one in models if isinstance(one, Trend)], _span(one.cells for one in models)
    if not trends:
        return f"a sparse profile on a learned dictionary from {cells} training cells"
    order, degree = _span(one.order for one in trends), _span(one.degree for one in trends)
    return f"an autoregression of order {order} and degree {degree} from {cells} training cells"


def _span(values: Iterable[int]) -> str:
    distinct = sorted(set(values))
    return f"{distinct[0]}" if len(distinct) == 1 else f"{distinct[0]} to {distinct[-1]}"


def _width(level_db: Tensor) -> int:
    return round((level_db.max() - level_db.min()).item())

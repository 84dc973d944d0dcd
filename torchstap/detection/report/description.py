"""What `detect` chose and searched, in words."""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torchstap.detection.detectors.base import Detector
from torchstap.detection.inspection import Inspection
from torchstap.interference.background import Background
from torchstap.interference.model import Model
from torchstap.interference.trend import Trend
from torchstap.model import Array, remove_ramp
from torchstap.model.directions import angles
from torchstap.support.arithmetic import decibels, divide_out


def along_range(background: Background, inspection: Inspection, steady: str) -> Iterator[str]:
    """A clause for each thing that changes. `steady` names the model of the cells where nothing is followed."""
    followed = [cell for stretch in background.stretches for cell in stretch.cells]
    for kind in dict.fromkeys(type(stretch.trend) for stretch in background.stretches):
        some = [stretch for stretch in background.stretches if type(stretch.trend) is kind]
        where = inspection.cpi.name_cells([cell for stretch in some for cell in stretch.cells])
        yield f"the clutter changes with range in {where}, followed by {_following([one.trend for one in some])}"
    if len(followed) < len(background.cells):
        yield f"elsewhere {steady}" if followed else steady
    if inspection.cpi.noise_levels is not None:
        change_db = _width(decibels(inspection.cpi.noise_levels))
        yield f"gain or noise changes by {change_db} dB along range, and is divided out"
    if inspection.selection.level_db is not None:
        steps = [pool.start for pool in inspection.selection.between_steps(len(background.cells))[1:]]
        where = f", with a step at {inspection.cpi.name_cells(steps)}" if steps else ""
        yield f"the CNR changes by {_width(inspection.selection.level_db)} dB{where}"


def _following(models: list[Model]) -> str:
    trends = [one for one in models if isinstance(one, Trend)]
    cells = _span(one.cells for one in models)
    if not trends:
        return f"{models[0]} from {cells} training cells"
    order, degree = _span(one.order for one in trends), _span(one.degree for one in trends)
    return f"an autoregression of order {order} and degree {degree} from {cells} training cells"


def _span(values: Iterable[int]) -> str:
    distinct = sorted(set(values))
    return f"{distinct[0]}" if len(distinct) == 1 else f"{distinct[0]} to {distinct[-1]}"


def _width(level_db: Tensor) -> int:
    return round((level_db.max() - level_db.min()).item())


def describe(background: Background, inspection: Inspection) -> str:
    """What a parametric detector chose, and what changes along range, in one line."""
    phase, gain = spread_of(divide_out(background.gain_phase, inspection.cpi.gain_phase), background.array)
    pulses = math.degrees(spread_of(background.pulse_phase)[0])
    elements = f"elements corrected by {math.degrees(phase):.1f}° and {8.686 * gain:.1f} dB RMS"
    steady = f"{background.choice.model} from {background.training.shape[1]} training cells"
    return "; ".join(
        [
            *along_range(background, inspection, steady),
            elements if phase + gain > 1e-6 else "elements taken as they are",
            f"pulses corrected by {pulses:.1f}° RMS" if pulses > 1e-4 else "pulses steady",
        ]
    )


def spread_of(change: Tensor, array: Array | None = None) -> tuple[float, float]:
    """The RMS phase in radians and gain in nepers of `change` (M,), without its ramp and its zeros."""
    logarithm = remove_ramp(change, array)[change != 0].log()
    return logarithm.imag.std(correction=0).item(), logarithm.real.std(correction=0).item()


def sector_of(detector: Detector, looks: Tensor, array: Array) -> str:
    """The angles that were searched."""
    if detector.all_angles:
        limits = [
            f" in {name[:-4]} {span[0]:g}° to {span[1]:g}°" for name, span in array.view._asdict().items() if span
        ]
        return f"all angles{' and'.join(limits)}, in {len(looks)} beams"
    if array.uniform:
        named = ", ".join(f"{look:g}" for look in looks.tolist())
        return f"spatial frequency {named} only, each ±{0.5 / array.elements:.2g}; spatial=all searches every angle"
    named = ", ".join(f"({a:.1f}°, {e:.1f}°)" for a, e in torch.stack(angles(looks), 1).tolist())
    return f"azimuth and elevation {named} only, each ± half a beam; spatial=all searches every angle"


def ambiguity_of(array: Array) -> str:
    """What no row can tell, in words."""
    sky = array.geometry
    if sky.rank == 1 and sky.angles(sky.front)[0].isnan():
        return "an upright line measures only the elevation"
    if sky.rank == 1 and sky.angles(sky.front)[1].isnan():
        place = f"a target in front, at elevation {array.view.level_deg:g}°"
        return f"a line measures only the angle from its axis; azimuth_deg is for {place}"
    grid = sky.grid(50)
    images = sky.mirrored(grid)
    if sky.rank == 3 or not (array.view.holds(images) & ((images - grid).abs().amax(1) > 1e-6)).any():
        return ""
    axis = int(sky.front.abs().argmax())
    side = f"{'+' if sky.front[axis] > 0 else '−'}{'xyz'[axis]}"
    return f"a direction looks like its mirror image in the array; rows give the one on the {side} side"

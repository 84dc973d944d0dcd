"""The second stage of `detect`: calibrate once for the CPI, and model its interference."""

import math
from dataclasses import replace

from torch import Tensor

from torchstap.detection.conditioning.inspection import Finding, Inspection
from torchstap.detection.covariance.background import Background
from torchstap.detection.description import along_range
from torchstap.detection.detector import Detector
from torchstap.detection.detectors.parametric import ParametricAMF
from torchstap.model import Array, divide_out, remove_ramp

# The half-axes, in radians and nepers RMS, of the ellipse of estimates within which the calibration is reliable.
# Gain counts too, because a failure on large phase errors can show as uneven gains with modest phases.
RELIABLE_PHASE, RELIABLE_GAIN = 0.6, 0.22


def calibrate(inspection: Inspection, detector: Detector) -> Background:
    """A parametric detector's own fit. Any other calibrates as it scores, and gets a plain fit for its peaks."""
    return detector.own_background(inspection) or plain_background(inspection, detector)


def plain_background(inspection: Inspection, detector: Detector) -> Background:
    return replace(ParametricAMF(guard_cells=detector.guard_cells).own_background(inspection), own=False)


def spread_of(change: Tensor, array: Array | None = None) -> tuple[float, float]:
    """The RMS phase in radians and gain in nepers of `change` (M,), without its ramp and its zeros."""
    logarithm = remove_ramp(change, array)[change != 0].log()
    return logarithm.imag.std(correction=0).item(), logarithm.real.std(correction=0).item()


def doubt_calibration(estimate: Tensor, known: Tensor, array: Array | None = None) -> list[Finding]:
    phase, gain = spread_of(divide_out(estimate, known), array)
    if not math.hypot(phase / RELIABLE_PHASE, gain / RELIABLE_GAIN) > 1:
        return []
    message = (
        f"the array's phase or gain errors (estimated: {math.degrees(phase):.0f}° and {8.686 * gain:.1f} dB RMS) "
        "are too large to calibrate reliably, and angles may be wrong; start from a known calibration, "
        "and check the order of the axes"
    )
    return [Finding("calibration", math.degrees(phase), message)]


def describe(background: Background, known: Tensor, inspection: Inspection | None = None) -> str:
    """What a parametric detector chose, in one line. With the `inspection`, also what changes along range."""
    phase, gain = spread_of(divide_out(background.gain_phase, known), background.array)
    pulses = math.degrees(spread_of(background.pulse_phase)[0])
    elements = f"elements corrected by {math.degrees(phase):.1f}° and {8.686 * gain:.1f} dB RMS"
    steady = f"{background.choice.model} from {background.training.shape[1]} training cells"
    return "; ".join(
        [
            *([steady] if inspection is None else along_range(background, inspection, steady)),
            elements if phase + gain > 1e-6 else "elements taken as they are",
            f"pulses corrected by {pulses:.1f}° RMS" if pulses > 1e-4 else "pulses steady",
        ]
    )

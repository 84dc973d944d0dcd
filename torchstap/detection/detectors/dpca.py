"""The displaced phase centre antenna, fixed and adaptive."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchstap.detection.detectors.post_doppler import staggered_filters
from torchstap.detection.detectors.reduced import ReducedDimensionAMF, Steering, chebyshev_taper
from torchstap.interference.amf import unit_output
from torchstap.model import steering
from torchstap.solvers.channels import heard_pulses
from torchstap.support.arithmetic import divide_out, squared_magnitude
from torchstap.support.checks import InputError, check_count, check_flag, check_number, check_positive

# The slopes that the fixed form tries lie this far apart, up to half the array.
SLOPE_STEP = 0.01


@dataclass
class DPCA(ReducedDimensionAMF):
    """Cancels clutter between neighbouring pulses, and then filters in Doppler.

    On a ridge of slope β, a pulse repeats the one before it, β elements further along the array. The fixed form
    subtracts the two, so it needs a calibrated, side-looking array. The adaptive form is pre-Doppler STAP:
    its weights come from the covariance of `pulses` pulses in a row, whatever their Doppler. In both, the
    statistic is the output's power over its mean in the training cells.

    Args:
        adaptive: Which form.
        pulses: In the adaptive canceller. The fixed one has two.
        slope: β, for the fixed form. None takes the one that cancels the training cells best. A fraction of
            an element is interpolated.
        taper_db: The sidelobes of a Chebyshev taper along the pulses, and in the fixed form along the array.
    """

    adaptive: bool = True
    pulses: int = 3
    slope: float | None = None
    taper_db: float | None = None

    any_array: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("adaptive", self.adaptive)
        check_count("pulses", self.pulses, 2)
        if self.slope is not None:
            check_number("slope", self.slope)
        if self.taper_db is not None:
            check_positive("taper_db", self.taper_db)

    def filters(self, doppler: Tensor, pulses: int, live: Tensor | None) -> Tensor:
        count = self.pulses if self.adaptive else 2
        if count > pulses:
            raise InputError(f"the canceller needs {count} pulses, and there are {pulses}")
        return staggered_filters(doppler, pulses, count, self.taper_db, live)

    def basis(self, doppler: Tensor, pulses: int, live: Tensor | None) -> Tensor:
        """The canceller's weights belong to the staggered filters as they are."""
        filters = self.filters(doppler, pulses, live)
        return filters / torch.linalg.vector_norm(filters, dim=2, keepdim=True)

    def adapt(self, training: Tensor, covariance: Tensor, steer: Steering, loading: float) -> Tensor:
        elements = training.shape[2]
        length = covariance.shape[1] // elements
        whole = heard_pulses(training).unfold(0, length, 1).all(1)
        runs = (training.to(covariance).unfold(1, length, 1).mT.flatten(2) * whole[:, None]).flatten(0, 1)
        pooled = runs.mT @ runs.conj() / (len(training) * whole.sum())
        if self.adaptive:
            weights = self.solve((pooled + loading * torch.eye(len(pooled), device=pooled.device))[None], steer.vectors)
        else:
            weights = self._fixed_weights(pooled, steer).expand_as(steer.vectors)
        return unit_output(covariance @ weights, weights, 1)

    def _fixed_weights(self, pooled: Tensor, steer: Steering) -> Tensor:
        """(2M, S), on the earlier pulse and then the later."""
        elements = len(steer.gain_phase)
        gain = steer.gain_phase.conj().repeat(2)
        reach = min(4, elements // 2)
        steps = torch.arange(-round(reach / SLOPE_STEP), round(reach / SLOPE_STEP) + 1, dtype=torch.float64)
        slopes = (steps * SLOPE_STEP if self.slope is None else steps.new_tensor([self.slope])).to(pooled.device)
        place = torch.arange(elements, device=pooled.device)
        shifted = place + slopes[:, None].round(decimals=9)
        # Only elements whose partner lies within the array, and neither of them dead, take part.
        live = (steer.gain_phase != 0).double()
        partners = (live[side.long().clamp(0, elements - 1)] for side in (shifted.floor(), shifted.ceil()))
        usable = (shifted >= 0) * (shifted <= elements - 1) * live * next(partners) * next(partners)
        earlier = -torch.sinc(shifted[..., None] - place) * usable[..., None]
        cancellers = divide_out(torch.cat([earlier, torch.diag_embed(usable)], 2).to(pooled), gain)
        left = ((cancellers.conj() @ pooled) * cancellers).real.sum((1, 2)) / squared_magnitude(cancellers).sum((1, 2))
        best = left.nan_to_num(torch.inf).argmin(0, keepdim=True)
        if not (paired := [element for element, used in enumerate(usable[best][0].tolist()) if used]):
            raise InputError(f"a slope of {slopes[best].item():g} leaves no pair of live elements to subtract")
        first, last = paired[0], paired[-1]
        taper = torch.nn.functional.pad(chebyshev_taper(last - first + 1, self.taper_db), (first, elements - 1 - last))
        return cancellers[best][0].T @ (steering(steer.spatial, elements) * taper.to(pooled.device)).T

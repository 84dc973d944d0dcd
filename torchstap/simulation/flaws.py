"""Flaws of a real radar that one gain and phase for each element cannot express."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.model import Radar, steering
from torchstap.simulation.draws import Draws


class Flaws(NamedTuple):
    """What was drawn for a batch (...) of cubes. None is a flaw that the scene does not have.

    An echo meets them in this order, and then the gains and phases.

    Attributes:
        displacement: (..., M), each element's distance from its place along the axis, in element spacings.
        coupling: (..., M, M), from the field at each element to the channels.
        pulse_phase: (..., N), of unit modulus, the same in every range cell.
    """

    displacement: Tensor | None = None
    coupling: Tensor | None = None
    pulse_phase: Tensor | None = None

    def map(self, change: Callable[[Tensor], Tensor]) -> "Flaws":
        """With `change` applied to each flaw that there is."""
        return Flaws(*(None if flaw is None else change(flaw) for flaw in self))

    def across(self, spatial: Tensor, elements: int) -> Tensor:
        """The array's response (..., K, M) to the spatial frequencies (K,) or (..., K)."""
        response = steering(spatial, elements)
        if self.displacement is not None:
            shift = self.displacement.to(spatial)[..., None, :]
            response = response * torch.exp(2j * math.pi * spatial[..., None] * shift)
        return response if self.coupling is None else response @ self.coupling.to(response).mT

    def along(self, doppler: Tensor, pulses: int) -> Tensor:
        """The response (..., K, N) over the pulses to the Doppler frequencies (K,) or (..., K)."""
        response = steering(doppler, pulses)
        return response if self.pulse_phase is None else response * self.pulse_phase.to(response)[..., None, :]

    def steering(self, radar: Radar, doppler: Tensor, spatial: Tensor) -> Tensor:
        """The echoes (..., K, N, M) of K points."""
        return self.along(doppler, radar.pulses)[..., None] * self.across(spatial, radar.elements)[..., None, :]


def draw_flaws(
    draws: Draws, radar: Radar, problems: int, position_error: float, coupling_db: float | None, pulse_phase_deg: float
) -> Flaws:
    """`Scene` explains the sizes. A flaw that is absent takes no random numbers."""

    def normal(count: int) -> Tensor:
        return math.sqrt(2) * draws.gaussian(problems, count).real

    displacement = coupling = pulse_phase = None
    if position_error:
        displacement = position_error / radar.endfire_spatial * normal(radar.elements)
    if coupling_db is not None:
        neighbours = torch.diag_embed(10 ** (coupling_db / 20) * draws.phase(problems, radar.elements - 1), 1)
        coupling = torch.eye(radar.elements, device=draws.device) + neighbours + neighbours.mT
    if pulse_phase_deg:
        pulse_phase = torch.exp(1j * math.radians(pulse_phase_deg) * normal(radar.pulses))
    return Flaws(displacement, coupling, pulse_phase)


# A radar with none of them.
FLAWLESS = Flaws()

"""Flaws of a real radar that one gain and phase for each element cannot express."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.model import Array, Radar, steering
from torchstap.simulation.draws import Draws


class Flaws(NamedTuple):
    """What was drawn for a batch (...) of cubes. None is a flaw that the scene does not have.

    An echo meets them in this order, and then the gains and phases.

    Attributes:
        displacement: (..., M), each element's distance from its place along the axis, in element spacings.
            On any array but a uniform line it is (..., M, 3), in wavelengths.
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

    def response(self, array: Array, looks: Tensor) -> Tensor:
        """`across` for any array, and for its looks."""
        if array.uniform:
            return self.across(looks, array.elements)
        response = array.answer(looks, None if self.displacement is None else self.displacement.to(looks))
        return response if self.coupling is None else response @ self.coupling.to(response).mT

    def along(self, doppler: Tensor, pulses: int) -> Tensor:
        """The response (..., K, N) over the pulses to the Doppler frequencies (K,) or (..., K)."""
        response = steering(doppler, pulses)
        return response if self.pulse_phase is None else response * self.pulse_phase.to(response)[..., None, :]

    def steering(self, radar: Radar, doppler: Tensor, spatial: Tensor) -> Tensor:
        """The echoes (..., K, N, M) of K points, at looks or at spatial frequencies."""
        looks = spatial if spatial.ndim > doppler.ndim else radar.antenna.sky.at(spatial)
        return self.along(doppler, radar.pulses)[..., None] * self.response(radar.antenna, looks)[..., None, :]


def draw_flaws(
    draws: Draws, radar: Radar, problems: int, position_error: float, coupling_db: float | None, pulse_phase_deg: float
) -> Flaws:
    """`Scene` explains the sizes. A flaw that is absent takes no random numbers."""

    def normal(count: int) -> Tensor:
        return math.sqrt(2) * draws.gaussian(problems, count).real

    displacement = coupling = pulse_phase = None
    array = radar.antenna
    if position_error and array.uniform:
        displacement = position_error / radar.endfire_spatial * normal(radar.elements)
    elif position_error:
        axes = draws.cast(array.geometry.free_axes)
        displacement = position_error * normal(radar.elements * len(axes)).unflatten(1, (-1, len(axes))) @ axes
    if coupling_db is not None:
        first, second = array.neighbours().triu().nonzero().T
        neighbours = torch.zeros(problems, radar.elements, radar.elements, dtype=draws.dtype, device=draws.device)
        neighbours[:, first, second] = 10 ** (coupling_db / 20) * draws.phase(problems, len(first))
        coupling = torch.eye(radar.elements, device=draws.device) + neighbours + neighbours.mT
    if pulse_phase_deg:
        pulse_phase = torch.exp(1j * math.radians(pulse_phase_deg) * normal(radar.pulses))
    return Flaws(displacement, coupling, pulse_phase)


# A radar with none of them.
FLAWLESS = Flaws()

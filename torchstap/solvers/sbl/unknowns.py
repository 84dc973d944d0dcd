"""The radar's flaws as one vector of unknowns, and the kinds of flaw that share a prior variance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.model import Array
from torchstap.model.flaws import ArrayFlaws
from torchstap.support.execution import lasting

# Each term has one kind, but for coupling. Between antennas that is the same both ways, and it is strongest between
# the nearest. A kind for each part lets the data show whether theirs is too, and then a quarter of the values will do.
KINDS = ("gains", "near", "near_skew", "far", "far_skew", "positions", "pulse_phases")
TERM_OF = dict.fromkeys(KINDS[1:5], "coupling")


class Parts(NamedTuple):
    """The four terms of B vectors of unknowns. One that the vectors lack has no columns.

    Attributes:
        gains: (B, M), the logarithms of the channels' complex gains.
        coupling: (B, M, K), into each channel from its `neighbours`.
        positions: (B, M, axes), the phase that an element's displacement gives a wave along each axis.
        pulse_phases: (B, N), in radians.
    """

    gains: Tensor
    coupling: Tensor
    positions: Tensor
    pulse_phases: Tensor

    def joined(self) -> Tensor:
        """The complex vectors (B, J). Each channel's gain and coupling lie together."""
        channels = torch.cat([self.gains[..., None], self.coupling], 2)
        return torch.cat([channels.flatten(1), self.positions.flatten(1), self.pulse_phases], 1)


@dataclass(frozen=True)
class Unknowns:
    """The layout of a complex vector (J,) of flaws, and of the P real numbers in it that are free to move.

    Attributes:
        neighbours: (M, K), the channels that couple into each. One with fewer has itself in the spare places.
        axes: (axes, 3), along which the elements may be displaced.
        pulses: N, or 0 without pulse phases.
        slots: (P,), where in the vector each free number lies.
        units: (P,), 1 for a real part and j for an imaginary one.
        kinds: (kinds, P, P), the projector onto each of the `KINDS`.
    """

    neighbours: Tensor
    axes: Tensor
    pulses: int
    slots: Tensor
    units: Tensor
    kinds: Tensor

    @property
    def sizes(self) -> tuple[int, int, int]:
        """Of a vector's stretches: for the channels, the positions and the pulses."""
        elements, couplings = self.neighbours.shape
        return elements * (1 + couplings), elements * len(self.axes), self.pulses

    @property
    def spatial(self) -> bool:
        """Whether the flaws change the shape of the array's response, and not only each sample's factor."""
        return bool(self.neighbours.numel() or len(self.axes))

    def none(self, problems: int = 1) -> Tensor:
        """The vectors of so many flawless radars."""
        return self.units.new_zeros(problems, sum(self.sizes))

    def with_gains(self, gains: Tensor) -> Tensor:
        """The vectors of radars whose only flaws are the `gains` (B, M) of their `Parts`."""
        return self.parts(self.none(len(gains)))._replace(gains=gains).joined()

    def of(self, flaws: ArrayFlaws) -> Tensor:
        """The inverse of `physical`, for one radar."""
        gains, coupling, positions, phases = self.parts(self.none())
        if flaws.coupling is not None:
            identity = torch.eye(gains.shape[1], device=gains.device)
            coupling = (flaws.coupling.to(gains) - identity).gather(2, self.neighbours[None])
        if flaws.displacement is not None:
            positions = 2 * math.pi * flaws.displacement.to(positions) @ self.axes.T
        phases = phases if flaws.pulse_phase is None else flaws.pulse_phase.to(gains).angle()
        return Parts(gains, coupling, positions, phases).joined()

    def parts(self, flaws: Tensor) -> Parts:
        channels, positions, phases = flaws.split(self.sizes, 1)
        elements, couplings = self.neighbours.shape
        channels = channels.unflatten(1, (elements, 1 + couplings))
        positions = positions.real.unflatten(1, (elements, len(self.axes)))
        return Parts(channels[..., 0], channels[..., 1:], positions, phases.real)

    def free(self, flaws: Tensor) -> Tensor:
        """The free numbers (B, P) of vectors (B, J)."""
        return (flaws[:, self.slots] * self.units.conj()).real

    def form(self, matrix: Tensor) -> Tensor:
        """(B, P, P), the quadratic form in the free numbers that the Hermitian `matrix` (B, J, J) is in the vectors."""
        real, imaginary = matrix.real, matrix.imag
        doubled = torch.cat([torch.cat([real, -imaginary], 2), torch.cat([imaginary, real], 2)], 1)
        places = self.slots + matrix.shape[1] * self.units.imag.long()
        return doubled.index_select(1, places).gather(2, places.expand(len(matrix), len(places), -1))

    def vector(self, free: Tensor) -> Tensor:
        """The vectors (B, J) that have just these free numbers (B, P)."""
        return self.none(len(free)).index_add(1, self.slots, free * self.units)

    def physical(self, flaws: Tensor) -> ArrayFlaws:
        """All but the gains, in the user's units."""
        _, coupling, positions, phases = self.parts(flaws)
        identity = torch.eye(coupling.shape[1], dtype=flaws.dtype, device=flaws.device).expand(len(flaws), -1, -1)
        return ArrayFlaws(
            positions @ self.axes / (2 * math.pi) if len(self.axes) else None,
            identity.scatter_add(2, self.neighbours.expand_as(coupling), coupling) if coupling.numel() else None,
            torch.exp(1j * phases) if self.pulses else None,
        )


@lru_cache(maxsize=32)
def lay_out(
    array: Array, pulses: int, terms: Sequence[str], free: Sequence[str], reach: float, device: torch.device
) -> Unknowns:
    """The unknowns for these `terms`, of which those that are `free` move. The vector always has gains."""
    with lasting():
        channel = torch.arange(array.elements)[:, None]
        coupled = array.neighbours(reach) & ("coupling" in terms)
        order = (~coupled).int().argsort(dim=1, stable=True)[:, : int(coupled.sum(1).max())]
        neighbours = torch.where(coupled.gather(1, order), order, channel)
        axes = array.geometry.free_axes[: None if "positions" in terms else 0].clone()  # Exports save no empty view.
        pulses = pulses if "pulse_phases" in terms else 0

        near = array.neighbours().gather(1, neighbours)
        coupling = torch.where(neighbours == channel, -1, torch.where(near, KINDS.index("near"), KINDS.index("far")))
        shapes = {
            "gains": (1, array.elements),
            "positions": (1, array.elements, len(axes)),
            "pulse_phases": (1, pulses),
        }
        others = {name: torch.full(shape, KINDS.index(name)) for name, shape in shapes.items()}
        kind = Parts(coupling=coupling[None], **others).joined()[0]
        moving = torch.tensor([TERM_OF.get(name, name) in free for name in KINDS] + [False])[kind].nonzero()[:, 0]
        twice = moving[kind[moving] < KINDS.index("positions")]
        slots = torch.cat([moving, twice])
        units = torch.cat([torch.ones(len(moving)), torch.full((len(twice),), 1j)]).to(torch.complex128)

        # A coupling and the one that runs the other way have the same label, and nothing else shares one.
        pair = torch.minimum(channel, neighbours) * array.elements + torch.maximum(channel, neighbours)
        label = Parts(coupling=pair[None], **{name: 0 * part - 1 for name, part in others.items()}).joined()[0]
        label = torch.where(label < 0, -1 - torch.arange(len(label)), label)[slots]
        same = ((label[:, None] == label) & (units[:, None] == units)).double()
        mutual = same / same.sum(1, keepdim=True)
        skew = torch.eye(len(slots)) - mutual
        kinds = [
            (skew if name.endswith("_skew") else mutual) * (kind[slots] == KINDS.index(name.removesuffix("_skew")))
            for name in KINDS
        ]
        unknowns = Unknowns(neighbours, axes, pulses, slots, units, torch.stack(kinds))
        tensors = {field.name: getattr(unknowns, field.name) for field in fields(unknowns) if field.name != "pulses"}
        return replace(unknowns, **{name: tensor.to(device) for name, tensor in tensors.items()})

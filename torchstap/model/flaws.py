"""Flaws of a radar beyond its gains, and what they do to a dictionary's steering vectors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.model import blocks
from torchstap.model.array import Array
from torchstap.model.dictionary import Dictionary
from torchstap.model.steering import steering
from torchstap.support.devices import resident


class ArrayFlaws(NamedTuple):
    """How the radars of a batch (...) differ from their dictionary. None is a flaw that was not looked for.

    An echo meets them in this order, and then the channels' gains.

    Attributes:
        displacement: (..., M, 3) in wavelengths, of each element from its place.
        coupling: (..., M, M), with ones on its diagonal. It follows any mixing that the dictionary has.
        pulse_phase: (..., N), of unit modulus.
    """

    displacement: Tensor | None = None
    coupling: Tensor | None = None
    pulse_phase: Tensor | None = None

    def map(self, change: Callable[[Tensor], Tensor]) -> "ArrayFlaws":
        """With `change` applied to each flaw that there is."""
        return ArrayFlaws(*(None if flaw is None else change(flaw) for flaw in self))

    def response(self, dictionary: Dictionary, looks: Tensor) -> Tensor:
        """The channels' response (..., S, M) to the `looks` of `dictionary`, in complex128."""
        field = dictionary.field(looks.double())
        if self.displacement is not None:
            field = field * torch.exp(
                2j * math.pi * (cosines(dictionary.nominal, looks) @ self.displacement.double().mT)
            )
        for mixing in (dictionary.mixing, self.coupling):
            field = field if mixing is None else field @ resident(mixing, field.device).to(field).mT
        return field

    def steering(self, dictionary: Dictionary, doppler: Tensor, spatial: Tensor) -> Tensor:
        """`Dictionary.steering` through the flaws, (..., D, S, N, M)."""
        across = self.response(dictionary, dictionary.nominal.as_looks(spatial.to(doppler.device)))
        along = steering(doppler, dictionary.pulses)
        along = along if self.pulse_phase is None else along * self.pulse_phase[..., None, :]
        return dictionary.turned(along[..., :, None, :, None] * across[..., None, :, None, :])

    def echoes(self, dictionary: Dictionary, profile: Tensor) -> Tensor:
        """Φα through the flaws: (..., L, Nd, Ns) to (..., L, N, M)."""
        across = self.response(dictionary, resident(dictionary.looks, profile.device))[..., None, :, :]
        along = steering(dictionary.doppler.to(profile.device), dictionary.pulses).T
        along = along if self.pulse_phase is None else along * self.pulse_phase[..., None, :, None]
        return dictionary.turned(along.to(profile) @ profile @ across.to(profile))

    def gram(self, dictionary: Dictionary, power: Tensor) -> Tensor:
        """`lags.gram` through the flaws."""
        lags = blocks.pulse_lags(dictionary, power)
        spatial = self.response(dictionary, resident(dictionary.looks, power.device)).mT.to(lags.dtype)
        return self.turned(blocks.gram_through(spatial, lags, dictionary.pulse_phase))

    def gram_at(self, dictionary: Dictionary, power: Tensor, doppler: Tensor, looks: Tensor) -> Tensor:
        """`lags.gram_at` through the flaws."""
        return self.turned(blocks.gram_of_points(dictionary, power, doppler, self.response(dictionary, looks)))

    def turned(self, covariance: Tensor) -> Tensor:
        """`covariance` (..., NM, NM) with the pulses' phases put on."""
        if self.pulse_phase is None:
            return covariance
        phase = self.pulse_phase.to(covariance.dtype)
        phase = phase.repeat_interleave(covariance.shape[-1] // phase.shape[-1], -1)
        return phase[..., :, None] * covariance * phase[..., None, :].conj()


def cosines(array: Array, looks: Tensor) -> Tensor:
    """(S, 3), those of the `looks` along x, y and z, as far as `array` tells them."""
    looks = looks.double()
    return torch.nn.functional.pad(looks[:, None] / array.spacing, (0, 2)) if array.uniform else looks

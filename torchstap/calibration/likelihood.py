"""The likelihood of clutter under a dictionary, and its maximum: SBL's step, with the dictionary's terms set free."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchstap.model import ArrayFlaws, Dictionary, LearnedDictionary
from torchstap.solvers.sbl.likelihood import Hyperparameters, Likelihood
from torchstap.solvers.sbl.step import Pace, step
from torchstap.solvers.sbl.unknowns import KINDS, TERM_OF, Parts, Unknowns, lay_out

# A round has so many steps on the powers alone, and then so many on them and the dictionary.
POWER_UPDATES, STEPS = 1, 4
# Each cell's cost rises by this times a term's sum of squares. That holds what the clutter does not show, and keeps
# coupling from shaping the beams to suit the grid. A flaw that matters costs far more.
STIFFNESS = {"gains": 0.2, "coupling": 20.0, "positions": 1.0, "pulse_phases": 0.2}
# The same for what a dictionary has no part in, such as a turn of the scene.
RIGID = 1e9
# As in `Pace`, for all terms but the gains.
CAUTION = 1e-4
# As for `SBL`. Without it the grid would take up the noise.
SPARSITY = 3.0


class Cells(NamedTuple):
    """B blocks of K cells, each block with a ridge of its own: `x` (B, K, NM), which is zero where not `live` (NM,)."""

    x: Tensor
    live: Tensor


@dataclass(frozen=True)
class Fit:
    """Each block's covariance is R = Φ diag(power) Φᴴ + noise · I.

    Attributes:
        dictionary: Φ. `improved` changes its parameters in place.
        power: (B, Nd, Ns).
        noise: ().
        least_noise: The lowest that it may become.
    """

    dictionary: LearnedDictionary
    power: Tensor
    noise: Tensor
    least_noise: float

    @classmethod
    @torch.no_grad()
    def first(cls, dictionary: LearnedDictionary, cells: Cells, least_noise: float) -> "Fit":
        """From the periodogram."""
        likelihood = _likelihood(dictionary, cells)
        periodogram = likelihood.periodogram(_flaws(dictionary, likelihood.unknowns)) / cells.live.double().mean()
        noise = periodogram.flatten().sort().values[periodogram.numel() // 10].clamp_min(least_noise)
        return cls(dictionary, periodogram / dictionary.columns, noise, least_noise)

    @torch.no_grad()
    def costs(self, cells: Cells) -> Tensor:
        """(B, K), each cell's negative log-likelihood, up to a constant."""
        likelihood = _likelihood(self.dictionary, cells)
        return likelihood.at(self._model(likelihood)).costs()

    @torch.no_grad()
    def improved(self, cells: Cells, rounds: int) -> "Fit":
        likelihood = _likelihood(self.dictionary, cells)
        moving = _pace(self.dictionary, likelihood)
        model = self._after(likelihood, ([None] * POWER_UPDATES + [moving] * STEPS) * rounds + [None])
        _assign(self.dictionary, likelihood.unknowns, model.flaws)
        return replace(self, power=model.power, noise=model.noise[0])

    @torch.no_grad()
    def settled(self, cells: Cells) -> "Fit":
        """With better powers and noise, by MacKay's rule."""
        model = self._after(_likelihood(self.dictionary, cells), [None] * STEPS)
        return replace(self, power=model.power, noise=model.noise[0])

    def _model(self, likelihood: Likelihood) -> Hyperparameters:
        return Hyperparameters(
            self.power, self.noise.expand(len(self.power)), _flaws(self.dictionary, likelihood.unknowns)
        )

    def _after(self, likelihood: Likelihood, paces: list[Pace | None]) -> Hyperparameters:
        model = self._model(likelihood)
        for pace in paces:
            model = step(likelihood, model, pace).applied_to(model, SPARSITY, estimate_noise=True)
            model = model._replace(noise=model.noise.mean().clamp_min(self.least_noise).expand_as(model.noise))
        return model


def _likelihood(dictionary: LearnedDictionary, cells: Cells) -> Likelihood:
    """On the grid of `dictionary`, whose terms are the flaws."""
    free = tuple(name for name, value in dictionary.terms.items() if value.requires_grad)
    array = dictionary.nominal
    x = cells.x.unflatten(2, dictionary.sizes[:2])
    unknowns = lay_out(array, dictionary.pulses, tuple(dictionary.terms), free, dictionary.reach, x.device)
    return Likelihood(x, cells.live.expand(len(x), -1), Dictionary(*dictionary.sizes, array=array), unknowns)


def _flaws(dictionary: LearnedDictionary, unknowns: Unknowns) -> Tensor:
    """(1, J), the terms of `dictionary` as `unknowns` lays them out."""
    parts = unknowns.parts(unknowns.of(ArrayFlaws(coupling=dictionary.coupling[None])))
    values = {name: value[None].double() for name, value in dictionary.terms.items() if name != "coupling"}
    if "gains" in values:
        values["gains"] = torch.view_as_complex(values["gains"])
    return _observable(dictionary, parts._replace(**values))


def _observable(dictionary: LearnedDictionary, parts: Parts) -> Tensor:
    """The vectors of `parts`, without what `dictionary` has no part in."""
    (gains, coupling, positions, phases), (unturned, unshifted) = parts, dictionary.projectors
    gains = torch.complex(gains.real - gains.real.mean(1, True), gains.imag @ unturned)
    return Parts(gains, coupling, unturned @ positions, phases @ unshifted if phases.numel() else phases).joined()


def _assign(dictionary: LearnedDictionary, unknowns: Unknowns, flaws: Tensor) -> None:
    gains, _, positions, phases = unknowns.parts(flaws)
    values = {"gains": torch.view_as_real(gains[0]), "positions": positions[0], "pulse_phases": phases[0]}
    if (coupling := unknowns.physical(flaws).coupling) is not None:
        values["coupling"] = torch.view_as_real(coupling[0, dictionary.nominal.neighbours(dictionary.reach)])
    for name, value in dictionary.terms.items():
        if value.requires_grad and value.numel():
            value.copy_(values[name])


def _pace(dictionary: LearnedDictionary, likelihood: Likelihood) -> Pace:
    unknowns, (blocks, count) = likelihood.unknowns, likelihood.x.shape[:2]
    free = torch.eye(len(unknowns.slots), dtype=torch.float64)
    unobservable = free - unknowns.free(_observable(dictionary, unknowns.parts(unknowns.vector(free))))
    dead = ~likelihood.channels[0]
    of_dead = unknowns.free(unknowns.with_gains((1 + 1j) * dead[None].double()))[0].diag()
    stiffness = free.new_tensor([STIFFNESS[TERM_OF.get(kind, kind)] for kind in KINDS])
    precision = torch.tensordot(stiffness, unknowns.kinds, 1) + RIGID * (unobservable + of_dead)
    return Pace(2 * blocks * count * precision, caution=CAUTION * (1 - unknowns.kinds[0].diagonal()))

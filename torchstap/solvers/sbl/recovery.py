"""From a fitted model to what a solver returns."""

from torch import Tensor

from torchstap.model import Dictionary
from torchstap.solvers.sbl.grids import pool
from torchstap.solvers.sbl.likelihood import Hyperparameters, Likelihood
from torchstap.solvers.sbl.step import step
from torchstap.solvers.solution import FinePower
from torchstap.solvers.solver import Recovery


def as_recovery(
    likelihood: Likelihood,
    model: Hyperparameters,
    dictionary: Dictionary,
    status: tuple[Tensor, Tensor],
    settling: int = 0,
    sparsity: float = 0.0,
) -> Recovery:
    """The profile lies on the grid of `dictionary`, and the covariance keeps that of `likelihood`.

    Args:
        likelihood: What was maximised.
        model: The result.
        dictionary: The caller's.
        status: `iterations` and `converged`.
        settling: Steps that the powers take on the caller's grid, once they are pooled there.
        sparsity: Of those steps.
    """
    fine, coarse = None, model
    if likelihood.grid is not dictionary:
        fine = FinePower(likelihood.grid, model.power)
        coarse = model._replace(power=pool(model.power, likelihood.grid, dictionary))
        likelihood = likelihood.on(dictionary)
        for _ in range(settling):
            coarse = step(likelihood, coarse, None).applied_to(coarse, sparsity)

    # As for JIE-ADM, the corrections 1 / c of the live channels average 1.
    flaws = model.flaws.expand(len(likelihood.x), -1)
    channels = likelihood.channels
    gain_phase = likelihood.unknowns.parts(flaws).gains.exp()
    mean = (channels / gain_phase).sum(1) / channels.sum(1)
    scale = mean.abs().pow(-2)[:, None, None]
    found = likelihood.unknowns.physical(flaws)
    return Recovery(
        likelihood.at(coarse).amplitudes(1 / mean),
        *status,
        gain_phase=gain_phase * mean[:, None],
        prior_power=coarse.power * scale,
        noise_power=model.noise,
        fine=fine and fine._replace(power=fine.power * scale.to(fine.power)),
        flaws=found if any(flaw is not None for flaw in found) else None,
    )

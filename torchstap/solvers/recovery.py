"""What `Solver.recover` returns, and the check that it fits the problems."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstap.model import ArrayFlaws, Dictionary
from torchstap.solvers.solution import FinePower, History
from torchstap.support.checks import InputError


class Recovery(NamedTuple):
    """What `Solver.recover` returns for B problems: the like-named fields of `Solution`, in units of the noise.

    A solver leaves out what it does not estimate. Without a status, it counts as converged in one iteration.
    """

    profile: Tensor
    iterations: Any = None
    converged: Any = None
    gain_phase: Tensor | None = None
    prior_power: Tensor | None = None
    noise_power: Tensor | None = None
    history: History | None = None
    fine: FinePower | None = None
    flaws: ArrayFlaws | None = None


def completed(found: Recovery | Tensor, x: Tensor, dictionary: Dictionary, solver: str) -> Recovery:
    """What the class `solver` `found` for the problems `x`, as a whole `Recovery` of the right shapes."""
    found = Recovery(found) if isinstance(found, Tensor) else found
    if not isinstance(found, Recovery):
        raise InputError(f"{solver}.recover must return a profile or a Recovery, got {type(found).__name__}")
    (problems, snapshots, _, elements), grid = x.shape, dictionary.sizes[2:]
    shapes = {
        "profile": ("problem, snapshot, doppler, spatial", (problems, snapshots, *grid)),
        "gain_phase": ("problem, element", (problems, elements)),
        "prior_power": ("problem, doppler, spatial", (problems, *grid)),
    } | dict.fromkeys(("iterations", "converged", "noise_power"), ("problem", (problems,)))
    for name, (axes, shape) in shapes.items():
        value = getattr(found, name)
        if (value is not None or name == "profile") and getattr(value, "shape", None) != shape:
            came = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise InputError(f"{solver}.recover must give {name} as a tensor ({axes}) = {shape}, got {came}")
    if found.iterations is None:
        found = found._replace(iterations=x.new_ones(problems, dtype=torch.int64))
    return found._replace(converged=x.new_ones(problems, dtype=torch.bool)) if found.converged is None else found

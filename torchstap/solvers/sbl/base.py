"""What `SBL` and `UnrolledSBL` cost, which turns on how they invert the covariance."""

import torch
from torch import Tensor

from torchstap.model import Dictionary, toeplitz
from torchstap.solvers.solver import Solver

# At its peak a step holds about so many bytes for each point of its grid, and so many for each sample times each
# pulse and each element.
POINT_BYTES, PULSE_BYTES, ELEMENT_BYTES = 100, 100, 700
# A recursive inverse, with its spectra, takes about so many complex numbers for each sample and element.
RECURSIVE_ENTRIES = 8


class BayesianSolver(Solver):
    """A solver that repeats `step` on a fine grid. In a large CPI it forms no NM × NM matrix.

    Attributes:
        element_pair_bytes: What the matrices of Newton's step take for each pair of elements.
    """

    joint = True
    element_pair_bytes = 200

    @property
    def dense(self) -> bool:  # type: ignore[override]
        return not toeplitz.pays(*self.dictionary.sizes[:2])

    def fitting_grid(self) -> Dictionary:
        """What the powers are fitted on."""
        raise NotImplementedError

    def step_count(self) -> int:
        raise NotImplementedError

    def inverse_entries(self) -> int:
        pulses, elements = self.dictionary.sizes[:2]
        return super().inverse_entries() if self.dense else RECURSIVE_ENTRIES * pulses * elements**2

    def bytes_needed(self, x: Tensor) -> float:
        pulses, elements = x.shape[-2:]
        inverse = super().bytes_needed(x) or pulses * elements * (PULSE_BYTES * pulses + ELEMENT_BYTES * elements)
        step = inverse + POINT_BYTES * self.fitting_grid().columns + self.element_pair_bytes * elements**2
        # A backward pass needs every step of every problem.
        tracked = torch.is_grad_enabled() and any(part.requires_grad for part in (x, *self.parameters()))
        return step * (self.step_count() * x.shape[:-3].numel() if tracked else 1)

"""JIE-ADM unrolled to a fixed depth, with parameters to learn."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchstap.model import DataWarning, Dictionary, InputError
from torchstap.model.checks import check_choice, check_count, check_flag, check_positive
from torchstap.solvers import weights
from torchstap.solvers.adm import JIEADM, AlternatingDirections
from torchstap.solvers.solution import squared_magnitude
from torchstap.solvers.solver import Recovery
from torchstap.solvers.step import TINY_POWER, Parameters

# A fit this much further from a snapshot than zero is has blown up.
UNSTABLE_MISFIT = 1.5
UNSTABLE = (
    "the unrolled model is unstable on some of these data, which were solved with JIEADM's 500 iterations instead; "
    "fine-tune it on them"
)


class UnrolledJIEADM(AlternatingDirections):
    """`layers` steps of `JIEADM`, each with its own learnable parameters.

    Untrained and with the default options it equals `JIEADM(max_iter=layers, tol=0)`. No weight depends
    on the array, the grid or the number of snapshots, so weights carry over between them.

    Without gradients, a problem on which the layers blow up is solved again by `JIEADM`, with a warning;
    its `iterations` then exceed `layers`. `validate = False` turns that off.

    Args:
        dictionary: Φ.
        layers: The depth.
        beta: Initial β.
        rho: Initial ρ.
        tau: Initial τ.
        noise_power: Per element and pulse, in the data's units.
        learn: Which of beta, rho, tau, dual_step, relaxation and momentum to learn (see `Parameters`).
            All but the momentum are held as logarithms, which keeps them positive.
        tied: Share one set of parameters between the layers.
        joint: Shrink each grid point by its RMS over the snapshots. That suppresses a target present in
            one snapshot only, so use it on training cells, followed by the AMF.
        rms: Scale each problem to this RMS on entry and back on exit, so that one set of weights serves
            every clutter level. None keeps the units of the noise.
        per_snapshot: Apply `rms` to each snapshot by itself, which suits clutter whose power varies.
        checkpointing: Recompute layers in the backward pass: memory grows with √layers.
        backend: As for `JIEADM`. The fused kernel needs `torch.no_grad()` or frozen parameters.
        history: Fill `Solution.history`.
    """

    def __init__(
        self,
        dictionary: Dictionary,
        layers: int = 20,
        beta: float = 0.1,
        rho: float = 0.01,
        tau: float = 0.99,
        noise_power: float = 1.0,
        *,
        learn: Sequence[str] = ("beta", "tau"),
        tied: bool = False,
        joint: bool = False,
        rms: float | None = None,
        per_snapshot: bool = False,
        checkpointing: bool = False,
        backend: str = "auto",
        history: bool = False,
    ) -> None:
        super().__init__(dictionary, noise_power, backend, history)
        self.layers = check_count("layers", layers)
        self.learn = tuple(check_choice("each entry of learn", name, Parameters._fields) for name in learn)
        self.tied = check_flag("tied", tied)
        self.joint = check_flag("joint", joint)
        self.rms = None if rms is None else check_positive("rms", rms)
        self.per_snapshot = check_flag("per_snapshot", per_snapshot)
        self.checkpointing = check_flag("checkpointing", checkpointing)
        self.initial = {name: check_positive(name, v) for name, v in (("beta", beta), ("rho", rho), ("tau", tau))}
        # Offsets from the initial values: zero is exact in any precision, which log(0.1) is not.
        offsets = {name: nn.Parameter(torch.zeros(1 if tied else layers)) for name in self.learn}
        self.offsets = nn.ParameterDict(offsets)

    def layer_parameters(self, dtype: torch.dtype = torch.float64) -> dict[str, Tensor]:
        """The learned parameters by name, each (layers,)."""
        offsets = {name: offset.to(dtype).expand(self.layers) for name, offset in self.offsets.items()}
        return {
            name: offset if name == "momentum" else self.initial.get(name, 1.0) * offset.exp()
            for name, offset in offsets.items()
        }

    def schedule(self, like: Tensor) -> Sequence[Parameters]:
        learned = self.layer_parameters(like.dtype.to_real())
        columns = {name: values.to(like.device).unbind() for name, values in learned.items()}
        fixed: dict[str, Any] = self.initial
        return [Parameters(**fixed | {name: c[layer] for name, c in columns.items()}) for layer in range(self.layers)]

    def recover(self, x: Tensor, live: Tensor) -> Recovery:
        found = self._recover_scaled(x, live)
        if self.validate and not x.is_meta and not found.profile.requires_grad:
            self._replace_unstable(found, x, live)
        return found

    def _recover_scaled(self, x: Tensor, live: Tensor) -> Recovery:
        if self.rms is None:
            return super().recover(x, live)
        axes = (2, 3) if self.per_snapshot else (1, 2, 3)
        level = (squared_magnitude(x).mean(axes, keepdim=True) + TINY_POWER).sqrt() / self.rms
        found = super().recover(x / level, live)
        if found.profile.requires_grad:
            return found._replace(profile=found.profile * level)
        torch.view_as_real(found.profile).mul_(level[..., None])  # A copy would cost as much as several layers.
        return found

    def _replace_unstable(self, found: Recovery, x: Tensor, live: Tensor) -> None:
        """Learned steps exceed the step-size condition, so on unfamiliar data the iteration can blow up."""
        gain_phase: Any = found.gain_phase
        misfit = squared_magnitude((gain_phase * live)[:, None, None] * self.dictionary(found.profile) - x)
        unstable = ~(misfit.sum((2, 3)) <= UNSTABLE_MISFIT * squared_magnitude(x).sum((2, 3))).all(1)
        if unstable.any():
            warnings.warn(UNSTABLE, DataWarning, stacklevel=1)
            fixed = JIEADM(self.dictionary, backend=self.backend).recover(x[unstable], live[unstable])
            for name in ("profile", "gain_phase", "iterations", "converged"):
                getattr(found, name)[unstable] = getattr(fixed, name)

    def architecture(self) -> dict[str, Any]:
        """The arguments that give the weights their meaning, as plain values."""
        options = {name: getattr(self, name) for name in ("layers", "tied", "joint", "rms", "per_snapshot")}
        return {**options, **self.initial, "learn": list(self.learn)}

    def get_extra_state(self) -> Tensor:
        """A `state_dict` carries what its offsets are relative to. A buffer would be rounded by `.float()`."""
        return torch.tensor([*self.initial.values(), self.rms or 0, self.joint, self.per_snapshot], dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        *initial, rms, joint, per_snapshot = state.tolist()
        self.initial = dict(zip(self.initial, initial, strict=True))
        self.rms, self.joint, self.per_snapshot = rms or None, bool(joint), bool(per_snapshot)

    def save(self, path: str | Path) -> None:
        """Write a small file that `pretrained` reads."""
        weights.write(path, self.architecture(), dict(self.offsets))

    @classmethod
    def pretrained(cls, dictionary: Dictionary, name: str | Path = "base", **options: Any) -> "UnrolledJIEADM":
        """A trained model, frozen so that it runs on the fused kernel. `requires_grad_()` thaws it.

        Args:
            dictionary: Φ, of any size.
            name: "base", "joint", or the path of a file from `save` or of a training checkpoint.
            **options: `noise_power`, `backend`, `history` or `checkpointing`.
        """
        architecture, offsets = weights.read(name)
        model = cls(dictionary, **architecture, **options)
        try:
            model.offsets.load_state_dict(offsets, assign=True)
        except RuntimeError:
            raise InputError(f"the weights in {name} do not fit the architecture that it states") from None
        if not all(math.isfinite(offset.detach().sum()) for offset in model.parameters()):
            raise InputError(f"{name} holds weights that are not finite")
        return model.requires_grad_(False)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.architecture().items())

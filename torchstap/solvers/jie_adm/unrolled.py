"""JIE-ADM unrolled to a fixed depth, with parameters to learn."""

import warnings
from collections.abc import Mapping, Sequence
from inspect import Parameter
from pathlib import Path
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from torchstap.model import Dictionary
from torchstap.solvers import weights
from torchstap.solvers.conditions import CONDITIONS, conditions
from torchstap.solvers.jie_adm.folding import fold_for
from torchstap.solvers.jie_adm.real_step import Parameters, Shrinkage
from torchstap.solvers.jie_adm.schedule import NEUTRAL, Schedule
from torchstap.solvers.jie_adm.solver import JIEADM, AlternatingDirections, as_recovery
from torchstap.solvers.solver import Recovery
from torchstap.solvers.stored import signature_of
from torchstap.support.arithmetic import TINY_POWER
from torchstap.support.checks import DataWarning, InputError, check_choice, check_count, check_flag, check_positive
from torchstap.support.execution import is_readable
from torchstap.support.small import mean_of, numpy_when_small, power_of

# A fit this much further from a snapshot than zero is has blown up.
UNSTABLE_MISFIT = 1.5
# With the cap, β, ρ and τ stay within this many nepers of their initial values, where nothing overflows.
WIDEST_OFFSET = 12.0
# These parts of the `state_dict` have places of their own in a weights file.
STORED_APART = ("dictionary.", "offsets.", "shrinkage.", "_extra_state")
UNSTABLE = (
    "the unrolled model is unstable on some of these data, which were solved with JIEADM's 500 iterations instead; "
    "fine-tune it on them"
)


class UnrolledJIEADM(AlternatingDirections):
    """`layers` steps of `JIEADM`, each with its own learnable parameters.

    Untrained and with the default options it equals `JIEADM(max_iter=layers, tol=0)`. No weight depends
    on the array, the grid or the number of snapshots, so weights carry over between them.

    Without gradients, a problem whose fit ends further from a snapshot than zero is, by half, is solved again
    by `JIEADM`, with a warning; its `iterations` then exceed `layers`. `validate = False` turns that off.

    `pretrained` reads the shipped models "base" and "joint". One that was saved with its own shrinkage needs a
    `shrinkage` of the same kind, into which its weights are loaded. A subclass may have a constructor of its own,
    and a network in `predict`.

    Args:
        dictionary: Φ.
        layers: The depth.
        beta: Initial β.
        rho: Initial ρ.
        tau: Initial τ.
        noise_power: Per element and pulse, in the data's units. None finds it, from about ten snapshots or more.
        learn: Which of beta, rho, tau, dual_step, relaxation and momentum to learn (see `Parameters`).
            All but the momentum are held as logarithms, which keeps them positive.
        tied: Share one set of parameters between the layers.
        joint: Shrink each grid point by its RMS over the snapshots. That suppresses a target present in
            one snapshot only, so use it on training cells, followed by the AMF.
        rms: Scale each problem to this RMS on entry and back on exit, so that one set of weights serves
            every clutter level. None keeps the units of the noise.
        per_snapshot: Apply `rms` to each snapshot by itself, which suits clutter whose power varies.
        capped: Keep the layers from blowing up, whatever their weights. A step that proves too long is shortened
            (`capped_step`), a falling β does not magnify λ/β, the dual step and the relaxation stay below 2 and
            the momentum within ±1, and a fit that still overshoots is scaled back. None of that touches the
            exact algorithm.
        adaptive: Let each learned parameter depend on the `conditions` of the problem.
        checkpointing: Recompute layers in the backward pass: memory grows with √layers. The kernels always recompute.
        backend: As for `JIEADM`.
        history: Fill `Solution.history`.
        shrinkage: As for `JIEADM`. A module's parameters are learned and saved with the others.
    """

    shipped = "base"
    _stop: int | None = None

    def __init__(
        self,
        dictionary: Dictionary,
        layers: int = 20,
        beta: float = 0.1,
        rho: float = 0.01,
        tau: float = 0.99,
        noise_power: float | None = None,
        *,
        learn: Sequence[str] = ("beta", "tau"),
        tied: bool = False,
        joint: bool = False,
        rms: float | None = None,
        per_snapshot: bool = False,
        capped: bool = True,
        adaptive: bool = False,
        checkpointing: bool = False,
        backend: str = "auto",
        history: bool = False,
        shrinkage: Shrinkage | None = None,
    ) -> None:
        super().__init__(dictionary, noise_power, backend, history, shrinkage)
        self.layers = check_count("layers", layers)
        self.learn = tuple(check_choice("each entry of learn", name, Parameters._fields) for name in learn)
        self.tied = check_flag("tied", tied)
        self.joint = check_flag("joint", joint)
        self.rms = None if rms is None else check_positive("rms", rms)
        self.per_snapshot = check_flag("per_snapshot", per_snapshot)
        self.capped = check_flag("capped", capped)
        self.adaptive = check_flag("adaptive", adaptive)
        self.checkpointing = check_flag("checkpointing", checkpointing)
        self.initial = {name: check_positive(name, v) for name, v in (("beta", beta), ("rho", rho), ("tau", tau))}
        # Offsets from the initial values: zero is exact in any precision, which log(0.1) is not.
        offsets = {name: nn.Parameter(torch.zeros(1 if tied else layers)) for name in self.learn}
        if adaptive:
            offsets |= {f"{name}_slopes": nn.Parameter(torch.zeros(CONDITIONS, len(offsets[name]))) for name in offsets}
        self.offsets = nn.ParameterDict(offsets)

    @property
    def has_momentum(self) -> bool:
        return "momentum" in self.learn

    def predict(self, x: Tensor) -> Mapping[str, Tensor]:
        """Override this to let a network choose the parameters for each problem and layer. The kernels still run.

        For problems `x` (B, L, N, M) of unit noise power, return offsets (B, layers) under any of the names in
        `learn`. They add to the learned ones, so β, ρ and τ are multiplied by their exponential.
        """
        return {}

    def _predicted(self, x: Tensor) -> Tensor | None:
        """`predict` as (parameters, B, layers), or None without any."""
        predicted, shape = self.predict(x), (len(x), self.layers)
        for name, offsets in predicted.items():
            if name not in self.learn:
                raise InputError(f"predict gives '{name}', and the model learns {list(self.learn)}; add it to learn")
            if offsets.shape != shape or offsets.is_complex():
                raise InputError(
                    f"predict gives {name} as {offsets.dtype} of shape {tuple(offsets.shape)}; "
                    f"expected real numbers for each problem and layer, {shape}"
                )
        if not predicted:
            return None
        return torch.stack([predicted.get(name, x.real.new_zeros(shape)).to(x.real) for name in self.learn])

    def layer_parameters(self, dtype: torch.dtype = torch.float64, x: Tensor | None = None) -> dict[str, Tensor]:
        """The learned parameters by name, each (layers,).

        For problems `x` of unit noise power they are (B, layers), if the model is adaptive or has a `predict`.
        Without `x` they are those for the paper's scene, and nothing is predicted.
        """
        if not self.learn:
            return {}
        stored, known, slopes = self.offsets, None, None
        offsets = torch.stack([stored[name] for name in self.learn]).to(dtype).expand(-1, self.layers)
        if x is not None and (predicted := self._predicted(x)) is not None:
            offsets = offsets.to(x.device)[:, None] + predicted.to(dtype)
        if self.adaptive and x is not None:
            known = conditions(x, self.dictionary.nominal).to(dtype)
            offsets = offsets.to(known)
            slopes = torch.stack([stored[f"{name}_slopes"] for name in self.learn]).to(known)
        values = _values(offsets, known, slopes, self.learn, self.initial, self.capped)
        return dict(zip(self.learn, values, strict=True))

    def schedule(self, like: Tensor) -> Sequence[Parameters]:
        learned = self.layer_parameters(like.dtype.to_real(), like)
        fixed = self.initial | NEUTRAL
        columns = [
            learned[name].to(like.device) if name in learned else like.real.new_full((self.layers,), fixed[name])
            for name in Parameters._fields
        ]
        table = torch.stack(torch.broadcast_tensors(*columns), -1).reshape(-1, self.layers, len(columns))
        return Schedule(table.permute(1, 2, 0)[: self._stop], self.has_momentum)

    def stopped_after(self, count: int) -> Self:
        """An early layer may overshoot by design, so nothing is solved again."""
        return self._with(_stop=count, validate=self.validate and count >= self.layers)

    def recover(self, x: Tensor, live: Tensor, live_pulses: Tensor | None = None) -> Recovery:
        if self.rms is None:
            scaled, level = x, torch.ones_like(x.real[:, :1, :1, :1])
        else:
            scaled, level = _scaled(x, self.rms, self.per_snapshot)
        outcome = self.run(scaled, live, live_pulses, self.schedule(x))
        found = as_recovery(outcome)
        basis = fold_for(self.dictionary, x).basis
        # Learned steps exceed the step-size condition, so on unfamiliar data the fit can overshoot.
        compared = (cast(Tensor, outcome.fit), outcome.correction, basis, self.dictionary.turned(scaled, back=True))
        stable, nearest = _overshoot(*[part.detach() for part in compared])
        in_place = not found.profile.requires_grad and is_readable(x)
        if self.capped and not (in_place and self.validate):
            level = level * torch.where(stable, 1, nearest.nan_to_num(0, 0, 0))[..., None, None]
        if not in_place:
            return found._replace(profile=found.profile * level)
        torch.view_as_real(found.profile).mul_(level.unsqueeze(-1))  # A copy would cost as much as several layers.
        if self.validate and not stable.all():
            self._solve_again(found, ~stable.all(1), x, live, live_pulses)
        return found

    def _solve_again(self, found: Recovery, which: Tensor, x: Tensor, live: Tensor, pulses: Tensor | None) -> None:
        warnings.warn(UNSTABLE, DataWarning, stacklevel=1)
        solver = JIEADM(self.dictionary, backend=self.backend)
        fixed = solver.recover(x[which], live[which], None if pulses is None else pulses[which])
        for name in ("profile", "gain_phase", "iterations", "converged"):
            getattr(found, name)[which] = getattr(fixed, name)

    def architecture(self) -> dict[str, Any]:
        """The arguments that give the weights their meaning, as plain values."""
        names = ("layers", "tied", "joint", "rms", "per_snapshot", "capped", "adaptive")
        return {**{name: getattr(self, name) for name in names}, **self.initial, "learn": list(self.learn)}

    def get_extra_state(self) -> Tensor:
        """A `state_dict` carries what its offsets are relative to. A buffer would be rounded by `.float()`."""
        options = (self.rms or 0, self.joint, self.per_snapshot, self.capped)
        return torch.tensor([*self.initial.values(), *options], dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        beta, rho, tau, rms, joint, per_snapshot, *capped = state.tolist()  # Version 1 has no cap.
        self.initial = {"beta": beta, "rho": rho, "tau": tau}
        self.rms = rms or None
        self.joint = bool(joint)
        self.per_snapshot = bool(per_snapshot)
        self.capped = any(capped)

    def record(self) -> dict[str, Any]:
        own = self.shrinkage.state_dict() if isinstance(self.shrinkage, nn.Module) else {}
        shrinkage = None if self.shrinkage is None else own
        rest = self._state_beside(*STORED_APART)
        parts = (self.architecture(), dict(self.offsets), shrinkage, self.dictionary)
        arguments = super().architecture() if self._has_own_constructor() else None
        return weights.record(*parts, solver=type(self).__name__, state=rest, arguments=arguments)

    @classmethod
    def _has_own_constructor(cls) -> bool:
        return cls.__init__ is not UnrolledJIEADM.__init__

    @classmethod
    def arguments_in(cls, content: dict[str, Any]) -> dict[str, Any]:
        """A constructor of its own gets those that it was saved with, or else what it takes of the architecture."""
        if not cls._has_own_constructor():
            return content["architecture"]
        taken = signature_of(cls).parameters
        kinds = {parameter.kind for parameter in taken.values()}
        if content["arguments"] is not None and Parameter.VAR_POSITIONAL not in kinds:
            return content["arguments"]
        stored = content["architecture"] | (content["arguments"] or {})
        return {name: value for name, value in stored.items() if Parameter.VAR_KEYWORD in kinds or name in taken}

    def check_made_as(self, content: dict[str, Any], name: str | Path, options: dict[str, Any]) -> None:
        if not self._has_own_constructor():
            return
        made, stored = self.architecture(), content["architecture"]
        if keys := [key for key in stored if key not in options and made.get(key) != stored[key]]:
            raise InputError(
                f"{name} has {keys[0]}={stored[keys[0]]}, and this {type(self).__name__} has {made.get(keys[0])}; "
                "give pretrained the arguments that it was trained with"
            )

    def load_record(self, content: dict[str, Any], name: str | Path) -> None:
        if content["shrinkage"] is not None and self.shrinkage is None:
            raise InputError(
                f"{name} was trained with a shrinkage of its own; pass a module of that kind as shrinkage="
            )
        if content["state"]:
            self._load_beside(content, name, *STORED_APART)
        try:
            self.offsets.load_state_dict(content["offsets"], assign=True)
            if content["shrinkage"] is not None and isinstance(self.shrinkage, nn.Module):
                self.shrinkage.load_state_dict(content["shrinkage"])
        except RuntimeError:
            raise InputError(f"the weights in {name} do not fit the architecture that it states") from None

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.architecture().items())


@numpy_when_small
def _values(
    library: Any, offsets: Any, known: Any, slopes: Any, names: Sequence[str], initial: dict[str, float], capped: bool
) -> tuple[Any, ...]:
    """The parameter of each of the `names`, from its row of `offsets` and its `slopes` by the `known` conditions."""
    if known is not None:
        offsets = offsets.reshape(len(names), -1, offsets.shape[-1]) + known @ slopes
    if capped:
        factors = library.exp(offsets.clip(-WIDEST_OFFSET, WIDEST_OFFSET))
        shifts = library.tanh(offsets)
    else:
        factors, shifts = library.exp(offsets), offsets
    shifted = NEUTRAL if capped else ("momentum",)
    return tuple(
        NEUTRAL[name] + shift if name in shifted else initial.get(name, 1.0) * factor
        for name, factor, shift in zip(names, factors, shifts, strict=True)
    )


@numpy_when_small
def _scaled(_: Any, x: Any, rms: float, per_snapshot: bool) -> tuple[Any, Any]:
    """`x` at that `rms`, and the level (B, L or 1, 1, 1) that takes it back."""
    power = mean_of(power_of(x), 2, 3) if per_snapshot else mean_of(power_of(x), 1, 2, 3)[:, None]
    level = (power[..., None, None] + TINY_POWER) ** 0.5 / rms
    return x / level, level


@numpy_when_small
def _overshoot(_: Any, fit: Any, correction: Any, basis: Any, x: Any) -> tuple[Any, Any]:
    """Whether each folded `fit` is stable, and the multiple of it that is nearest its snapshot. Both are (B, L)."""
    data = (basis @ x.swapaxes(1, 2).reshape(*fit.shape[:2], -1)).reshape(fit.shape)
    fit = fit / correction[:, None, None]
    misfit, energy, size = (power_of(part).sum(1).sum(-1) for part in (fit - data, data, fit))
    return misfit <= UNSTABLE_MISFIT * energy + TINY_POWER, (energy + size - misfit) / (2 * size)

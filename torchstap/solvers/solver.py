"""What all solvers share: the checks, the units, dead channels and the batch."""

import copy
import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchstap.model import ArrayFlaws, Dictionary
from torchstap.solvers.channels import find_dead_channels, heard_pulses, pulses_with_data, survey
from torchstap.solvers.noise import find_noise_power
from torchstap.solvers.recovery import Recovery, completed
from torchstap.solvers.solution import History, Solution
from torchstap.solvers.stored import Stored, check_initialised, construct
from torchstap.support.arithmetic import divide_out
from torchstap.support.checks import DataWarning, InputError, check_complex, check_finite, check_positive
from torchstap.support.execution import full_precision, full_precision_behind, is_readable
from torchstap.support.limits import SURELY_FREE, check_fits

# Sums of squares of larger samples overflow single precision.
LARGEST_OVER_NOISE = 1e12
# Entries of NM × NM matrices to work on at once: enough to fill an accelerator, or to stay near a CPU's cache.
MATRIX_ENTRIES = {False: 10_000_000, True: 200_000}
# At its peak, a dense solver holds about so many of them in complex128.
MATRICES_HELD = 5


class Held(NamedTuple):
    """What `Solver.held_to` found of one radar: its `gain_phase` (M,) and its other `flaws`."""

    gain_phase: Tensor
    flaws: ArrayFlaws


class Solver(Stored):
    """A module from snapshots to a `Solution`. A new solver implements `recover`.

    Any solver with parameters can be trained. `save` and `pretrained` write and read them.

    Args:
        dictionary: Φ.
        noise_power: Per element and pulse, in the data's units. With None, `noise_power_of` finds it in each problem.

    Attributes:
        validate: Set to False to skip the checks that read the data's values, and with them the only
            transfer to the host in a fixed-length run.
        calibrate: Whether the solver estimates the gains and phases.
        separable: Whether the snapshots are independent problems, apart from when they stop.
        joint: Whether the snapshots share one support, which suppresses a target that only one holds.
        clairvoyant: Whether it must be given the true gains and phases.
        dense: Whether it holds NM × NM matrices.
        held: What it keeps of the radar, if it comes from `held_to`.
    """

    validate = True
    calibrate = False
    separable = False
    joint = False
    clairvoyant = False
    dense = False
    held: Held | None = None

    def __init__(self, dictionary: Dictionary, noise_power: float | None = None) -> None:
        super().__init__()
        if not isinstance(dictionary, Dictionary):
            raise InputError(f"dictionary must be a torchstap.Dictionary, got {type(dictionary).__name__}")
        self.dictionary = dictionary
        self.noise_power = None if noise_power is None else check_positive("noise_power", noise_power)

    def recover(self, x: Tensor, live: Tensor) -> Recovery | Tensor:
        """Solve B problems `x` (B, L, N, M) of unit noise power, which are zero where not `live` (B, M).

        It returns the profiles (B, L, Nd, Ns), or a `Recovery` if it finds more. A solver that can leave out pulses
        also takes `live_pulses` (B, N), which it is given only if any are.
        """
        raise NotImplementedError(f"{type(self).__name__} lacks the method recover(self, x, live)")

    def forward(self, x: Tensor, gain_phase: Tensor | None = None, pulse_mask: Tensor | None = None) -> Solution:
        """Recover the profiles of `x`.

        Args:
            x: (..., L, N, M) complex. The L snapshots share one calibration; leading axes are
                independent problems.
            gain_phase: A known c, (..., M). A calibrating solver starts from it and any other keeps it.
                A zero marks a channel as dead.
            pulse_mask: (..., N), false for a pulse to leave out of the fit. By default those are the pulses that
                are zero in every snapshot, as lost ones are.
        """
        pulses, elements = self.dictionary.pulses, self.dictionary.elements
        check_complex("x", x, "(..., snapshot, pulse, element)", (None, pulses, elements))
        if not x.shape[:-3].numel():
            raise InputError(f"x has shape {tuple(x.shape)}, which holds no problem")
        if self.clairvoyant and gain_phase is None:
            raise InputError(f"{type(self).__name__} needs the true gain_phase; without it use ADM or JIEADM")
        self._check_fits(x)
        with full_precision(x.device):
            return self._solve(x, gain_phase, pulse_mask)

    def held_to(self, cells: Tensor, gain_phase: Tensor | None = None, pulse_mask: Tensor | None = None) -> Self:
        """The solver for the other cells of a cube. One that finds the radar's flaws fits them now, and keeps them.

        Args:
            cells: (K, N, M) without targets, or (blocks, K, N, M) if each block has clutter of its own.
            gain_phase: As for `forward`.
            pulse_mask: Likewise.
        """
        return self

    def noise_power_of(self, x: Tensor) -> Tensor:
        """(B,) in float64, as estimated from problems `x` (B, L, N, M), which are zero wherever they are left out.

        That takes about ten snapshots. It is exactly 1 unless the data contradict that.
        """
        return find_noise_power(x)

    def at_noise(self, noise_power: float) -> Self:
        """This solver if it has a `noise_power`, or else a copy with this one. The two share their parameters."""
        if self.noise_power is not None:
            return self
        return self._with(noise_power=noise_power)

    def on(self, dictionary: Dictionary) -> Self:
        """A copy on another `dictionary`, which shares its other parameters."""
        other = copy.copy(self)
        other._modules = self._modules | {"dictionary": dictionary}
        return other

    def stopped_after(self, count: int) -> Self:
        """A copy that ends after so many iterations or layers, to show how it converges."""
        if not hasattr(self, "max_iter"):
            raise InputError(
                f"{type(self).__name__} cannot stop early; give it a max_iter, or layers and stopped_after"
            )
        return self._with(max_iter=count)

    def _with(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def for_pulses(self, pulses: int) -> Self:
        """This solver, or a copy whose grid is as fine for so many `pulses`."""
        dictionary = self.dictionary
        return self if pulses == dictionary.pulses else self.on(dictionary.resized(pulses, dictionary.elements))

    def bytes_needed(self, x: Tensor) -> float:
        """About the most that it holds while it solves `x`, if that can be far more than the solution takes."""
        return MATRICES_HELD * 16 * x.shape[-2:].numel() ** 2 if self.dense else 0

    def _check_fits(self, x: Tensor) -> None:
        if torch.compiler.is_compiling() or (needed := self.bytes_needed(x)) <= SURELY_FREE:
            return
        what = f"{type(self).__name__} on {x.shape[-2]} pulses × {x.shape[-1]} elements"
        advice = "take fewer pulses or elements, or JIEADM, which needs little"
        with torch.no_grad():
            if self.bytes_needed(x) < needed:
                what, advice = f"the gradient of {what}", f"use torch.no_grad() or fewer problems, or {advice}"
        check_fits(what, needed, x.device, advice)

    def _solve(self, x: Tensor, gain_phase: Tensor | None, pulse_mask: Tensor | None) -> Solution:
        batch, validate = x.shape[:-3], self.validate and is_readable(x)
        if self.validate and torch.compiler.is_exporting():  # The program cannot branch on what it is given.
            torch._assert_async(torch.view_as_real(x).isfinite().all(), "x holds NaN or infinite samples")
            pulse_mask = heard_pulses(x) if pulse_mask is None and self.masks_pulses() else pulse_mask
        known = None if gain_phase is None else _known_calibration(gain_phase, x, validate)
        scaled = x.reshape(-1, *x.shape[-3:])
        live_pulses = None if pulse_mask is None else _live_pulses(pulse_mask, x, validate)
        if live_pulses is not None:
            scaled = torch.where(live_pulses[:, None, :, None], scaled, 0)
        noise: Tensor | float | None = self.noise_power
        if noise is None:
            noise = self.noise_power_of(scaled if known is None else scaled * known.sgn().conj()[:, None, None])
        unit = noise**0.5
        scaled = _by_problem(torch.div, scaled, unit)
        if known is not None:
            scaled = divide_out(scaled, known[:, None, None])
        dead, summary = survey(scaled.detach(), live_pulses)
        if validate:
            peak_power, any_dead, faintest_pulse = summary.tolist()
            self._check_level(x, scaled, peak_power)
            if not faintest_pulse and live_pulses is None and (live_pulses := _lost_pulses_left_out(x)) is not None:
                dead, any_dead = find_dead_channels(scaled, live_pulses), True
            if any_dead:
                _warn_of_dead(dead if known is None else dead & (known != 0))
        if known is not None:
            dead = dead | (known == 0)

        live = ~dead
        recovered = self.recover(scaled * live.view(len(live), 1, 1, -1), live, **self._pulse_option(live_pulses))
        found = completed(recovered, scaled, self.dictionary, type(self).__name__)
        if torch.is_grad_enabled():
            full_precision_behind(_tensors_of(found))

        def unflatten(value: Tensor) -> Tensor:
            return value.reshape((*batch, *value.shape[1:]))

        def power(value: Tensor) -> Tensor:
            return unflatten(_by_problem(torch.mul, value.to(real), noise))

        real = x.dtype.to_real()
        estimate = live.to(x.dtype) if found.gain_phase is None else found.gain_phase.to(x.dtype) * live
        relative = x.new_ones(len(live), dtype=real) if found.noise_power is None else found.noise_power
        return Solution(
            profile=unflatten(_by_problem(torch.mul, found.profile, unit).to(x.dtype)),
            gain_phase=unflatten(estimate if known is None else known * estimate),
            iterations=unflatten(found.iterations),
            converged=unflatten(found.converged),
            dead_channels=unflatten(dead),
            noise_power=power(relative),
            dictionary=self.dictionary,
            prior_power=None if found.prior_power is None else power(found.prior_power),
            history=None if found.history is None else History(*map(unflatten, found.history)),
            fine=found.fine and found.fine._replace(power=power(found.fine.power)),
            flaws=found.flaws
            and found.flaws.map(lambda flaw: unflatten(flaw.to(x.dtype if flaw.is_complex() else real))),
        )

    def masks_pulses(self) -> bool:
        return "live_pulses" in inspect.signature(self.recover).parameters

    def _pulse_option(self, live_pulses: Tensor | None) -> dict[str, Tensor]:
        if live_pulses is None:
            return {}
        if self.masks_pulses():
            return {"live_pulses": live_pulses}
        message = f"{type(self).__name__}.recover takes no live_pulses, so it fits the missing pulses as zeros"
        warnings.warn(message, DataWarning, stacklevel=6)
        return {}

    def inverse_entries(self) -> int:
        """How many complex numbers `recover_in_parts` allows for the inverse of one problem's covariance."""
        return (self.dictionary.pulses * self.dictionary.elements) ** 2

    def recover_in_parts(self, x: Tensor, live: Tensor, part: Callable[[Tensor, Tensor], Recovery]) -> Recovery:
        """`recover` for a dense solver: call `part` in double precision, on a few problems at a time.

        A separable solver gets each snapshot as a problem of its own.
        """
        problems, snapshots = x.shape[:2]
        if self.separable:
            x = x.flatten(0, 1)[:, None]
            live = live.repeat_interleave(snapshots, 0)
        size = max(1, MATRIX_ENTRIES[x.device.type == "cpu"] // self.inverse_entries())
        parts = [part(a.to(torch.complex128), b) for a, b in zip(x.split(size), live.split(size), strict=True)]
        found = _joined(parts)
        if not self.separable:
            return found
        return Recovery(
            found.profile.unflatten(0, (problems, snapshots))[:, :, 0],
            found.iterations.view(problems, snapshots).amax(1),
            found.converged.view(problems, snapshots).all(1),
        )

    def _check_level(self, x: Tensor, scaled: Tensor, peak_power: float) -> None:
        if not peak_power <= 2 * LARGEST_OVER_NOISE**2:
            check_finite("x", x)
            raise InputError(
                f"x reaches {scaled.abs().max():.1e} times the noise amplitude, which no radar does; "
                f"give noise_power (now {self.noise_power}) in the data's units"
            )


def _by_problem(operation: Callable[..., Tensor], value: Tensor, factor: Tensor | float) -> Tensor:
    """`value` (B, ...) multiplied or divided by one `factor`, or by one for each problem."""
    if isinstance(factor, Tensor):
        return operation(value, factor.to(value.dtype.to_real()).view(-1, *[1] * (value.ndim - 1)))
    return value if factor == 1 else operation(value, factor)


def made_for(make: Callable[..., Any], dictionary: Dictionary, noise_power: float | None = None) -> Solver:
    """The solver that `make`, a class or any other function of a dictionary, gives for data of this `noise_power`."""
    solver = construct(make, dictionary, {} if noise_power is None else {"noise_power": noise_power})
    check_solver(solver)
    return solver


def check_solver(solver: object) -> None:
    """Say what a user's class lacks."""
    name = type(solver).__name__
    if not isinstance(solver, Solver):
        raise InputError(f"the model must be a torchstap.Solver, got {name}; derive the class from it")
    check_initialised(solver)
    if type(solver).forward is not Solver.forward:  # It decides for itself what to call.
        return
    if type(solver).recover is Solver.recover:
        raise InputError(f"{name} lacks the method recover(self, x, live)")
    try:
        inspect.signature(solver.recover).bind("x", "live")
    except TypeError:
        given = ", ".join(inspect.signature(solver.recover).parameters)
        raise InputError(f"{name}.recover must take (x, live), and takes ({given})") from None


def _tensors_of(parts: tuple) -> Iterator[Tensor]:
    for part in parts:
        if isinstance(part, Tensor):
            yield part
        elif isinstance(part, tuple):
            yield from _tensors_of(part)


def _joined(parts: Sequence[Any]) -> Any:
    """One batch from its `parts`, which are tensors or named tuples of them. Anything else is the same in all."""
    if isinstance(parts[0], tuple):
        return type(parts[0])(*map(_joined, zip(*parts, strict=True)))
    return torch.cat(list(parts)) if isinstance(parts[0], Tensor) else parts[0]


def _known_calibration(gain_phase: Tensor, x: Tensor, validate: bool) -> Tensor:
    """One gain/phase vector for each problem of `x`, (B, M)."""
    batch, elements = x.shape[:-3], x.shape[-1]
    check_complex("gain_phase", gain_phase, "(..., element)", (elements,))
    if validate and not (gain_phase.isfinite().all(-1) & (gain_phase != 0).any(-1)).all():
        check_finite("gain_phase", gain_phase)
        raise InputError("gain_phase is zero on every channel, which leaves nothing to fit")
    try:
        return gain_phase.to(x).expand(*batch, elements).reshape(-1, elements)
    except RuntimeError:
        raise InputError(
            f"gain_phase has shape {tuple(gain_phase.shape)}; expected {(elements,)} or {(*batch, elements)}"
        ) from None


def _warn_of_dead(dead: Tensor) -> None:
    if channels := dead.any(0).nonzero().flatten().tolist():
        message = f"dead or very weak channels {channels} (counted from 0) are left out of the fit"
        warnings.warn(message, DataWarning, stacklevel=6)


def _lost_pulses_left_out(x: Tensor) -> Tensor | None:
    """One mask for each problem of `x`, (B, N), or None if no pulse is lost."""
    if (found := pulses_with_data(x)) is None:
        return None
    found = found.reshape(-1, x.shape[-2])
    lost = (~found).any(0).nonzero().flatten().tolist()
    message = f"pulses {lost} (counted from 0) hold only zeros and are left out of the fit"
    warnings.warn(message, DataWarning, stacklevel=6)
    return found


def _live_pulses(pulse_mask: Tensor, x: Tensor, validate: bool) -> Tensor:
    """One mask for each problem of `x`, (B, N)."""
    batch, pulses = x.shape[:-3], x.shape[-2]
    if not isinstance(pulse_mask, Tensor) or pulse_mask.dtype != torch.bool:
        raise InputError("pulse_mask must be a boolean tensor, true for each pulse to use")
    if pulse_mask.shape not in ((pulses,), (*batch, pulses)):
        raise InputError(f"pulse_mask has shape {tuple(pulse_mask.shape)}; expected {(pulses,)} or {(*batch, pulses)}")
    if validate and not pulse_mask.any(-1).all():
        raise InputError("pulse_mask is false for every pulse, which leaves nothing to fit")
    return pulse_mask.to(x.device).expand(*batch, pulses).reshape(-1, pulses)

"""The kernels' memory: from the tensors of the torch path to the layouts of `layout`, and back."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from torchstap.solvers.jie_adm.folding import FoldedDictionary, fold_dictionary
from torchstap.solvers.jie_adm.gpu import layout as at
from torchstap.solvers.jie_adm.gpu.layout import Given, Layer, Plan, Sizes
from torchstap.solvers.jie_adm.gpu.products import PEAK
from torchstap.solvers.jie_adm.real_step import Problem
from torchstap.solvers.jie_adm.schedule import Schedule
from torchstap.support.execution import HOST, lasting

# Each snapshot reads the sums of all in its problem. Those of more than this are added up by a launch of their own.
LARGEST_TEAM = 64
HOPPER, MOST_REGISTERS = 90, 255
# Of a program that works on the profile.
WARPS = 4
# Up to so many pulses, one program takes a snapshot through all stages, if its angles make one tile.
FUSED_PULSES = 16


class Tuning(NamedTuple):
    """The like-named fields of a `Plan`, the `registers` of a thread, and the `warps` that work on the samples."""

    pulses: int
    rows: int
    dopplers: int
    registers: int
    warps: int


# Chosen by timing on an H100. Triton 3.6 builds wrong products for 64 Dopplers with 16 pulses.
PLAIN_TUNINGS = (
    Tuning(pulses=16, rows=128, dopplers=32, registers=168, warps=4),
    Tuning(pulses=32, rows=128, dopplers=32, registers=168, warps=4),
    Tuning(pulses=64, rows=64, dopplers=32, registers=168, warps=4),
    Tuning(pulses=128, rows=64, dopplers=32, registers=255, warps=16),
)
# The cap, momentum and the backward pass each hold several tiles at once.
NARROW_TUNINGS = (
    Tuning(pulses=16, rows=128, dopplers=16, registers=168, warps=4),
    Tuning(pulses=32, rows=128, dopplers=16, registers=255, warps=4),
    Tuning(pulses=64, rows=64, dopplers=16, registers=255, warps=4),
    Tuning(pulses=128, rows=64, dopplers=16, registers=255, warps=16),
)
# A longer CPI is taken in pieces.
LONG_TUNING = Tuning(pulses=64, rows=64, dopplers=32, registers=255, warps=16)


def tuning_for(pulses: int, narrow: bool) -> Tuning:
    tunings = NARROW_TUNINGS if narrow else PLAIN_TUNINGS
    return next((tuning for tuning in tunings if pulses <= tuning.pulses), LONG_TUNING)


def _registers_for(tuning: Tuning) -> int | None:
    """Other NVIDIA cards than Hopper hold a product's factors in registers too. ROCm takes no limit."""
    if triton.knobs.runtime.interpret:
        return None
    target = triton.runtime.driver.active.get_current_target()
    if target.backend != "cuda":
        return None
    return tuning.registers if target.arch == HOPPER else MOST_REGISTERS


def coefficients_of(schedule: Schedule, capped: bool) -> Tensor:
    """(B or 1, iterations + 3, 7), what the kernel multiplies by. Iteration k has row k + 1, and the rest is zero.

    An iteration first finishes the one before: t moves by the `RELAXATION` times its change Δt, and
    λ/β ← `KEEP` · λ/β − `PUSH` · (Φα + r − λ/β − Tx). Then r = (1 − `GIVE`) · gap, and α takes a step of `LENGTH`.
    """
    beta, rho, tau, dual_step, relaxation, momentum = schedule.table.permute(1, 2, 0)
    rise = beta.roll(-1, 1) / beta
    carried = torch.where(rise <= 1, 1, 1 / rise) if capped else 1 / rise
    give, push = 1 / (1 + rho * beta), carried * dual_step
    finishing = torch.stack([carried - push, push, relaxation], -1)
    stepping = torch.stack([momentum, tau * give, tau / beta, give], -1)
    return torch.cat([pad(finishing, (0, 0, 2, 1)), pad(stepping, (0, 0, 1, 2))], -1)


def as_fields(planes: Tensor) -> Tensor:
    """Snapshots (2, B, N, L, M) as (S, 2, M, N)."""
    return planes.permute(1, 3, 0, 4, 2).flatten(0, 1).contiguous()


@lru_cache(maxsize=128)
@lasting()
def offsets_in_profile(doppler_bins: int, bins: int, device: torch.device) -> Tensor:
    """Where the kernels keep each entry of a profile (Nd, Ns, real or imaginary), flattened."""
    doppler = torch.arange(doppler_bins).view(-1, 1, 1)
    row = torch.arange(2 * bins).view(2, bins).T
    start = doppler // 16 * 16
    width = (4 * triton.cdiv(doppler_bins, 4) - start).clamp_max(16)
    return ((2 * bins - 1) * start + doppler + row * width).flatten().to(device)


def channels_of(problem: Problem) -> Tensor:
    return torch.cat([problem.live, problem.inverse_energy * problem.calibrate, problem.share], 1)[:, :, 0]


def _halves(factor: Tensor, width: int) -> Tensor:
    """A matrix as its high and its low half, (rows, 2, columns), padded to whole tiles."""
    scaled = pad(factor * PEAK.value, (0, -factor.shape[1] % width))
    high = scaled.half()
    return torch.stack([high, (scaled - high).half()], 1)


def _factors(dictionary: FoldedDictionary, plan: Plan) -> tuple[Tensor, ...]:
    temporal = pad(dictionary.temporal, (0, -dictionary.temporal.shape[1] % plan.dopplers))
    by_doppler = temporal.unflatten(1, (-1, 4, 2, 2)).permute(1, 3, 2, 4, 0).flatten(0, 3)
    spatial = pad(dictionary.spatial, (0, -dictionary.spatial.shape[2] % (plan.rows // 2)))
    by_angle = _halves(spatial.unflatten(2, (-1, 8)).permute(2, 0, 3, 1).flatten(0, 2), 2 * plan.elements)
    return _halves(by_doppler, plan.pulses), by_angle, by_angle.permute(2, 1, 0).contiguous()


@lru_cache(maxsize=128)
@lasting()
def _uniform_factors(sizes: tuple[int, int, int, int], plan: Plan, device: torch.device) -> tuple[Tensor, ...]:
    """Made on the host. A CUDA graph that is being recorded would leave the cache with tensors that are not filled."""
    return tuple(factor.to(device) for factor in _factors(fold_dictionary(sizes, torch.complex64, HOST), plan))


class Workspace:
    """The arguments that all launches of one solve share. If it is `taped`, it keeps every layer."""

    def __init__(self, problem: Problem, schedule: Schedule, tol: float, *, taped: bool = False) -> None:
        _, self.problems, pulses, snapshots, elements = problem.x.shape
        doppler_bins, bins = problem.dictionary.phase.shape
        self.problem = problem
        self.length = len(schedule)
        self.tol = float(tol)
        self.taped = taped
        stepped = problem.capped or schedule.momentum
        self.tuning = tuning = tuning_for(pulses, narrow=stepped or taped)
        self.registers = _registers_for(tuning)
        self.fused = pulses <= FUSED_PULSES and 2 * bins <= tuning.rows
        padded = max(16, triton.next_power_of_2(elements))
        self.plan = Plan(
            capped=problem.capped,
            stepped=stepped,
            joint=problem.joint,
            projected=problem.projector is not None,
            stopping=tol > 0,
            long=pulses > tuning.pulses,
            rows=tuning.rows,
            dopplers=tuning.dopplers,
            pulses=tuning.pulses,
            terms=32,
            elements=padded,
            columns=max(1, 64 * tuning.warps // padded),  # Two samples for each thread.
        )
        self.constants = Plan._make(map(tl.constexpr, self.plan))
        self.builds: dict[tuple[int, int], Any] = {}
        members = snapshots if snapshots <= LARGEST_TEAM else 1
        quads = triton.cdiv(doppler_bins, 4)
        self.sizes = Sizes(snapshots, members, pulses, elements, quads, bins, triton.cdiv(2 * bins, tuning.rows))
        x, projector = as_fields(problem.x), problem.projector
        mirrors = x if projector is None else torch.stack([projector[0].diagonal(0, 1, 2), projector[1].sum(2)], 1)
        coefficients = coefficients_of(schedule, problem.capped).to(x.dtype).expand(self.problems, -1, -1).contiguous()
        if problem.dictionary.uniform:
            factors = _uniform_factors((pulses, elements, doppler_bins, bins), self.plan, x.device)
        else:
            factors = _factors(problem.dictionary, self.plan)
        self.offsets = offsets_in_profile(doppler_bins, bins, x.device)
        self.given = Given(x, channels_of(problem).contiguous(), mirrors, coefficients, *factors)

    def profiles(self, *leading: int) -> Tensor:
        """Profiles whose values are yet to be written."""
        return self.given.x.new_empty(*leading, 8 * self.sizes.quads * self.sizes.bins)

    def packed(self, profile: Tensor) -> Tensor:
        """Complex profiles (B, L, Nd, Ns) as the kernels keep them."""
        entries = torch.view_as_real(profile * self.problem.dictionary.phase.conj()).flatten(2).flatten(0, 1)
        return self.profiles(len(entries)).zero_().index_copy_(1, self.offsets, entries)

    def unpacked(self, profiles: Tensor) -> Tensor:
        """The inverse of `packed`."""
        phase = self.problem.dictionary.phase
        entries = profiles.index_select(1, self.offsets).view(self.problems, -1, *phase.shape, 2)
        return torch.view_as_complex(entries) * phase

    def _zeros(self, count: int, rows: int, *shape: int) -> Tensor:
        """Each of the `count` parts starts at a multiple of 16 bytes, or Triton would compile again for it."""
        return self.given.x.new_zeros(count, rows + -rows % 4, *shape)[:, :rows]

    def sums(self, count: int) -> tuple[Tensor, Tensor]:
        """The `sums` and the `team_sums` of `count` layers."""
        sums = self._zeros(count, len(self.given.x), width := 2 * self.sizes.elements + 2)
        return sums, sums if self.sizes.members == self.sizes.snapshots else self._zeros(count, self.problems, width)

    def layers(self, count: int, *, in_place: bool) -> Layer:
        """`count` layers along a first axis, all zeros but for the profiles. `in_place` they share one proposal."""
        sizes, total = self.sizes, len(self.given.x)
        proposed = self.profiles(1 if in_place else count, total).expand(count, -1, -1)
        sums, team_sums = self.sums(count)
        return Layer(
            profile=self.profiles(count, total) if self.plan.stepped else proposed,
            proposed=proposed,
            samples=self._zeros(count, total, at.PARTS.value + sizes.tiles, 2, sizes.elements, sizes.pulses),
            corrections=self._zeros(count, total, 2, 2, sizes.elements),
            norms=self._zeros(count, total, sizes.tiles + 1, 2),
            sums=sums,
            team_sums=team_sums,
        )

    def pool(self, values: Tensor, out: Tensor, reduce: Any) -> None:
        """Reduce `values` (S, ...) over the snapshots of each problem."""
        reduce(values.unflatten(0, (self.problems, -1)), 1, out=out)

    def groups(self, stages: Sequence[int]) -> list[int]:
        """Stages that may share a launch, as the launches that they take."""
        return [sum(stages)] if self.fused else list(stages)

    def launch(self, kernel: Any, stages: int, by_tile: bool, *arguments: Any) -> None:
        """A program for each snapshot, or `by_tile` for each of its tiles of angles."""
        sizes, on_profile = self.sizes, by_tile or self.fused
        options = {"num_warps": WARPS if on_profile else self.tuning.warps, "num_stages": 1}
        if on_profile and self.registers:
            options["maxnreg"] = self.registers
        grid = (len(self.given.x), sizes.tiles if by_tile else 1, 1)
        arguments = (self.given, *arguments, self.given.coefficients.shape[1], *sizes, self.constants, stages)
        # Triton takes longer to look a build up than a GPU takes to run it. The interpreter returns none.
        if build := self.builds.get((id(kernel), stages)):
            build[grid](*arguments)
        else:
            self.builds[id(kernel), stages] = kernel[grid](*arguments, **options)


def each_layer(layers: Layer) -> list[Layer]:
    return [Layer(*parts) for parts in zip(*layers, strict=True)]

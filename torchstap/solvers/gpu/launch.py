"""From tensors to the kernel's launches, and back."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
import triton
from torch import Tensor

from torchstap.solvers.gpu.program import iterate_once
from torchstap.solvers.gpu.snapshots import FIELDS, FIT, X
from torchstap.solvers.iteration import Outcome, worth_asking
from torchstap.solvers.schedule import Schedule
from torchstap.solvers.step import Parameters, Problem
from torchstap.solvers.variant import Variant

# Each member reads the sums of all, so beyond this many a program takes several snapshots.
LARGEST_TEAM = 512
# Loops of a few turns gain nothing from being pipelined, which costs registers. Unless it is told that it may use
# all of them, the assembler sometimes prefers to spill.
COMPILER_OPTIONS = {"num_warps": 8, "num_stages": 1, "maxnreg": 255}
# Whether TRITON_INTERPRET was set, so that the kernel runs as Python, on any tensors and very slowly.
INTERPRETED = not isinstance(iterate_once, triton.JITFunction)


def iterate_triton(problem: Problem, schedule: Sequence[Parameters], tol: float) -> Outcome:
    """`torchstap.solvers.iteration.iterate` without gradients, in single precision."""
    arguments, length = prepare(problem, Schedule.of(schedule, problem.x), tol), len(schedule)
    stopped, launch = arguments["stopped"], iterate_once[(len(arguments["rows"]),)]
    options = compiler_options()
    with torch.cuda.device(stopped.device) if stopped.is_cuda and not INTERPRETED else nullcontext():
        for count in range(length + 1):
            launch(count=count, **arguments, **options)
            if tol and 0 < count < length and worth_asking(stopped.device, count) and (stopped <= count).all():
                break
    newest = arguments["profiles"][:, :, 0]
    if problem.capped:
        newest = torch.lerp(arguments["profiles"][:, :, 1], newest, arguments["thetas"][..., None, None, None])
    profile = torch.complex(*newest.unbind(-2)).mul_(problem.dictionary.phase)
    correction = torch.complex(*arguments["corrections"][:, 0].unbind(-2))
    fit = torch.complex(*arguments["samples"][:, :, FIT.value].unbind(-2)).transpose(1, 2)
    return Outcome(profile, correction, stopped.clamp_max(length).long(), stopped <= length, None, fit)


def compiler_options() -> dict[str, int]:
    """Only NVIDIA's compiler knows `maxnreg`, and that of ROCm refuses a launch that names it."""
    return {name: value for name, value in COMPILER_OPTIONS.items() if name != "maxnreg" or not torch.version.hip}


def prepare(problem: Problem, schedule: Schedule, tol: float) -> dict[str, Any]:
    """The arguments of `iterate_once` but for `count`, with α = 0, λ = 0 and t = 1."""
    x, variant = problem.x.detach(), Variant(problem.capped, schedule.momentum, problem.joint)
    (_, problems, pulses, snapshots, elements), (doppler_bins, bins) = x.shape, problem.dictionary.phase.shape
    # Joint shrinkage needs every snapshot before it can shrink one, so one program takes them all.
    run = snapshots if problem.joint else triton.cdiv(snapshots, LARGEST_TEAM)
    team, padded = triton.cdiv(snapshots, run), max(16, triton.next_power_of_2(elements))
    samples = x.new_zeros(problems, snapshots, FIELDS.value, pulses, 2, elements)
    samples[:, :, X.value] = x.permute(1, 3, 2, 0, 4)
    corrections = x.new_zeros(problems, team, 2, elements)
    corrections[:, :, 0] = 1
    channels = [problem.live, problem.inverse_energy * problem.calibrate, problem.share]
    table = schedule.table.detach().to(x.dtype).permute(2, 0, 1).contiguous()
    return {
        "samples": samples,
        "profiles": x.new_zeros(problems, snapshots, variant.depth, doppler_bins, 2, bins),
        "thetas": x.new_ones(problems, snapshots),
        "rows": x.new_empty(problems * team, pulses, 2, bins),
        "powers": x.new_empty((problems, doppler_bins, bins) if problem.joint else 1),
        "corrections": corrections,
        "sums": x.new_zeros(problems, 2, team, 2 * elements + 2),
        "stopped": x.new_full((problems,), len(schedule) + 1, dtype=torch.int32),
        "channels": torch.cat(channels, 1).detach().contiguous(),
        "projectors": x.new_empty(1) if problem.projector is None else _as_real_matrices(problem.projector),
        "temporal": _with_transpose(problem.dictionary.temporal),
        "spatial": _with_transpose(problem.dictionary.spatial.transpose(0, 1).flatten(1)),
        "schedule": table,
        "tol": float(tol),
        "length": len(schedule),
        "schedule_step": table[0].numel() * (len(table) > 1),
        "snapshots": snapshots,
        "run": run,
        "team": team,
        "pulses": pulses,
        "elements": elements,
        "doppler_bins": doppler_bins,
        "bins": bins,
        "CAPPED": variant.capped,
        "MOMENTUM": variant.momentum,
        "JOINT": variant.joint,
        "PROJECTED": problem.projector is not None,
        "ELEMENTS": padded,
        "SOME": max(1, 256 // padded),
        "PULSES": 16 if pulses <= 16 else 32,
        "HEIGHT": 32 if variant.depth == 1 else 16,  # More layers of the profile would not fit the registers.
        "WIDTH": 64,
    }


def _with_transpose(matrix: Tensor) -> Tensor:
    """Its entries, and then those of its transpose."""
    return torch.cat([matrix.flatten(), matrix.T.flatten()]).detach()


def _as_real_matrices(planes: Tensor) -> Tensor:
    """Complex matrices (2, B, N, N) as real ones (B, 2N, 2N), for vectors whose parts alternate."""
    real, imag = planes
    return torch.stack([torch.stack([real, -imag], -1), torch.stack([imag, real], -1)], 2).contiguous()

"""The fixed benchmarks. Nothing that decides the figures of one may change: a change is a new version."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch

from torchstap.detection import AMF
from torchstap.evaluation.report import Report, merge
from torchstap.evaluation.runner import run_study
from torchstap.evaluation.studies.benchmark import BenchmarkStudy
from torchstap.evaluation.study import Case, Method
from torchstap.model import Dictionary, Radar
from torchstap.simulation import Clutter, Jammer, Scene, seeded_generator
from torchstap.solvers import ADM, IAA, JIEADM, SBL, Solver, UnrolledJIEADM, UnrolledSBL
from torchstap.solvers.solver import made_for
from torchstap.support.checks import InputError, check_choice, check_count

TRIALS = {"full": 100, "quick": 10}
STUDY = partial(BenchmarkStudy, training_cells=(1, 2, 4, 10), notch_db=10.0, pfa=1e-3, sinr_db=15.0)

RADAR = Radar(pulses=10, elements=10)
SCENES = {
    "small errors": Scene(RADAR, Clutter(cnr_db=35.0), gain_error=0.01, phase_error=0.01),
    "strong clutter": Scene(RADAR, Clutter(cnr_db=55.0, slope=1.4), gain_error=0.15, phase_error=0.15),
    "wind": Scene(RADAR, Clutter(cnr_db=38.0, motion=0.7), gain_error=0.06, phase_error=0.06),
    "crab": Scene(RADAR, Clutter(cnr_db=33.0, crab_deg=50.0), gain_error=0.12, phase_error=0.08),
    "jammers": Scene(
        RADAR,
        Clutter(cnr_db=28.0),
        gain_error=0.08,
        phase_error=0.12,
        jammers=(Jammer(-0.37, 35.0), Jammer(0.18, 25.0)),
    ),
    "flawed array": Scene(
        RADAR, Clutter(cnr_db=42.0), 0.1, 0.1, position_error=0.015, coupling_db=-23.0, pulse_phase_deg=1.5
    ),
}
ADDED_IN_2 = {
    "long CPI": Scene(Radar(pulses=64, elements=10), Clutter(cnr_db=43.0, slope=0.8), gain_error=0.1, phase_error=0.1),
    "all troubles": Scene(
        RADAR,
        Clutter(cnr_db=47.0, motion=0.4, transmit_elements=6),
        gain_error=0.1,
        phase_error=0.1,
        jammers=(Jammer(-0.29, 33.0),),
        position_error=0.018,
        coupling_db=-21.0,
        pulse_phase_deg=1.8,
    ),
}
VERSIONS = {1: SCENES, 2: SCENES | ADDED_IN_2}

SHIPPED: dict[str, Callable[..., Solver]] = {
    "unrolled_sbl": UnrolledSBL.pretrained,
    "sbl": SBL,
    "joint": partial(UnrolledJIEADM.pretrained, name="joint"),
    "base": partial(UnrolledJIEADM.pretrained, name="base"),
    "jie_adm": JIEADM,
    "adm": ADM,
    "iaa": IAA,
}
COMPARED = ("unrolled_sbl", "sbl", "joint", "base", "jie_adm")


def run_benchmark(
    solvers: Mapping[str, Solver | Callable[..., Solver]],
    folder: str | Path,
    *,
    compare: Sequence[str] = COMPARED,
    version: int = 1,
    size: str = "full",
    device: str = "cpu",
    progress: bool = False,
) -> Report:
    """Score `solvers` beside the shipped ones. The report's tables are `summary`, and `scenes` for each by itself.

    Args:
        solvers: By name. Each is a solver on `Dictionary(10, 10)`, or a class or function that makes one from that.
            In version 2 it must serve 64 pulses too.
        folder: For the trials. Running again resumes, also with other solvers.
        compare: Which of unrolled_sbl, sbl, joint, base, jie_adm, adm and iaa to score too.
        version: 2 adds a long CPI and a scene with all troubles at once to the six scenes of 1.
        size: "quick" runs the first tenth of the trials, for a first look.
        device: Where the solvers run.
        progress: Show a progress bar.
    """
    if check_count("version", version) not in VERSIONS:
        raise InputError(f"the benchmark has the versions {' and '.join(map(str, VERSIONS))}, and no {version}")
    scenes = VERSIONS[version]
    study = STUDY(version=version, trials=TRIALS[check_choice("size", size, list(TRIALS))], device=device)
    shipped = {name: SHIPPED[check_choice("each entry of compare", name, list(SHIPPED))] for name in compare}
    for name in set(solvers) & set(SHIPPED):
        raise InputError(f"'{name}' is the name of a shipped solver; give yours another")
    methods = [_method(name, solver, scenes) for name, solver in {**solvers, **shipped}.items()]
    run_study(study, [Case(name, scene) for name, scene in scenes.items()], methods, folder, progress=progress)
    return merge(folder)


def _method(name: str, given: Solver | Callable[..., Solver], scenes: Mapping[str, Scene]) -> Method:
    """It is known by its settings and its weights, so that a folder never mixes two solvers under one name."""
    solver = _made(given, RADAR.pulses)
    if solver.dictionary.sizes[:2] != (RADAR.pulses, RADAR.elements) or not solver.dictionary.uniform:
        raise InputError(f"the benchmark has a uniform line, and 10 × 10 samples; '{name}' has {solver.dictionary}")
    settings: dict[str, Any] = {
        "solver": type(solver).__name__,
        "grid": solver.dictionary.sizes,
        "weights": solver.weights_digest(),
    }
    settings["arguments"] = {key: repr(value) for key, value in solver.architecture().items()}
    by_pulses = {RADAR.pulses: solver}
    for pulses in {scene.radar.pulses for scene in scenes.values()} - {RADAR.pulses}:
        by_pulses[pulses] = _lengthened(name, given, pulses)
    return Method(name, lambda dictionary: by_pulses[dictionary.pulses].eval(), AMF(), settings=settings)


def _made(given: Solver | Callable[..., Solver], pulses: int) -> Solver:
    with torch.random.fork_rng([]):
        torch.manual_seed(0)  # For one that starts from random weights.
        make = (lambda _: copy.deepcopy(given)) if isinstance(given, Solver) else given
        return made_for(make, Dictionary(pulses, RADAR.elements), 1.0)


def _lengthened(name: str, given: Solver | Callable[..., Solver], pulses: int) -> Solver:
    """The solver for so many `pulses`. Weights that are tied to one size show now, and not after the other scenes."""
    try:
        solver = _made(given, pulses).for_pulses(pulses)
        x = Scene(Radar(pulses, RADAR.elements)).simulate(1, generator=seeded_generator(0)).cube
        with torch.no_grad():
            solver(x.to(solver.dictionary.doppler.device))
    except (RuntimeError, InputError) as error:
        raise InputError(f"'{name}' cannot serve the long CPI of {pulses} pulses, so use version 1: {error}") from error
    return solver

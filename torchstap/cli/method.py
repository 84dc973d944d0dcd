"""The solver and the detector of `torchstap detect`, either of which may be left to it."""

from collections.abc import Callable
from typing import Any

from omegaconf import DictConfig
from torch import Tensor

from torchstap.cli import build, unread
from torchstap.detection import Detector
from torchstap.detection.arguments import detector_for
from torchstap.model import Radar
from torchstap.solvers import Solver


def solver_factory(config: DictConfig) -> Callable[..., Solver]:
    return build.factory(_completed(config.solver, "torchstap.JIEADM"), "solver")


def detector(config: DictConfig, solver: Solver, radar: Radar | None) -> Detector:
    """The one that is named, or else the one that suits the `solver`, if that is named."""
    named = any(value is not None for value in build.plain(config.solver).values())
    suited = detector_for(solver if named else None)
    section = _completed(config.detector, f"torchstap.{type(suited).__name__}", pfa=suited.pfa)
    chosen = build.factory(section, "detector")()
    refuse_unread(chosen)
    return chosen.with_radar(radar)


def _completed(section: DictConfig, target: str, **defaults: Any) -> dict[str, Any]:
    """A section that names no class takes the `target`, and the keys that are set in it."""
    keys = build.plain(section)
    if "_target_" in keys:
        return keys
    return {"_target_": target, **defaults} | {key: value for key, value in keys.items() if value is not None}


def refuse_unread(chosen: Detector) -> None:
    if reason := chosen.ignored.get("solver"):
        unread.refuse("solver", because=reason)
    if chosen.threshold_db is not None:
        unread.refuse("detector.pfa", because="detector.threshold_db is given")
    if chosen.directions is not None:
        unread.refuse("detector.spatial", because="detector.directions is given")


def in_words(solver: Solver, chosen: Detector, cube: Tensor) -> str:
    if "solver" in chosen.ignored:
        return type(chosen).__name__
    backend = getattr(solver, "backend_for", lambda _: "torch")(cube)
    where = {"numba": "the fused kernel", "triton": "the Triton kernel"}.get(backend, f"torch ({cube.device})")
    return f"{type(solver).__name__} on {where}, {type(chosen).__name__}"

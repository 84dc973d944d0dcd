"""`torchstap evaluate`."""

from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torchstap.cli import build, data, trained_methods, unread
from torchstap.cli.arguments import suggestion
from torchstap.cli.commands import report
from torchstap.cli.method import refuse_unread
from torchstap.cli.sweeps import is_optimising, is_sweep
from torchstap.evaluation import Case, Method, Report, Study, merge, run_study
from torchstap.evaluation.report import STUDIES
from torchstap.model import Radar
from torchstap.solvers.stored import signature_of
from torchstap.solvers.weights import SHIPPED
from torchstap.support.checks import InputError, check_choice
from torchstap.support.folders import file_digest

CELL_KEYS = ("training_cells", "range_cell")


def run(config: DictConfig, folder: Path) -> float | list[float] | None:
    if is_optimising() and config.shards != 1:
        raise InputError("an optimising sweeper needs each trial whole; use shards=1, and hydra.sweeper.n_jobs")
    check_choice("size", config.size, list(config.sizes))
    study = _study(config)
    alone = not is_sweep()
    options = {"shard": config.shard, "shards": config.shards, "progress": config.progress and alone}
    scenes = cases(config)
    chosen = methods(config, study.adapt(scenes[0]).scene.radar)
    _refuse_unread_methods(config, study)
    run_study(study, scenes, chosen, folder, **options)
    known = study.kind in STUDIES or alone  # A sweep of a user's own study is theirs to merge.
    merged = merge(folder) if config.shards == 1 and known else None
    if alone and merged is not None:
        report.write(merged, folder / "report")
    else:
        print(f"Finished {folder}. Merge with: torchstap report {folder if alone else folder.parent}")
    return None if merged is None else objective(merged, build.plain(config.objective), chosen[0].name)


def _study(config: DictConfig) -> Study:
    make: Any = build.factory(config.study, "study")
    options: dict[str, Any] = {"seed": config.seed, "device": str(build.device(config))}
    if "recording" not in signature_of(make.func).parameters:
        if "data" in config:
            raise InputError(f"{make.func.__name__} simulates its own scenes; for a recording, give study=measured")
        return make(**options)
    if "data" not in config or config.data.source == "simulated":
        raise InputError(f"{make.func.__name__} needs a recording; give data=file, or data=mountaintop")
    return make(recording=data.load(config), **options)


def objective(merged: Report, columns: str | list[str] | None, method: str) -> float | list[float]:
    """The objective of the first `method`. It is printed if it was asked for, or if a sweeper goes by it."""
    names = columns if isinstance(columns, list) else [columns or merged.usual_objective]
    values = [merged.objective(str(name), method) for name in names]
    if columns or is_optimising():
        print("Objective:", ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True)))
    return values if isinstance(columns, list) else values[0]


def cases(config: DictConfig) -> list[Case]:
    """Each entry of `cases` changes some of the scene, the radar, the array, the grid and the cells."""
    measured = "data" in config  # A recording brings its own radar and array.
    sections = ("scene", "dictionary") if measured else ("scene", "radar", "array", "dictionary")
    common = {name: build.plain(config[name]) for name in sections} | dict.fromkeys(CELL_KEYS)
    only_name = "recording" if measured else HydraConfig.get().runtime.choices["scene"]
    found = []
    for name, changes in (build.plain(config.cases) or {only_name: {}}).items():
        for key in set(changes or ()) - set(common):
            raise InputError(f"unknown key 'cases.{name}.{key}'{suggestion(key, common)}")
        anew = "kind" in ((changes or {}).get("array") or {})  # Another kind of array has other keys.
        merged: Any = OmegaConf.merge(common | ({"array": {}} if anew else {}), changes or {})
        values, scene = build.plain(merged), build.scene(merged, **{"radar": {}} if measured else {})
        found.append(Case(str(name), scene, **{key: values[key] for key in CELL_KEYS}, **values["dictionary"]))
    return found


def methods(config: DictConfig, radar: Radar) -> list[Method]:
    if config.compare is None:
        choices = HydraConfig.get().runtime.choices
        solver, detector = choices["solver"], choices["detector"]
        name = {"median_cfar": solver, "amf": f"{solver}_amf"}.get(detector, detector)
        return [_method(config, name, {"solver": build.plain(config.solver), "detector": build.plain(config.detector)})]
    return [_method(config, name, _entry(config, name, radar)) for name in _compared(config)]


def _compared(config: DictConfig) -> list[str]:
    return [config.compare] if isinstance(config.compare, str) else [str(name) for name in config.compare or ["own"]]


def _entry(config: DictConfig, name: str, radar: Radar) -> dict[str, Any]:
    if name in config.methods:
        return build.plain(config.methods[name])
    return trained_methods.entry_of(config, name, radar)


def _refuse_unread_methods(config: DictConfig, study: Study) -> None:
    names = _compared(config)
    entries: Any = OmegaConf.to_container(config.methods)
    of_trained = "${detector}" if trained_methods.has_own_detector() else "${detectors.amf} or ${detectors.median_cfar}"
    used = str([entries.get(name, of_trained) for name in names])
    if all(name in entries for name in names):
        unread.refuse("classes", because="compare names no file")
    listed = [f"{group}.{name}" for group in ("solvers", "detectors") for name in config[group]]
    idle = [section for section in ("solver", "detector", *listed) if f"${{{section}}}" not in used]
    idle += [f"methods.{name}" for name in entries if name not in names]
    unread.refuse(*idle, because=f"it belongs to none of the methods in compare=[{','.join(names)}]")
    owners = ["detector", *(f"detectors.{name}" for name in config.detectors)]
    owners += [f"methods.{name}.detector_options" for name in names]
    ignored = (f"{owner}.{key}" for owner in owners for key in study.ignores)
    unread.refuse(*ignored, because=f"study={study.kind} does not read it from the detector")


def _method(config: DictConfig, name: str, entry: dict[str, Any]) -> Method:
    settings = {part: entry[part] | entry.get(f"{part}_options", {}) for part in ("solver", "detector")}
    if config.compare is not None:
        settings["detector"].setdefault("spatial", build.plain(config.look))
    solver = build.factory(settings["solver"], "solver")
    detector = build.factory(settings["detector"], "detector")()
    if "pfa" in settings["detector"]:
        settings["detector"]["pfa"] = detector.for_study().pfa
    if name == "own" or config.compare is None:
        refuse_unread(detector)
    weights = Path(str(settings["solver"].get("name") or settings["solver"].get("path")))
    if (shipped := SHIPPED / f"{weights}.pt").is_file():
        weights = shipped
    if weights.is_file():  # Retraining into the same file makes another method.
        settings["weights"] = file_digest(weights)
    if knows_flight := bool(entry.get("knows_flight")):
        settings["knows_flight"] = True
    most_trials = config.sizes[config.size].get("slow_trials") if entry.get("slow") else None
    return Method(name, solver, detector, most_trials, settings, knows_flight)

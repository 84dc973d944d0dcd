"""Running a study, or one job's share of it."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import Any

import torch

from torchstap.detection import Detector
from torchstap.evaluation import store
from torchstap.evaluation.study import Arrays, Block, Case, Method, Study
from torchstap.solvers import Solver
from torchstap.support.checks import InputError, check_shard
from torchstap.support.folders import check_grows, check_same, locked
from torchstap.support.progress import progress_bar
from torchstap.support.storage import plain_value

# The names of a case and of a method, and the trials to measure.
Job = tuple[str, str, Block]


@torch.no_grad()
def run_study(
    study: Study,
    cases: Sequence[Case],
    methods: Sequence[Method],
    folder: str | Path,
    *,
    shard: int = 0,
    shards: int = 1,
    progress: bool = False,
) -> None:
    """Measure every block that `folder` does not hold yet. The CPU takes one at a time, and a GPU many.

    Args:
        study: What to measure.
        cases: On which scenes.
        methods: With which methods.
        folder: For the results. Running again resumes, also with more trials, cases or methods. Other settings are
            refused, and so is a second run at the same time.
        shard: This job takes every `shards`-th block, from number `shard` on.
        shards: The number of jobs.
        progress: Show a progress bar.
    """
    check_shard(shard, shards)
    for kind, names in (("case", [case.name for case in cases]), ("method", [method.name for method in methods])):
        if not names or len(set(names)) < len(names):
            raise InputError(f"a study needs at least one {kind}, each with its own name; got {names}")
    folder, cases = Path(folder), [study.adapt(case) for case in cases]
    built = {(case.name, method.name): _built(study, method, case) for case in cases for method in methods}
    manifest = {
        "kind": study.kind,
        "study": asdict(study),
        "cases": {case.name: {k: v for k, v in asdict(case).items() if k != "name"} for case in cases},
        "methods": {method.name: _entry(study, method, *built[cases[0].name, method.name]) for method in methods},
    }
    work = [(case, method, block) for case in cases for method in methods for block in study.blocks(method)]
    with locked(folder):
        store.write_manifest(folder, _continuing(folder, json.loads(json.dumps(manifest, default=plain_value))))
        share = [(case.name, method.name, block) for case, method, block in work[shard::shards]]
        missing = [job for job in share if not store.block_path(folder, *job).exists()]
        named = {case.name: case for case in cases}
        for name, method_name, block in (bar := progress_bar(progress, _batches(study, missing, built), unit="block")):
            bar.set_description(f"{name}, {method_name}", refresh=False)
            for part, arrays in _parted(block, study.measure(named[name], *built[name, method_name], block)):
                store.write_block(store.block_path(folder, name, method_name, part), arrays)


def _parted(block: Block, arrays: Arrays) -> Iterator[tuple[Block, Arrays]]:
    """Each stored block that `block` stands for, with its rows of the `arrays`."""
    if not block.parts:
        yield block, arrays
    first = 0
    for part in block.parts:
        yield part, {name: array[first : first + part.size] for name, array in arrays.items()}
        first += part.size


def _batches(study: Study, jobs: list[Job], built: dict[tuple[str, str], tuple[Solver, Detector]]) -> list[Job]:
    """The `jobs` as they are measured: joined to fill the device, and with the methods in turn on the same trials."""
    by_trials: dict[tuple[str, Block], list[str]] = {}
    for (case, method, _), group in groupby(jobs, lambda job: (*job[:2], job[2].stream)):
        blocks = [block for *_, block in group]
        count = study.blocks_at_once(*built[case, method])
        for first in range(0, len(blocks), count):
            joined = blocks[first] if count == 1 else Block.joining(blocks[first : first + count])
            by_trials.setdefault((case, joined), []).append(method)
    return [(case, method, block) for (case, block), methods in by_trials.items() for method in methods]


def _built(study: Study, method: Method, case: Case) -> tuple[Solver, Detector]:
    with torch.random.fork_rng([]):
        torch.manual_seed(0)  # A solver that starts from random weights is then the same in every job.
        return study.build(method, case)


def _entry(study: Study, method: Method, solver: Solver, detector: Detector) -> dict[str, Any]:
    """What the manifest holds of a method. The `repr` of a solver shows neither its weights nor all its arguments."""
    blocks = [str(block) for block in study.blocks(method)]
    if method.settings:
        return {"settings": method.settings, "blocks": blocks}
    known_by = {"arguments": solver.architecture(), "weights": solver.weights_digest()}
    return {"settings": {"solver": repr(solver), "detector": repr(detector)}, "solver": known_by, "blocks": blocks}


def _continuing(folder: Path, manifest: dict[str, Any]) -> dict[str, Any]:
    """`manifest` with what `folder` already holds, unless that was measured with other settings."""
    if not (folder / store.MANIFEST).exists() or not any(folder.glob("trials/*/*/*.npz")):
        return manifest
    earlier = store.read_manifest(folder)
    merged = manifest | {part: earlier[part] | manifest[part] for part in ("cases", "methods")}
    for name in earlier["cases"]:
        check_same(folder, f"trials of '{name}'", *(store.case_settings(one, name) for one in (earlier, merged)))
    for name, entry in earlier["methods"].items():
        settings = (store.method_settings(one, name, "solver" in entry) for one in (earlier, merged))
        check_same(folder, f"trials of '{name}'", *settings)
        done, wanted = _trials(entry), _trials(merged["methods"][name])
        for stream in done:
            check_grows(folder, f"trials of '{name}'", done[stream], wanted[stream])
    return merged


def _trials(entry: dict[str, Any]) -> Counter[str]:
    """How many a method has in each stream."""
    counts: Counter[str] = Counter()
    for block in map(Block.parse, entry["blocks"]):
        counts[block.stream] += block.size
    return counts

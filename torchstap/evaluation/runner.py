"""Running a study, or one job's share of it."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from torchstap.evaluation import store
from torchstap.evaluation.study import Case, Method, Study
from torchstap.model import InputError
from torchstap.model.checks import check_count
from torchstap.model.progress import progress_bar
from torchstap.model.storage import plain_value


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
    """Measure every block that `folder` does not hold yet. One block is in memory at a time.

    Args:
        study: What to measure.
        cases: On which scenes.
        methods: With which methods.
        folder: For the results. Running again resumes, also with more trials, cases or methods.
        shard: This job takes every `shards`-th block, from number `shard` on.
        shards: The number of jobs.
        progress: Show a progress bar.
    """
    if check_count("shard", shard, 0) >= check_count("shards", shards):
        raise InputError(f"shard must be below shards ({shards}), got {shard}")
    for kind, names in (("case", [case.name for case in cases]), ("method", [method.name for method in methods])):
        if not names or len(set(names)) < len(names):
            raise InputError(f"a study needs at least one {kind}, each with its own name; got {names}")
    folder, cases = Path(folder), [study.adapt(case) for case in cases]
    built = {(case.name, method.name): study.build(method, case) for case in cases for method in methods}
    manifest = {
        "kind": study.kind,
        "study": asdict(study),
        "cases": {case.name: {k: v for k, v in asdict(case).items() if k != "name"} for case in cases},
        "methods": {
            method.name: {
                "settings": method.settings
                or dict(zip(("solver", "detector"), map(repr, built[cases[0].name, method.name]), strict=True)),
                "blocks": [str(block) for block in study.blocks(method)],
            }
            for method in methods
        },
    }
    store.write_manifest(folder, _continuing(folder, json.loads(json.dumps(manifest, default=plain_value))))

    work = [(case, method, block) for case in cases for method in methods for block in study.blocks(method)]
    for case, method, block in (bar := progress_bar(progress, work[shard::shards], unit="block")):
        path = store.block_path(folder, case.name, method.name, block)
        if not path.exists():
            bar.set_description(f"{case.name}, {method.name}", refresh=False)
            store.write_block(path, study.measure(case, *built[case.name, method.name], block))


def _continuing(folder: Path, manifest: dict[str, Any]) -> dict[str, Any]:
    """`manifest` with what `folder` already holds, unless that was measured with other settings."""
    if not (folder / store.MANIFEST).exists():
        return manifest
    earlier = store.read_manifest(folder)
    merged = manifest | {part: earlier[part] | manifest[part] for part in ("cases", "methods")}
    for part, settings in (("cases", store.case_settings), ("methods", store.method_settings)):
        for name in earlier[part]:
            if changed := store.differences([settings(earlier, name), settings(merged, name)]):
                raise InputError(
                    f"{folder} holds trials of '{name}' with another {', '.join(changed[:4])}; use a new output folder"
                )
    return merged

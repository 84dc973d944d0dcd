"""Merging the folders of a run or a sweep into tidy tables."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchstap.evaluation import store
from torchstap.evaluation.studies.along_range import RangeStudy
from torchstap.evaluation.studies.benchmark import BenchmarkStudy
from torchstap.evaluation.studies.convergence import ConvergenceStudy
from torchstap.evaluation.studies.detection import DetectionStudy
from torchstap.evaluation.studies.false_alarms import FalseAlarmStudy
from torchstap.evaluation.studies.few_cells import FewCellsStudy
from torchstap.evaluation.studies.filters import FilterStudy
from torchstap.evaluation.studies.measured import MeasuredStudy
from torchstap.evaluation.studies.profiles import ProfileStudy
from torchstap.evaluation.studies.ranking import RankingStudy
from torchstap.evaluation.studies.timing import TimingStudy
from torchstap.evaluation.study import Arrays, Block, Case, Rows, Study
from torchstap.simulation import Scene
from torchstap.support.checks import InputError
from torchstap.support.folders import differences

# A stored study names its kind and not a class to import, so that no file can run code.
STUDIES: dict[str, type[Study]] = {
    study.kind: study
    for study in (
        DetectionStudy,
        MeasuredStudy,
        ProfileStudy,
        TimingStudy,
        FilterStudy,
        ConvergenceStudy,
        FalseAlarmStudy,
        RankingStudy,
        RangeStudy,
        FewCellsStudy,
        BenchmarkStudy,
    )
}


@dataclass(frozen=True)
class Report:
    """A merged study.

    Attributes:
        kind: Which study it is.
        tables: By name. Each starts with the columns `case` and `method`.
        missing: A line for each case and method that lacks blocks.
    """

    kind: str
    tables: dict[str, pd.DataFrame]
    missing: list[str]

    @property
    def usual_objective(self) -> str:
        """That of the study, as far as these tables have it."""
        study = STUDIES[self.kind]
        is_there = any(study.objective.removeprefix("-") in table for table in self.tables.values())
        return study.objective if is_there else study.other_objective or study.objective

    def objective(self, column: str | None = None, method: str | None = None) -> float:
        """A number for a sweeper to minimise: the mean of a `column`, or with a − before its name minus that.

        Args:
            column: Of the summary, or else of the first table that has it. By default it is the study's `objective`.
            method: Whose rows count. By default all do.
        """
        column = column or self.usual_objective
        name = column.removeprefix("-")
        sign = -1 if column.startswith("-") else 1
        tables = [self.tables[key] for key in sorted(self.tables, key=lambda key: key != "summary")]
        for table in tables:
            if name in table.select_dtypes("number"):
                return sign * float((table if method is None else table[table.method == method])[name].mean())
        columns = dict.fromkeys(key for table in tables for key in table.select_dtypes("number"))
        known = ", ".join(key for key in columns if not key.endswith(("_low", "_high")))
        raise InputError(f"the study gives no '{name}' to take as the objective; it has {known or 'no results'}")


@dataclass
class _Gathered:
    """The blocks of one method in one case, from all jobs. One that no job has finished has no path."""

    study: Study
    case: Case
    blocks: dict[str, Path | None] = field(default_factory=dict)

    def results(self) -> dict[str, Arrays]:
        # Jobs with different numbers of trials can hold the same block at two sizes; the larger comes last.
        finished = sorted((Block.parse(name), path) for name, path in self.blocks.items() if path)
        streams = defaultdict(list)
        for (stream, _), path in {block[:2]: path for block, path in finished}.items():
            streams[stream].append(store.read_block(path))
        return {stream: _concatenated(blocks) for stream, blocks in streams.items()}


def _concatenated(blocks: list[Arrays]) -> Arrays:
    """Blocks from an earlier release may lack some of the arrays."""
    names = [name for name in blocks[0] if all(name in block for block in blocks)]
    return {name: np.concatenate([block[name] for block in blocks]) for name in names}


def merge(folder: str | Path) -> Report:
    """Summarise every study below `folder`. Jobs that differ in a setting get it added to their label."""
    jobs = sorted((path.parent for path in Path(folder).rglob(store.MANIFEST)), key=lambda p: (len(str(p)), p))
    manifests = {job: store.read_manifest(job) for job in jobs}
    kinds = sorted({manifest["kind"] for manifest in manifests.values()})
    if len(kinds) != 1 or kinds[0] not in STUDIES:
        found = f"studies of the kinds {', '.join(kinds)}" if kinds else f"no {store.MANIFEST}"
        raise InputError(f"{folder} holds {found}; give the folder of one `torchstap evaluate` run or sweep")
    case_labels = _labels(manifests, "cases", store.case_settings)
    in_all = all("solver" in entry for manifest in manifests.values() for entry in manifest["methods"].values())
    method_labels = _labels(manifests, "methods", partial(store.method_settings, with_solver=in_all))

    gathered: dict[tuple[str, str], _Gathered] = {}
    for job, manifest in manifests.items():
        study = STUDIES[kinds[0]](**manifest["study"])
        for name, values in manifest["cases"].items():
            case = Case(name, **values | {"scene": Scene.from_dict(values["scene"])})
            for method, entry in manifest["methods"].items():
                blocks = gathered.setdefault(
                    (case_labels[job, name], method_labels[job, method]), _Gathered(study, case)
                ).blocks
                for block in entry["blocks"]:
                    path = store.block_path(job, name, method, block)
                    blocks[block] = blocks.get(block) or (path if path.exists() else None)

    rows, missing = defaultdict(list), []
    for (case_label, method_label), one in gathered.items():
        if absent := sum(path is None for path in one.blocks.values()):
            missing.append(f"{case_label}, {method_label}: {absent} of {len(one.blocks)} blocks of trials are missing")
        if absent < len(one.blocks):
            for table, row in one.study.summarise(one.case, one.results()):
                rows[table].append({"case": case_label, "method": method_label, **row})
    for table, row in _across_cases(gathered):
        rows[table].append(row)
    return Report(kinds[0], {table: pd.DataFrame(content) for table, content in rows.items()}, missing)


def _across_cases(gathered: dict[tuple[str, str], _Gathered]) -> Rows:
    """What a study makes of each method's cases together, if they are all measured, and measured alike."""
    for method in dict.fromkeys(method for _, method in gathered):
        own = [one for (_, label), one in gathered.items() if label == method]
        study = own[0].study
        if type(study).summarise_together is Study.summarise_together:
            return
        if all(any(one.blocks.values()) and replace(one.study, trials=study.trials) == study for one in own):
            for table, row in study.summarise_together([(one.case, one.results()) for one in own]):
                yield table, {"case": row["case"], "method": method, **row}


def _labels(
    manifests: dict[Path, dict[str, Any]], part: str, settings: Callable[[Any, str], dict[str, Any]]
) -> dict[tuple[Path, str], str]:
    by_name: dict[str, dict[Path, dict[str, Any]]] = defaultdict(dict)
    for job, manifest in manifests.items():
        for name in manifest[part]:
            by_name[name][job] = settings(manifest, name)
    labels = {}
    for name, jobs in by_name.items():
        varying = differences(list(jobs.values()))
        for job, values in jobs.items():
            detail = ", ".join(f"{key}={values.get(key)}" for key in varying)
            labels[job, name] = f"{name} ({detail})" if detail else name
    return labels

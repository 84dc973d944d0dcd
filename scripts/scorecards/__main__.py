"""Score `detect` on every kind of scene that the manual reports on, beside other commits on the same cubes.

Mountaintop needs TORCHSTAP_DATA. The intervals are 95% ones.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from benchmarks.workers import NOW, resolve, workers

from scorecards import methods
from scorecards.cubes import Case
from scorecards.marks import marks, request_of, summary
from scorecards.scenes import GROUPS, RECORDINGS, case_of


def scored(ask: Callable[[str, object], float], case: Case, commit: str) -> dict[str, Any] | None:
    with tempfile.TemporaryDirectory() as folder:
        torch.save(request_of(case), path := Path(folder) / "request.pt")
        return {"commit": commit} | marks(case, torch.load(path)) if ask(commit, path) else None


def cubes(options: argparse.Namespace, done: set[tuple[str, str, int]]) -> Iterator[list[dict[str, Any]]]:
    """The marks of each cube that is not `done`. The commits work on it side by side, each on one thread."""
    commits = [NOW, *options.commits]
    with workers(options.commits, Path(methods.__file__).read_text(), None) as ask, ThreadPoolExecutor() as pool:
        if ask is None:
            return
        list(pool.map(partial(scored, ask, GROUPS["clutter"]["paper"](0)), commits))  # It compiles the kernels.
        for seed in range(options.seed, options.seed + options.cubes):
            for group in options.groups:
                for scene in (GROUPS | RECORDINGS)[group]:
                    if (group, scene, seed) not in done and (case := case_of(group, scene, seed)) is not None:
                        rows = filter(None, pool.map(partial(scored, ask, case), commits))
                        yield [{"group": group, "scene": scene, "seed": seed} | row for row in rows]


def in_words(row: pd.Series) -> str:
    value = f"{row['mean']:.2f} ±{row.mean_high - row['mean']:.2f}"
    return f"{value} {'now ' + row.now_is if row.get('now_is') in ('better', 'worse') else ''}".strip()


def main() -> None:
    parser = argparse.ArgumentParser("scripts/scorecard", description=__doc__)
    parser.add_argument("commits", nargs="*", help="to score beside the working tree")
    parser.add_argument("--folder", type=Path, default=Path("outputs/scorecard"))
    parser.add_argument("--cubes", type=int, default=20, help="of each scene")
    parser.add_argument("--seed", type=int, default=1000, help="of the first cube")
    parser.add_argument("--groups", nargs="+", choices=GROUPS | RECORDINGS, default=list(GROUPS))
    parser.add_argument("--recordings", action="store_const", dest="groups", const=list(RECORDINGS), help="as groups")
    parser.add_argument("--resume", action="store_true", help="keep the cubes that the folder holds")
    options = parser.parse_args()
    if missing := [commit for commit in options.commits if resolve(commit) is None]:
        parser.error(f"this checkout does not hold {', '.join(missing)}")
    options.commits = [resolve(commit) for commit in options.commits]
    torch.set_num_threads(1)
    options.folder.mkdir(parents=True, exist_ok=True)
    path = options.folder / "cubes.csv"
    rows = pd.read_csv(path, dtype={"commit": str}).to_dict("records") if options.resume and path.exists() else []
    for new in cubes(options, {(row["group"], row["scene"], row["seed"]) for row in rows}):
        pd.DataFrame(rows := rows + new).to_csv(path, index=False, float_format="%.6g")
    if not rows:
        raise SystemExit("No cube was scored. Mountaintop needs TORCHSTAP_DATA.")
    for name, by in (("by_scene", ["group", "scene"]), ("summary", ["group"])):
        table = pd.DataFrame(summary(pd.DataFrame(rows).round(4), by, NOW))
        table.to_csv(options.folder / f"{name}.csv", index=False, float_format="%.3g")
    table["value"] = table.apply(in_words, axis=1)
    print(table.pivot_table("value", ["group", "commit"], "mark", "first", "", sort=False).to_string())


if __name__ == "__main__":
    main()

"""The results of `torchstap detect` in a folder: a file for each CPI, and the tables that join them.

A CPI's file is written whole when it has been searched, so an interrupted run loses one CPI at most.
"""

import io
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from torchstap import plots
from torchstap.cli.files import write_record, write_table
from torchstap.cli.folders import CPI_FILES, TABLE, UNFINISHED_TABLE
from torchstap.io import Cube
from torchstap.io.containers import blaming
from torchstap.recordings.tables import joined
from torchstap.support.folders import telling_sums
from torchstap.support.storage import check_format

RECORD, FORMAT, VERSION = "detections.json", "torchstap-detections", 1
CPI_FORMAT, CPI_VERSION = "torchstap-cpi", 1


def fingerprint_of(cube: Cube) -> list[float]:
    """Numbers that tell one CPI from another."""
    return [*cube.samples.shape, *telling_sums(cube.samples), cube.radar.prf if cube.radar else 0.0]


class Searched(NamedTuple):
    """One CPI's `record` in detections.json, its part of each of the `tables`, and the `fingerprint_of` its data."""

    record: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    fingerprint: list[float]

    def is_of(self, cube: Cube) -> bool:
        return bool(np.allclose(self.fingerprint, fingerprint_of(cube), rtol=1e-4, atol=0))

    def save(self, folder: Path) -> None:
        tables = {name: table.to_csv(index=False, lineterminator="\n") for name, table in self.tables.items()}
        path = folder / CPI_FILES.replace("*", str(self.record["cpi"]))
        write_record(path, CPI_FORMAT, CPI_VERSION, **self._asdict() | {"tables": tables})

    @classmethod
    def load(cls, path: Path) -> Self:
        with blaming(path):
            content = json.loads(path.read_bytes())
            check_format(content, CPI_FORMAT, CPI_VERSION, path)
            tables = {
                name: pd.read_csv(io.StringIO(text), float_precision="round_trip", converters={"file": str})
                for name, text in content["tables"].items()
            }
            return cls(content["record"], tables, content["fingerprint"])


@dataclass
class FlightResults:
    """All go by the number of the CPI.

    Attributes:
        searched: What was found.
        passed_over: Why a CPI could not be searched.
        wanted: The CPIs that belong in the tables.
        selected: Those, and the ones that were left to other shards.
    """

    searched: dict[int, Searched] = field(default_factory=dict)
    passed_over: dict[int, str] = field(default_factory=dict)
    wanted: set[int] = field(default_factory=set)
    selected: set[int] = field(default_factory=set)

    @classmethod
    def load(cls, folder: Path) -> Self:
        files = (path for path in folder.glob(CPI_FILES) if not path.name.startswith("."))
        results = cls({one.record["cpi"]: one for one in map(Searched.load, files)})
        if (path := folder / RECORD).exists():
            with blaming(path):
                record = json.loads(path.read_bytes())
                check_format(record, FORMAT, VERSION, path)
                results.passed_over = {entry["cpi"]: entry["cause"] for entry in record.get("passed_over", ())}
                results.wanted = {*record.get("missing", ()), *results.passed_over}
                results.selected = set(record.get("of_other_shards", ()))
        results.wanted |= results.searched.keys()
        results.selected |= results.wanted
        return results

    @property
    def missing(self) -> list[int]:
        return sorted(self.wanted - self.searched.keys() - self.passed_over.keys())

    @property
    def failures(self) -> dict[int, str]:
        """`passed_over`, but for those that have been searched since."""
        return {number: cause for number, cause in sorted(self.passed_over.items()) if number not in self.searched}

    def table(self, name: str) -> pd.DataFrame:
        return joined({number: one.tables[name] for number, one in self.searched.items()})

    def write(self, folder: Path, finished: bool = True) -> None:
        """Until no CPI is missing, the table of detections has another name, so that nothing takes it for the whole."""
        finished = finished and not self.missing
        if not finished:
            (folder / TABLE).unlink(missing_ok=True)
        write_record(
            folder / RECORD,
            FORMAT,
            VERSION,
            finished=finished,
            missing=self.missing,
            of_other_shards=sorted(self.selected - self.wanted),
            passed_over=[{"cpi": number, "cause": cause} for number, cause in self.failures.items()],
            cpis=[self.searched[number].record for number in sorted(self.searched)],
        )
        for name in ("gain_phase", "pulse_phase"):
            write_table(folder / f"{name}.csv", self.table(name))
        write_table(folder / (TABLE if finished else UNFINISHED_TABLE), self.table("detections"))
        if finished:
            (folder / UNFINISHED_TABLE).unlink(missing_ok=True)

    def draw(self, folder: Path) -> None:
        figure = plots.flight_figure(self.table("detections"), self.wanted, [*self.failures, *self.missing])
        plots.save(figure, folder / "flight", ["png"])

    def summary(self) -> str:
        records = [one.record for one in self.searched.values()]
        clauses = [f"Detections: {sum(record['detections'] for record in records)} in {len(records)} CPIs"]
        if None not in (chance := [record["expected_false_alarms"] for record in records]):
            clauses.append(f"false alarms to expect: about {float(f'{sum(chance):.2g}'):g}")
        if warned := sum(bool(record["findings"]) for record in records):
            clauses.append(f"CPIs with warnings: {warned}")
        if self.failures:
            clauses.append(f"passed over: {len(self.failures)}")
        return "; ".join(clauses) + (f". {RECORD} says why" if warned or self.failures else "")

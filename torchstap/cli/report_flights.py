"""`torchstap report` on the jobs of `detect` that have shared out the CPIs of a recording."""

import json
from collections import defaultdict
from pathlib import Path

from torchstap.cli.flight_results import FlightResults
from torchstap.cli.folders import read_record, without

# Jobs that differ in no other setting belong together.
SHARING = ("data.cpis", "shard", "shards", "device")


def write_flights(jobs: list[Path], out: Path, all_ended: bool) -> list[str]:
    """Join the `jobs` of each recording and method, and return a line for each that lacks CPIs.

    If there are several, each goes to a folder that is named after its first job.
    """
    groups = defaultdict(list)
    for job in jobs:
        if (record := read_record(job)) and record["command"] == "detect":
            groups[json.dumps(without(record["settings"], SHARING), sort_keys=True)].append(job)
    flights = {group[0]: _joined(group) for group in groups.values()}
    flights = {job: results for job, results in flights.items() if len(results.selected) > 1}
    lines = []
    for job, results in flights.items():
        place = out if len(flights) == 1 else out / f"with_job_{jobs.index(job)}"
        results.write(place, finished=all_ended)
        results.draw(place)
        print(f"{results.summary()}. They are joined in {place}")
        if missing := results.missing:
            lines.append(f"{len(missing)} of {len(results.wanted)} CPIs are not searched yet, from {missing[0]} on")
            print(f"Incomplete: {lines[-1]}")
    return lines


def _joined(jobs: list[Path]) -> FlightResults:
    whole = FlightResults()
    for part in map(FlightResults.load, jobs):
        whole.searched |= part.searched
        whole.passed_over |= part.passed_over
        whole.selected |= part.selected
    whole.wanted = whole.selected
    return whole

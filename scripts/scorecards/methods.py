"""The methods on the scorecard. Run as a program, it answers for whichever torchstap is in the working folder.

Each line of its input names a file with a request. The answer replaces that file.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

import torchstap as ts


class Auto(ts.AutoAMF):
    """It keeps the filters that `detect` used, so that their SINR loss needs no second fit."""

    last: Any = None

    def fit(self, *arguments: Any, **options: Any) -> Any:
        filters = super().fit(*arguments, **options)
        Auto.last = getattr(filters, "background", filters)  # Earlier commits give the background itself.
        return filters


JOINT = partial(ts.UnrolledJIEADM.pretrained, name="joint")
METHODS: dict[str, Callable[..., tuple[Any, Any]]] = {
    "auto": lambda _, **options: (None, Auto(**options)),
    "median_cfar": lambda grid, **options: (ts.JIEADM(grid), ts.MedianCFAR(spatial=0, **options)),
    "joint_amf": lambda grid, **options: (JOINT(grid), ts.AMF(spatial=0, **options)),
    "post_doppler": lambda _, **options: (None, ts.PostDopplerAMF(spatial="all", **options)),
    "dpca": lambda _, **options: (None, ts.DPCA(spatial="all", **options)),
}


def answer(request: dict[str, Any]) -> dict[str, Any]:
    """What `detect` finds, in tensors and plain values."""
    cube, Auto.last = request["cube"], None
    solver, detector = METHODS[request["method"]](ts.Dictionary(*cube.shape[1:]), **request["options"])
    array = {"array": ts.Array.from_record(request["array"])} if request["array"] else {}
    with warnings.catch_warnings(action="ignore"):
        start = time.process_time()
        found = ts.detect(cube, solver, detector, **array)
        seconds = time.process_time() - start
    rows = [
        (getattr(row, "range_position", row.range_cell), getattr(row, "extent_cells", 1), row.doppler)
        for row in found.peaks
    ]
    filters = request["filters"] and hasattr(Auto.last, "weights_at") and len(Auto.last.cells) == len(cube)
    return {
        "rows": torch.tensor(rows, dtype=torch.float64).view(-1, 3),
        "row_looks": torch.tensor([getattr(row, "direction", None) or row.spatial for row in found.peaks]).double(),
        "excess_db": found.statistic_db - found.threshold_db,
        "doppler": found.doppler,
        "looks": getattr(found, "looks", found.spatial),
        "warnings": [finding.kind for finding in found.findings],
        "weights": Auto.last.weights_at(*request["filters"])[:, :, 0].to(cube) if filters else None,
        "seconds": seconds,
    }


if __name__ == "__main__":
    for line in sys.stdin:
        try:
            torch.save(answer(torch.load(path := line.strip())), path)
            print(1, flush=True)
        except (ts.InputError, AttributeError, TypeError) as error:  # An earlier commit may lack what a scene needs.
            print(error, file=sys.stderr)
            print(0, flush=True)

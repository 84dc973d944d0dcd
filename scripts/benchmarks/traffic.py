"""The bytes that one iteration of the GPU kernel moves, counted in Triton's interpreter. It needs TRITON_INTERPRET=1.

`python -m benchmarks.traffic PULSES ELEMENTS` prints the count for one snapshot.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from triton.runtime.interpreter import interpreter_builder

from benchmarks.timing import snapshots
from torchstap import JIEADM, Dictionary
from torchstap.solvers.jie_adm.folding import fold_for
from torchstap.solvers.jie_adm.gpu.launch import Run
from torchstap.solvers.jie_adm.gpu.workspace import Workspace
from torchstap.solvers.jie_adm.real_step import pose
from torchstap.solvers.jie_adm.schedule import Schedule


def _watch(method: str, note: Callable[..., Any]) -> None:
    inner = getattr(interpreter_builder, method)
    setattr(interpreter_builder, method, lambda *arguments: (note(*arguments), inner(*arguments))[1])


def count(pulses: int, elements: int) -> int:
    """The bytes read and written at distinct addresses. The factors of Φ serve all snapshots, and are left out."""
    x, solver = snapshots(1, 1, pulses, elements), JIEADM(Dictionary(pulses, elements))
    problem = pose(fold_for(solver.dictionary, x), x, torch.ones(1, elements), calibrate=True, joint=False)
    run = Run(Workspace(problem, Schedule.of(solver.schedule(x), x), solver.tol))
    loads, stores = [], []
    _watch("create_masked_load", lambda place, inside, *_: loads.append(place.data[inside.data]))
    _watch("create_masked_store", lambda place, _, inside, *__: stores.append(place.data[inside.data]))
    run.iterate(0)

    read, written = (np.unique(np.concatenate(places)) for places in (loads, stores))
    for factor in (run.work.given.temporal, run.work.given.spatial, run.work.given.steering):
        read = read[(read < factor.data_ptr()) | (read >= factor.data_ptr() + factor.nbytes)]
    return 4 * (len(read) + len(written))


if __name__ == "__main__":
    print(count(*map(int, sys.argv[1:])))

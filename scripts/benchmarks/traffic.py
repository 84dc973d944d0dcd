"""What one launch of the GPU kernel moves and computes, counted in Triton's interpreter. It needs TRITON_INTERPRET=1.

`python -m benchmarks.traffic PULSES ELEMENTS` prints the counts for one snapshot, as JSON.
"""

import json
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from triton.runtime.interpreter import interpreter_builder

from benchmarks.timing import snapshots
from torchstap import JIEADM, Dictionary
from torchstap.solvers.folding import fold_dictionary
from torchstap.solvers.gpu import launch
from torchstap.solvers.schedule import Schedule
from torchstap.solvers.step import pose


def _watch(method: str, note: Callable[..., Any]) -> None:
    inner = getattr(interpreter_builder, method)
    setattr(interpreter_builder, method, lambda *arguments: (note(*arguments), inner(*arguments))[1])


def count(pulses: int, elements: int) -> dict[str, int]:
    """The bytes at distinct addresses, which no cache can spare, the bytes asked for, and the operations on floats.

    The two factors of Φ are the same for all snapshots, so they count only among the bytes asked for. The
    operations include those on the padding of tiles.
    """
    x, dictionary = snapshots(1, 1, pulses, elements), Dictionary(pulses, elements)
    folded = fold_dictionary(dictionary.sizes, x.dtype, x.device)
    problem = pose(folded, x, x.real.new_ones(1, elements), calibrate=True, joint=False)
    arguments = launch.prepare(problem, Schedule.of(JIEADM(dictionary).schedule(x), problem.x), 1e-4)
    loads, stores, operations = [], [], Counter[str]()
    _watch("create_masked_load", lambda place, inside, *_: loads.append(place.data[inside.data]))
    _watch("create_masked_store", lambda place, _, inside, *__: stores.append(place.data[inside.data]))
    _watch("create_dot", lambda left, right, *_: operations.update(products=2 * left.data.size * right.data.shape[1]))
    for method in ("binary_op", "unary_op"):
        _watch(method, lambda value, *_: operations.update(others=value.data.size * (value.data.dtype.kind == "f")))
    launch.iterate_once[(1,)](count=0, **arguments)

    read, written = np.concatenate(loads), np.concatenate(stores)
    own = np.unique(read)
    for factor in (arguments["temporal"], arguments["spatial"]):
        own = own[(own < factor.data_ptr()) | (own >= factor.data_ptr() + factor.nbytes)]
    moved = {"distinct": 4 * (len(own) + len(np.unique(written))), "asked": 4 * (len(read) + len(written))}
    return moved | {"operations": operations.total()}


if __name__ == "__main__":
    print(json.dumps(count(*map(int, sys.argv[1:]))))

"""A pass for Inductor on the CPU, so that one graph serves every size.

Inductor sums more than 4,096 single-precision terms in a way of its own, and compiles again whenever one of a
graph's sums crosses that length. It has only one way for double precision, which is also the more exact.
"""

from typing import Any

import torch
from torch._inductor.custom_graph_pass import CustomGraphPass, get_hash_for_files

SUM, CONVERT = torch.ops.aten.sum.dim_IntList, torch.ops.prims.convert_element_type.default


class LongSums(CustomGraphPass):
    """Accumulates each sum of an open length in double precision, and rounds the result."""

    def __call__(self, graph: torch.fx.Graph) -> None:
        for node in graph.find_nodes(op="call_function", target=SUM):
            if node.meta["val"].dtype == torch.float32 and _has_open_length(*node.args):
                with graph.inserting_before(node):
                    wide = graph.call_function(SUM, node.args, {**node.kwargs, "dtype": torch.float64})
                node.target, node.args, node.kwargs = CONVERT, (wide, torch.float32), {}

    def uuid(self) -> bytes:
        """What tells Inductor's cache that this file has changed."""
        return get_hash_for_files((__file__,))


def _has_open_length(terms: Any, axes: Any = None, *_: Any) -> bool:
    """Double precision is slower, and a sum of a fixed length has no need of it."""
    shape = terms.meta["val"].shape
    return not all(isinstance(shape[axis], int) for axis in axes or range(len(shape)))

"""How threads share work without Python: a counter, and meetings."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numpy.typing import NDArray

# The kernel allocates nothing, so it goes without reference counts, which slicing would pay for.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_INTERNAL: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
compiled: Callable[[Callable[..., Any]], Any] = njit(**_INTERNAL, fastmath={"reassoc"})
# Without reference counts, a function that returns a view has to be inlined. It also saves compiling a large one twice.
inlined: Callable[[Callable[..., Any]], Any] = njit(**_INTERNAL, inline="always")
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic


class Member(NamedTuple):
    """A thread's place in the team that solves one problem.

    Attributes:
        first: Its first snapshot.
        correction: Its own copy of t.
        sums: (2, team size, M + 1), shared: each member's correlations, then its two norms as one
            complex number. Iterations alternate between the halves, so one meeting each is enough.
        arrivals: (1,), shared: how many times a member has come to a meeting.
    """

    first: int
    correction: NDArray
    sums: NDArray
    arrivals: NDArray


@intrinsic
def fetch_add(_: Any, counter: Any, amount: Any) -> Any:
    """Atomically add to `counter[0]`, and return what it held before."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(counter)(context, builder, arguments[0])
        return builder.atomic_rmw("add", array.data, arguments[1], "seq_cst")

    return types.int64(counter, types.int64), emit


@intrinsic
def _yield_processor(_: Any) -> Any:
    """Let another thread run, so that waiting stays cheap when there are more threads than cores."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
        builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), name), [])

    return types.void(), emit


@compiled
def meet(member: Member) -> None:
    """Wait until the whole team is here."""
    size = member.sums.shape[1]
    if size > 1:
        everyone = (fetch_add(member.arrivals, 1) // size + 1) * size
        while fetch_add(member.arrivals, 0) < everyone:
            _yield_processor()

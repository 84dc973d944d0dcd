"""A vector register as a Numba type, and the atomics that threads need.

Left alone, LLVM vectorises these short loops at half the width and behind overlap checks. Its vector
types are portable: it maps them to whatever registers the CPU has.
"""

import operator
import sys
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, njit, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, models, overload, register_model

_CHOSEN = vars(config)["CPU_FEATURES"]
_FEATURES = codegen.get_host_cpu_features() if _CHOSEN is None else _CHOSEN
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32

# Kernel functions allocate nothing, so they go without reference counts, which slicing would pay for.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_INTERNAL: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
compiled: Callable[[Callable[..., Any]], Any] = njit(**_INTERNAL)
# For what runs once a strip or more often, where passing arrays would cost as much as the arithmetic.
inlined: Callable[[Callable[..., Any]], Any] = njit(**_INTERNAL, forceinline=True)
primitive: Callable[[Callable[..., Any]], Any] = intrinsic


class Vector(types.Type):
    """As many floats as one register holds."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = 8 * VECTOR_BYTES // dtype.bitwidth
        self.llvm = ir.VectorType(ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType(), self.lanes)
        super().__init__(f"Vector({dtype})")

    def constant(self, *pattern: float) -> Any:
        return ir.Constant(self.llvm, list(pattern) * (self.lanes // len(pattern)))

    def shuffle(self, builder: Any, value: Any, order: list[int]) -> Any:
        return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(ir.IntType(32), self.lanes), order))

    def broadcast(self, builder: Any, scalar: Any) -> Any:
        first = builder.insert_element(self.constant(0.0), scalar, ir.IntType(32)(0))
        return self.shuffle(builder, first, [0] * self.lanes)

    def read(self, builder: Any, pointer: Any) -> Any:
        return builder.load(builder.bitcast(pointer, self.llvm.as_pointer()), align=4)

    def write(self, builder: Any, pointer: Any, value: Any) -> None:
        builder.store(value, builder.bitcast(pointer, self.llvm.as_pointer()), align=4)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The address of `array[index]`, for a call that starts with those two."""
    array_type, index_type = signature.args[:2]
    index = zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True)
    offsets = [context.cast(builder, value, kind, types.intp) for value, kind in index]
    array = context.make_array(array_type)(context, builder, arguments[0])
    return cgutils.get_item_pointer(context, builder, array_type, array, offsets)


@primitive
def lanes(_: Any, array: Any) -> Any:
    """How many of the array's floats fill a vector, as a compile-time constant."""
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, Vector(array.dtype).lanes)


@primitive
def zeros(_: Any, array: Any) -> Any:
    """A vector of zeros in the array's precision."""
    vector = Vector(array.dtype)
    return vector(array), lambda *_: vector.constant(0.0)


@primitive
def load(_: Any, array: Any, index: Any) -> Any:
    """The vector that starts at `array[index]`."""
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return vector.read(builder, _pointer(context, builder, signature, arguments))

    return vector(array, index), emit


@primitive
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector from `array[index]` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        value.write(builder, _pointer(context, builder, signature, arguments), arguments[2])

    return types.void(array, index, value), emit


@primitive
def inverse_root(_: Any, value: Any) -> Any:
    """1 / √value. In single precision LLVM may use the CPU's estimate and one Newton step."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        name = f"llvm.sqrt.v{value.lanes}f{value.dtype.bitwidth}"
        sqrt = cgutils.get_or_insert_function(builder.module, ir.FunctionType(value.llvm, [value.llvm]), name)
        return builder.fdiv(value.constant(1.0), builder.call(sqrt, arguments, fastmath=["fast"]), flags=["fast"])

    return value(value), emit


@primitive
def positive_part(_: Any, value: Any) -> Any:
    """max(value, 0)."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero = value.constant(0.0)
        return builder.select(builder.fcmp_ordered(">", arguments[0], zero), arguments[0], zero)

    return value(value), emit


@primitive
def times_j(_: Any, value: Any) -> Any:
    """j · value, for a vector of interleaved real and imaginary parts."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        swapped = value.shuffle(builder, arguments[0], [lane ^ 1 for lane in range(value.lanes)])
        return builder.fmul(swapped, value.constant(-1.0, 1.0), flags=["contract"])

    return value(value), emit


@primitive
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, distance = arguments[0], value.lanes
        while distance := distance // 2:
            partners = [lane ^ distance for lane in range(value.lanes)]
            sums = builder.fadd(sums, value.shuffle(builder, sums, partners))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return value.dtype(value), emit


def _define_arithmetic(instruction: str, *operators: Any) -> None:
    """Give vectors an operator. A scalar operand is broadcast in the vector's precision."""

    @primitive
    def apply(_: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, Vector) else right

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = [
                value if kind == vector else vector.broadcast(builder, context.cast(builder, value, kind, vector.dtype))
                for value, kind in zip(arguments, signature.args, strict=True)
            ]
            return getattr(builder, instruction)(*operands, flags=["contract"])

        return vector(left, right), emit

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba wants the lambda's exact signature.
        if isinstance(left, Vector) or isinstance(right, Vector):
            return lambda left, right: apply(left, right)
        return None

    for symbol in operators:
        overload(symbol)(choose)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub)
_define_arithmetic("fmul", operator.mul)


@primitive
def fetch_add(_: Any, counters: Any, index: Any, amount: Any) -> Any:
    """Atomically add to `counters[index]`, and return what it held before."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", _pointer(context, builder, signature, arguments), arguments[2], "seq_cst")

    return types.int64(counters, index, types.int64), emit


@primitive
def yield_processor(_: Any) -> Any:
    """Let another thread run, so that waiting stays cheap when there are more threads than cores."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
        builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), name), [])

    return types.void(), emit

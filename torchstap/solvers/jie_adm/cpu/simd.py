"""A notation for vector code. Python runs once, and each operator emits one of LLVM's instructions.

So `if` and `for` unfold while the code is written, and only `Code.range` is a loop when it runs. LLVM's vectors are
portable: it maps them to whatever registers the CPU has. W is the number of lanes in one.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config
from numba.core import cgutils, codegen
from numpy.typing import NDArray

_CHOSEN = vars(config)["CPU_FEATURES"]
FEATURES = codegen.get_host_cpu_features() if _CHOSEN is None else _CHOSEN
VECTOR_BYTES, REGISTERS = (64, 32) if "+avx512f" in FEATURES else (32, 16)
INTEGER, LANE = ir.IntType(64), ir.IntType(32)


def lanes(dtype: np.dtype) -> int:
    return VECTOR_BYTES // dtype.itemsize


def _operator(for_floats: str, for_integers: str) -> Any:
    def emit(left: "Value", right: "Value | float") -> "Value":
        builder = left.code.builder
        operands = (left.llvm, left.like(right).llvm)
        if left.llvm.type == INTEGER:
            return Value(left.code, getattr(builder, for_integers)(*operands))
        return Value(left.code, getattr(builder, for_floats)(*operands, flags=["contract"]))

    return emit


@dataclass(frozen=True)
class Value:
    """An integer, or a vector of floats."""

    code: "Code"
    llvm: Any

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__ = _operator("fsub", "sub")
    __truediv__ = __floordiv__ = _operator("fdiv", "udiv")
    __mod__ = _operator("frem", "urem")

    def __neg__(self) -> "Value":
        return Value(self.code, self.code.builder.fneg(self.llvm))

    def like(self, number: "Value | float") -> "Value":
        if isinstance(number, Value):
            return number
        return Value(self.code, INTEGER(number)) if self.llvm.type == INTEGER else self.code.constant(number)

    def root(self) -> "Value":
        return self.code.call(f"llvm.sqrt.{self.code.suffix}", self.llvm.type, self.llvm)

    def rough_inverse_root(self) -> "Value | None":
        """1 / √value to 12 bits or more, where that and a Newton step are faster than dividing, and nearly as exact."""
        if self.code.dtype.itemsize == 8 or {8: "+avx2", 16: "+avx512f"}[self.code.width] not in FEATURES:
            return None
        if self.code.width == 8:
            return self.code.call("llvm.x86.avx.rsqrt.ps.256", self.llvm.type, self.llvm)
        arguments = (self.llvm, self.like(0).llvm, ir.IntType(16)(-1))
        return self.code.call("llvm.x86.avx512.rsqrt14.ps.512", self.llvm.type, *arguments)

    def positive_part(self) -> "Value":
        """max(value, 0), which is 0 for a NaN."""
        return self.where(self)

    def where(self, chosen: "Value") -> "Value":
        """The value in the lanes in which `chosen` is positive, and 0 in the others."""
        builder, zero = self.code.builder, self.like(0).llvm
        return Value(self.code, builder.select(builder.fcmp_ordered(">", chosen.llvm, zero), self.llvm, zero))

    def shuffled(self, other: "Value", order: Sequence[int]) -> "Value":
        """The lanes `order` of this vector followed by the other."""
        mask = ir.VectorType(LANE, len(order))(list(order))
        return Value(self.code, self.code.builder.shuffle_vector(self.llvm, other.llvm, mask))

    def total(self) -> "Value":
        """The sum of the lanes, in each of them."""
        sums, distance = self, self.code.width
        while distance := distance // 2:
            sums = sums + sums.shuffled(sums, [lane ^ distance for lane in range(self.code.width)])
        return sums


@dataclass(frozen=True)
class Complex:
    """A real and an imaginary vector."""

    real: Value
    imag: Value

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __mul__(self, factor: "Complex | Value | float") -> "Complex":
        if isinstance(factor, Complex):
            return self * factor.real + self.turned(1) * factor.imag
        return Complex(self.real * factor, self.imag * factor)

    def turned(self, sign: int) -> "Complex":
        """Times ±j."""
        return Complex(-self.imag, self.real) if sign > 0 else Complex(self.imag, -self.real)

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def power(self, plus: Value | None = None) -> Value:
        return self.dot(self, plus)

    def dot(self, other: "Complex", plus: Value | None = None) -> Value:
        """The real part of the product with the other's conjugate."""
        first = self.real * other.real
        return (first if plus is None else plus + first) + self.imag * other.imag


Index = Value | int


@dataclass(frozen=True)
class Memory:
    """An address. Offsets count numbers, and square brackets count rows, each a `Complex`.

    Attributes:
        plane: From the real part of a row to its imaginary part.
        step: From one row to the next.
    """

    code: "Code"
    pointer: Any
    plane: Index
    step: Index

    def __add__(self, offset: Index) -> "Memory":
        return replace(self, pointer=self.code.builder.gep(self.pointer, [self.code.integer(offset).llvm]))

    def from_row(self, row: Index) -> "Memory":
        return self + row * self.step

    def __getitem__(self, row: Index) -> Complex:
        real = self.from_row(row)
        return Complex(real.read(), (real + self.plane).read())

    def __setitem__(self, row: Index, value: Complex) -> None:
        real = self.from_row(row)
        real.write(value.real)
        (real + self.plane).write(value.imag)

    def _as_vector(self) -> Any:
        return self.code.builder.bitcast(self.pointer, self.code.vector.as_pointer())

    def read(self) -> Value:
        return Value(self.code, self.code.builder.load(self._as_vector(), align=4))

    def write(self, value: Value) -> None:
        self.code.builder.store(value.llvm, self._as_vector(), align=4)

    def write_where(self, value: Value, chosen: Value) -> None:
        """Write the lanes in which `chosen` is positive, and leave the memory of the others untouched."""
        mask = self.code.builder.fcmp_ordered(">", chosen.llvm, chosen.like(0).llvm)
        name = f"llvm.masked.store.{self.code.suffix}.p0{self.code.suffix}"
        self.code.call(name, ir.VoidType(), value.llvm, self._as_vector(), LANE(4), mask)

    def item(self, offset: Index) -> Value:
        """One integer, or one float in every lane."""
        number = self.code.builder.load((self + offset).pointer)
        if number.type == INTEGER:
            return Value(self.code, number)
        first = Value(self.code, self.code.builder.insert_element(self.code.vector(ir.Undefined), number, LANE(0)))
        return first.shuffled(first, [0] * self.code.width)

    def complex_item(self, index: Index) -> Complex:
        return Complex(self.item(2 * index), self.item(2 * index + 1))


class Code:
    """A function being written, in one precision. It takes the address of a table and three integers.

    Args:
        dtype: Of the floats.
        fields: The names of the table's entries, which are addresses and integers.
    """

    def __init__(self, dtype: np.dtype, fields: Sequence[str]) -> None:
        self.dtype, self.width, self.fields = dtype, lanes(dtype), fields
        self.float = ir.FloatType() if dtype.itemsize == 4 else ir.DoubleType()
        self.vector, self.suffix = ir.VectorType(self.float, self.width), f"v{self.width}f{8 * dtype.itemsize}"
        function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), [INTEGER] * 4), "routine")
        self.builder = ir.IRBuilder(function.append_basic_block())
        table, *self.arguments = (Value(self, argument) for argument in function.args)
        self._table = self.at(table, integers=True)
        self._sums = list[list[Value]]()
        self.scratch_rows = 0
        self.zero = Complex(self.constant(0), self.constant(0))

    def integer(self, number: Index) -> Value:
        return number if isinstance(number, Value) else Value(self, INTEGER(number))

    def constant(self, number: float) -> Value:
        return Value(self, self.vector([self.float(float(number))] * self.width))

    def call(self, name: str, result: Any, *arguments: Any) -> Value:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return Value(
            self, self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), arguments)
        )

    def at(self, address: Value, integers: bool = False) -> Memory:
        kind = INTEGER if integers else self.float
        return Memory(self, self.builder.inttoptr(address.llvm, kind.as_pointer()), self.width, 2 * self.width)

    def number(self, name: str) -> Value:
        return self._table.item(self.fields.index(name))

    def array(self, name: str, integers: bool = False) -> Memory:
        return self.at(self.number(name), integers)

    def table(self, values: NDArray) -> Memory:
        """Constants, kept beside the code."""
        kind = INTEGER if values.dtype.kind == "i" else self.float
        module = self.builder.module
        content = bytearray(values.astype(np.int64 if kind == INTEGER else self.dtype).tobytes())
        stored = cgutils.global_constant(module, module.get_unique_name("table"), cgutils.make_bytearray(content))
        stored.align = VECTOR_BYTES
        return Memory(self, self.builder.bitcast(stored, kind.as_pointer()), self.width, 2 * self.width)

    def scratch(self, rows: int) -> Memory:
        """Rows that nothing else in this function uses."""
        self.scratch_rows += rows
        return self.array("scratch").from_row(self.scratch_rows - rows)

    @contextmanager
    def sums(self, count: int) -> Iterator[list[Value]]:
        """A list of vectors, at first zero, whose entries keep what is assigned to them from one turn to the next."""
        self._sums.append([self.constant(0)] * count)
        yield self._sums[-1]
        self._sums.pop()

    def range(self, first: Index, last: Index | None = None) -> Iterator[Value]:
        """A loop, which must have at least one turn."""
        first, last = (0, first) if last is None else (first, last)
        builder = self.builder
        before = self.builder.block
        index = [self.integer(first)]
        builder.branch(body := builder.append_basic_block())
        builder.position_at_end(body)
        carried = [
            (values, i, builder.phi(v.llvm.type)) for values in (index, *self._sums) for i, v in enumerate(values)
        ]
        for values, i, phi in carried:
            phi.add_incoming(values[i].llvm, before)
            values[i] = Value(self, phi)
        yield index[0]
        index[0] += 1
        for values, i, phi in carried:
            phi.add_incoming(values[i].llvm, builder.block)
        again = builder.icmp_unsigned("!=", index[0].llvm, self.integer(last).llvm)
        builder.cbranch(again, body, after := builder.append_basic_block())
        builder.position_at_end(after)

    def one_ahead(self, count: int, begin: Callable[[Value], list[Value]]) -> Iterator[tuple[Value, list[Value]]]:
        """Loop over i and `begin(i)`, which runs a turn early. Two long chains of latency then overlap."""
        first = begin(self.integer(0))
        with self.sums(len(first)) as held:
            held[:] = first
            for index in self.range(count - 1) if count > 1 else ():
                begun, held[:] = list(held), begin(index + 1)
                yield index, begun
        yield self.integer(count - 1), held


def transposed(rows: list[Value]) -> list[Value]:
    """Of W vectors. Shuffles stay within 16 bytes or move 16 bytes whole, so each is one instruction."""

    def unzipped(vectors: list[Value], unit: int) -> list[Value]:
        """Transpose each square of `len(vectors)` units, by parting the even units from the odd ones in turn."""
        span = unit * len(vectors)
        index = np.arange(2 * width).reshape(2, width // span, -1, 2, unit)
        orders = [index[:, :, :, parity].transpose(1, 0, 2, 3).ravel().tolist() for parity in (0, 1)]
        for _ in range(len(vectors).bit_length() - 1):
            vectors = [
                a.shuffled(b, order) for order in orders for a, b in zip(vectors[::2], vectors[1::2], strict=True)
            ]
        return vectors

    width, side = len(rows), 16 // rows[0].code.dtype.itemsize
    squares = [unzipped(rows[first : first + side], 1) for first in range(0, width, side)]
    columns = [unzipped(list(column), side) for column in zip(*squares, strict=True)]
    return [vector for group in zip(*columns, strict=True) for vector in group]

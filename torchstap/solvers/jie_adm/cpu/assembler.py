"""From a function that writes `Code` to machine code, and the way to call that from Numba."""

from collections.abc import Callable, Hashable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core.compiler_lock import global_compiler_lock

from torchstap.solvers.jie_adm.cpu.simd import FEATURES, INTEGER, Code
from torchstap.solvers.jie_adm.cpu.tape import TABLE
from torchstap.solvers.jie_adm.cpu.team import intrinsic


class Routine(NamedTuple):
    """The `address` of machine code, the rows of scratch that it needs, and the `engine` that keeps it alive."""

    address: int
    scratch_rows: int
    engine: Any


@global_compiler_lock  # Numba uses the same LLVM. Held outside the cache, it lets no second copy displace a first.
@cache
def assemble(write: Callable[..., None], dtype: np.dtype, *options: Hashable) -> Routine:
    """The routine that `write(code, *options)` describes. The code is taken as written, so this is quick."""
    code = Code(dtype, TABLE)
    write(code, *options)
    code.builder.ret_void()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    processor = vars(config)["CPU_NAME"] or binding.get_host_cpu_name()
    code.builder.module.triple = triple = binding.get_process_triple()
    machine = binding.Target.from_triple(triple).create_target_machine(processor, FEATURES, opt=2, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(code.builder.module)), machine)
    engine.finalize_object()
    return Routine(engine.get_function_address("routine"), code.scratch_rows, engine)


@intrinsic
def call(_: Any, address: Any, table: Any, first: Any, second: Any, third: Any) -> Any:
    """Run the routine at `address`, with the address of its table and its three arguments."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [INTEGER] * 4)
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return types.void(*[types.int64] * 5), emit

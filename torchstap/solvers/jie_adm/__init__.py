"""JIE-ADM, exact and unrolled.

- `complex_step` is one iteration on complex tensors, to read and to build on.
- `real_step` is the same in real arithmetic, with all of its options, and `iteration` the loop around it.
- `solver` and `unrolled` say where the parameters come from.
- `cpu` and `gpu` each hold a kernel with its backward pass, which tests hold to `real_step`. `backends` chooses.
"""

from torchstap.solvers.jie_adm.complex_step import State, start, step

__all__ = ["State", "start", "step"]

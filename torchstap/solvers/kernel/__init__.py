"""The fused CPU kernel of JIE-ADM: the only other copy of `step`, held to it by tests.

`torchstap.solvers.folding` explains the algebra. From the bottom up: `simd` gives Numba vector
registers, `products` and `fourier` transform in them, `factors` and `workspace` lay out the arrays,
`transforms` applies Φ, `snapshots` and `profiles` hold the two halves of an iteration,
`loop` runs them, and `launch` allocates and starts the threads.
"""

from torchstap.solvers.kernel.launch import iterate_fused

__all__ = ["iterate_fused"]

"""The fused CPU kernel of JIE-ADM: a copy of `real_step`, held to it by tests.

Its time goes with the number of instructions, so its inner loops are written for the sizes and options at hand.

- `simd` is the notation for that, and `assembler` turns it into machine code.
- `products` and `fourier` are two ways to apply one factor of Φ, and `factors` chooses.
- `matrix` applies the spatial factor of any array but a uniform line.
- `snapshots`, `transforms` and `profiles` hold the routines of an iteration, which work in a `workspace`.
- `loop`, compiled once by Numba, calls them in order, and `launch` runs that on `threads`, alone or as a `team`.
- `adjoint` is the backward pass, which works from a `tape`.
"""

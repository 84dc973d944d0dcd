"""The GPU kernel of JIE-ADM, in Triton: a copy of `real_step`, held to it by tests.

`products` multiplies by Φ tile by tile, `samples` and `profiles` hold the stages of an iteration, and `program` joins
them. `layout` and `workspace` are its memory, `launch` repeats it, and `adjoint` is its backward pass.
"""
